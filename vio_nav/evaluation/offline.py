"""Runs the estimator on a bag, from its first message to its result files."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.output_folder import staged
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.method import Mount
from vio_nav.evaluation import refined
from vio_nav.evaluation.consistency import LEAST_WITHIN_3_SIGMA, Consistency, errors_and_sigmas
from vio_nav.evaluation.gnss_loss import GnssLoss, ScoredLoss
from vio_nav.evaluation.metrics import Scores, heading_difference, score, turned
from vio_nav.evaluation.results import geo_files
from vio_nav.evaluation.results.mosaic import Mosaic
from vio_nav.evaluation.results.outcome import Outcome
from vio_nav.evaluation.results.report import report
from vio_nav.evaluation.results.run_log import RunLog
from vio_nav.evaluation.results.summary import summarise
from vio_nav.messages import roles
from vio_nav.recording.flight import Flight
from vio_nav.recording.learnt_settings import learnt_settings, settings_file
from vio_nav.recording.node_recording import feed_changes, flown_settings
from vio_nav.recording.trajectory import Trajectory, read_trajectory
from vio_nav.synchronisation.clock_offsets import ClockOffsets

if TYPE_CHECKING:  # `run` needs no GTSAM
    from vio_nav.refinement.refiner import Refiner

FILES = ("trajectory.tum", "estimates.csv", "report.html", "summary.json", "calibration.yaml")


def run_flight(
    flight: Flight,
    estimator: Estimator,
    out: Path,
    truth: Trajectory | None,
    on_frame: Callable[[], object],
    loss: GnssLoss | None = None,
    preface: str = "",
    refiner: "Refiner | None" = None,
) -> dict[str, Any]:
    """Estimate the flight and write its results. Returns the summary, whose verdict begins with `preface`."""
    notices = estimator.notices
    # `run` takes an earlier refined track away, which would no longer belong to the others.
    with staged(out, FILES, [*geo_files.WRITERS, *refined.FILES]) as stage:
        run = _estimated(flight, estimator, stage, on_frame, loss, refiner)
        if refiner:
            run.refined = refiner.refined()
            refined.write_refined(stage, run.refined, flight.bag, notices)
        summary = _summary(flight, estimator, stage, run, truth, loss)
        summary["verdict"] = f"{preface} {summary['verdict']}".strip()
        tracks = {f"{summary['bag']}, refined": run.refined.on_earth} if run.refined else {}
        geo_files.write_tracks(stage, {summary["bag"]: run.log.track} | tracks)
        learnt = learnt_settings(estimator, flight.is_imu_turned)
        calibration = settings_file(learnt, flight.given_settings, flown_settings(flight.bag), flight.settings)
        (stage / "calibration.yaml").write_text(calibration, encoding="utf-8", errors="replace")
        (stage / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        (stage / "report.html").write_text(report(summary, run), encoding="utf-8", errors="replace")
    return summary


def _estimated(
    flight: Flight,
    estimator: Estimator,
    stage: Path,
    on_frame: Callable[[], object],
    loss: GnssLoss | None,
    refiner: "Refiner | None",
) -> Outcome:
    """Run the estimator over the bag, and write a row for each frame."""
    samples = flight.samples(estimator)
    if loss:  # it goes by the stamps, so they must be on one clock
        samples = loss.withheld_from(chain.from_iterable(map(ClockOffsets(estimator.notices).removed, samples)))
    with (stage / "trajectory.tum").open("w") as trajectory, (stage / "estimates.csv").open("w") as table:
        run = Outcome(log := RunLog(trajectory, table), Mosaic(Mount.of(estimator.settings).R_bc))
        for estimate in estimator.process(log.presence.watching(samples)):
            log.add(estimate)
            run.mosaic.add(estimate, estimator.last_frame, estimator.tracks.left_out)
            run.traces.add(log.elapsed_s, estimate, estimator.solution)
            run.timeline.add(log.elapsed_s, estimate, estimator.notices)
            if refiner:
                refiner.add(estimate)
            on_frame()
    estimator.notices.release()
    if not log.frames:
        raise InputError(
            "No image has inertial data around its stamp. Record all inputs together and on one "
            "clock; `vio-nav check` shows their times."
        )
    return run


def _summary(
    flight: Flight, estimator: Estimator, stage: Path, run: Outcome, truth: Trajectory | None, loss: GnssLoss | None
) -> dict[str, Any]:
    """Score the run, add to `run` what the report needs of that, and return the summary."""
    log, notices = run.log, estimator.notices
    scores = ins_scores = turn_deg = None
    if truth and log.frames > 1:
        try:
            estimated = read_trajectory(stage / "trajectory.tum", notices)
            if notices.count("no_north"):
                truth, turn_deg = _in_world_of(estimated, truth, notices)
            scores, ins_scores = score(estimated, truth, log.presence.with_gnss), _ins_scores(log, truth)
            run.truth, run.trajectories["live"] = truth, estimated
        except InputError as error:  # the run itself is good, so it is kept
            notices.add("truth", "The run could not be scored.", str(error))
    if scored := loss and _scored(loss, log, notices):
        run.losses["live"] = scored
    summary = summarise(
        flight.bag.path, estimator, log, scores, ins_scores, scored.scores if scored else None, run.truth
    )
    summary["feed"] = _feed(flight, log)
    summary |= {"heading_alignment_deg": turn_deg, **_consistency(log, run.truth)}
    summary["refined"] = refined.score_refined(stage, run, loss) if run.refined else None
    if horizontal := summary["consistency"]:
        summary["verdict"] += f" By the truth its horizontal sigma is {Consistency(**horizontal).words}."
    if run.refined:
        summary["verdict"] += f" {refined.refined_words(summary['refined'])}"
    return summary


def _in_world_of(estimate: Trajectory, truth: Trajectory, notices: Notices) -> tuple[Trajectory, float]:
    """Align the headings of a run that had no north. Returns the truth in its world, and its turn in degrees.

    To turn the truth back gives the same errors as to turn the estimate, and leaves the sigmas on their own axes.
    """
    yaw, is_from_first_pose = heading_difference(estimate, truth)
    notices.add(
        "heading_alignment",
        f"The run had no north, so it is scored as if turned by {math.degrees(yaw):+.1f} degrees about the vertical: "
        + (
            "the first pose's difference in heading."
            if is_from_first_pose
            else "the best fit to the truth's positions."
        ),
    )
    return turned(truth, -yaw), math.degrees(yaw)


def _consistency(log: RunLog, truth: Trajectory | None) -> dict[str, Any]:
    """Give the summary's entries on how the sigmas fit the errors against the truth."""
    found = errors_and_sigmas(log.columns(), truth) if truth else None
    return {
        name: asdict(Consistency.of(found[0][:, axes], found[1][:, axes])) if found else None
        for name, axes in (("consistency", [0, 1]), ("height_consistency", [2]))
    }


def gnss_loss_of(flight: Flight, at_s: float, regain_at_s: float | None = None) -> GnssLoss:
    if roles.GNSS not in flight.topics:
        raise InputError(
            "--lose-gnss-at needs GNSS fixes, and the bag has none. Record a NavSatFix, or set topics.gnss."
        )
    return GnssLoss(at_s, flight.first_frame_t, regain_at_s)


def _scored(loss: GnssLoss, log: RunLog, notices: Notices) -> ScoredLoss | None:
    scored = loss.score(log.track, np.array(log.place_variances).reshape(-1, 2))
    if scored is None:
        notices.add(
            "gnss_loss",
            f"The loss of GNSS at {loss.at_s:g} s could not be scored: that needs fixes both before and after it.",
            f"The flight lasts {log.elapsed_s:.0f} s. Choose another time for --lose-gnss-at.",
        )
    elif (share := scored.scores.within_3_sigma_strict) < LEAST_WITHIN_3_SIGMA:
        notices.add(
            "beyond_sigma",
            f"Only {math.floor(100 * share)}% of the withheld fixes lie within three sigma of the estimate.",
            "Unless the fixes are that poor, do not rely on this run's sigma. `vio-nav check` tests the set-up.",
        )
    return scored


def _feed(flight: Flight, log: RunLog) -> list[dict[str, Any]]:
    """List when the feed began and stopped, if the node made the recording."""
    first_t = float(log.columns()["t"][0])
    return [
        {"t_s": change.t - first_t, "running": not change.reason, "reason": change.reason}
        for change in feed_changes(flight.bag)
    ]


def _ins_scores(log: RunLog, truth: Trajectory) -> Scores | None:
    """Score the INS alone, for as long as it had a velocity, and up to the first jump back in time."""
    rows = log.ins_track()
    rows = rows[np.logical_and.accumulate(np.diff(rows[:, 0], prepend=-np.inf) >= 0)]
    if len(rows) < 2:
        return None
    during = truth.t <= (rows[-1, 0] if log.has_ins_ended else np.inf)
    if np.sum(during & (truth.t >= rows[0, 0])) < 2:
        return None
    ins, true = Trajectory(rows[:, 0], rows[:, 1:], None), Trajectory(truth.t[during], truth.position[during], None)
    return score(ins, true, log.presence.with_gnss)
