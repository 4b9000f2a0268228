"""Words a run's verdict. It opens with the gravest doubt, and praises only a run that leaves none."""

from collections.abc import Iterator

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import State
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.consistency import LEAST_WITHIN_3_SIGMA, Consistency, errors_and_sigmas
from vio_nav.evaluation.metrics import Scores
from vio_nav.evaluation.results.run_log import RunLog
from vio_nav.evaluation.wording import metres, times
from vio_nav.recording.trajectory import Trajectory

FEW_FRAMES = 0.03  # a share that a warning and a wider sigma do justice to
MISLEADING_SIGMAS = 5.0
BAROMETER_DRIFT_M, BAROMETER_SHARE = 10.0, 0.1  # weather and the air's temperature explain less
SOURCES = {"gnss": "GNSS receiver", "imu": "IMU", "tilt": "INS's tilt", "heading": "INS's heading"}
UNRELIABLE = {
    "clocks": "its inputs may be stamped by different clocks",
    "imu_rate": "the IMU comes too slowly",
    "imu_timing": "the IMU's timing is bad",
    "camera": "the camera's images changed in ways that no other sensor shows",
    "zoom": "the camera zoomed, and its calibration did not follow",
    "no_scale": "nothing gave the scale for a part of it",
    "velocity_frame": "the velocity is not what the settings say",
    "beyond_sigma": "its sigma does not cover its distance from the withheld fixes",
}


def verdict(
    estimator: Estimator, log: RunLog, truth: Trajectory | None, scores: Scores | None, ins: Scores | None
) -> str:
    assert log.last is not None
    words = (
        f"{_opening(estimator, log, truth)} After {log.distance_m:.0f} m the estimate is uncertain by "
        f"{metres(log.last.horizontal_sigma)} (one sigma)."
    )
    if estimator.recognitions:
        words += f" Ground seen before corrected it {times(estimator.recognitions)}."
    if scores:
        aligned = ", with the headings aligned," * bool(estimator.notices.count("heading_alignment"))
        words += f" Against the truth{aligned} it drifted {scores.drift_text}"
        if ins and estimator.settings.method != "ins":
            words += f"; the INS alone drifted {ins.drift_text}"
            words += f" until its velocity ended, after {log.ins_until_s:.0f} s" * log.has_ins_ended
        words += "."
    return words


def _opening(estimator: Estimator, log: RunLog, truth: Trajectory | None) -> str:
    notices = estimator.notices
    if estimator.settings.method == "ins":
        return "This is the INS and the barometer alone, for comparison."
    if notices.causes:
        return f"Do not rely on this run: its set-up is wrong. {notices.by_kind[notices.causes[0]].cause}"
    if reason := next(_faults(notices, log, truth), None):
        return f"Do not rely on this run: {reason}."
    tracked = log.states[State.TRACKING.value] / max(log.frames - log.states[State.STARTING.value] - log.standing, 1)
    doubts = list(_doubts(notices, log, truth))
    care = f"Treat this run with care: {'; '.join(doubts)}. " * bool(doubts)
    if tracked < 0.5:
        return f"{care}Vision was usable in only {tracked:.0%} of the frames, so this run is mostly dead reckoning."
    return f"{care}Vision {'was usable' if doubts else 'held the position'} in {tracked:.0%} of the frames."


def _faults(notices: Notices, log: RunLog, truth: Trajectory | None) -> Iterator[str]:
    yield from (reason for kind, reason in UNRELIABLE.items() if notices.count(kind))
    if (contradicted := log.states[State.CONTRADICTED.value]) > max(FEW_FRAMES * log.frames, 1):
        yield f"the camera contradicted the INS in {contradicted} of {log.frames} frames"
    if (stale := log.states[State.STALE_INPUT.value] / log.frames) > 0.2:
        yield f"an input that it needs was missing at {stale:.0%} of the frames"
    for name, errors, sigmas in _against_truth(log, truth):
        if np.mean((errors <= MISLEADING_SIGMAS * sigmas).all(axis=1)) < LEAST_WITHIN_3_SIGMA:
            yield f"by the truth its {name} is up to {metres(errors.max())} off, and its sigma does not cover that"


def _against_truth(log: RunLog, truth: Trajectory | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the absolute errors and the sigmas of the horizontal position, and then of the height."""
    if truth and (found := errors_and_sigmas(log.columns(), truth)):
        for name, axes in (("position", [0, 1]), ("height", [2])):
            yield name, np.abs(found[0][:, axes]), found[1][:, axes]


def _doubts(notices: Notices, log: RunLog, truth: Trajectory | None) -> Iterator[str]:
    for name, errors, sigmas in _against_truth(log, truth):
        if Consistency.of(errors, sigmas).is_too_small:
            yield f"by the truth the sigma of its {name} is too small"
    if notices.count("moving_scene"):
        yield "what the camera saw was at times not fixed to the ground"
    for source, frames in log.excluded.most_common():
        if frames > FEW_FRAMES * log.frames:
            yield f"the {SOURCES.get(source, source)} was taken for faulty in {frames / log.frames:.0%} of the frames"
    c = log.columns()
    apart = np.nan_to_num(np.abs(c["z"] - c["ins_z"]))
    if np.mean(apart > BAROMETER_DRIFT_M + BAROMETER_SHARE * np.nan_to_num(np.abs(c["ins_z"]))) > FEW_FRAMES:
        yield f"its height is up to {apart.max():.0f} m from the barometer's"
    if notices.count("lens"):
        yield "the lens does not fit its calibration"
