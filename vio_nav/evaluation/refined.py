"""Writes and scores the refined track, and words its part of the verdict."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.evaluation.consistency import Consistency, errors_and_sigmas
from vio_nav.evaluation.gnss_loss import GnssLoss
from vio_nav.evaluation.metrics import Scores, score
from vio_nav.evaluation.results.geotags import geo_txt
from vio_nav.evaluation.results.outcome import Outcome
from vio_nav.evaluation.results.run_log import place_cells
from vio_nav.evaluation.wording import metres
from vio_nav.recording.bag import Bag
from vio_nav.recording.photo_names import photo_names
from vio_nav.recording.trajectory import read_trajectory, seconds_text, tum_line
from vio_nav.refinement.track import RefinedTrack

TRAJECTORY, TABLE, GEOTAGS = FILES = "refined.tum", "refined.csv", "geo.txt"
CSV_HEADER = "t,x,y,z,var_x,var_y,var_z,latitude,longitude,altitude,qx,qy,qz,qw\n"
CSV_ROW = "%s" + ",%.4f" * 3 + ",%.6g" * 3 + ",%s" * 3 + ",%.8f" * 4 + "\n"


def write_refined(folder: Path, track: RefinedTrack, bag: Bag, notices: Notices) -> None:
    with (folder / TRAJECTORY).open("w") as trajectory, (folder / TABLE).open("w") as table:
        table.write(CSV_HEADER)
        rows = track.stamps_ns.tolist(), track.position, track.quat_xyzw, track.variance, track.place
        for stamp_ns, position, quaternion, variance, place in zip(*rows, strict=True):
            trajectory.write(tum_line(stamp_ns, position, quaternion))
            table.write(CSV_ROW % (seconds_text(stamp_ns), *position, *variance, *place_cells(place), *quaternion))
    if text := geo_txt(track, photo_names(bag), notices):
        (folder / GEOTAGS).write_text(text, encoding="utf-8")


def score_refined(folder: Path, run: Outcome, loss: GnssLoss | None) -> dict[str, Any]:
    """Return the summary's entry, and add the errors to `run`."""
    track = run.refined
    assert track
    scores = consistency = None
    if run.truth:
        run.trajectories["refined"] = read_trajectory(folder / TRAJECTORY, Notices())
        scores, c = score(run.trajectories["refined"], run.truth, run.log.presence.with_gnss), run.log.columns()
        rows = np.column_stack([track.position, np.sqrt(track.variance)])[c["frame"].astype(int)]
        c |= zip(("x", "y", "z", "east_sigma_m", "north_sigma_m", "height_sigma_m"), rows.T, strict=True)
        # A truth that is aligned at the start cannot judge the sigma of a place on Earth.
        if not track.has_place.any() and (found := errors_and_sigmas(c, run.truth)):
            consistency = Consistency.of(found[0][:, :2], found[1][:, :2])
    if scored := loss and loss.score(track.on_earth, track.variance[track.has_place, :2]):
        run.losses["refined"] = scored
    return {
        "largest_sigma_m": float(np.sqrt(track.variance[:, :2].max())),
        "loop_closures": track.loop_closures,
        "outlying_loop_closures": track.outlying_loop_closures,
        "evaluation": asdict(scores) if scores else None,
        "consistency": asdict(consistency) if consistency else None,
        "gnss_loss": asdict(scored.scores) if scored else None,
    }


def refined_words(refined: dict[str, Any]) -> str:
    words = f"Refined over the whole flight, it is nowhere uncertain by more than {metres(refined['largest_sigma_m'])}"
    if scores := refined["evaluation"]:
        words += f", and drifted {Scores(**scores).drift_text}"
    if loss := refined["gnss_loss"]:
        words += f". It lies at most {metres(loss['worst_error_m'])} from the withheld fixes"
    if outliers := refined["outlying_loop_closures"]:
        words += f". It leaves out {outliers} of the {refined['loop_closures']} loop closures, which fit nothing else"
    if judged := loss or refined["consistency"]:
        consistency = Consistency(judged["within_3_sigma_strict"], judged["median_error_over_sigma"])
        words += f". The refined sigma is {consistency.words}"
    return f"{words}."
