"""summary.json of a run, and its verdict in plain words. docs/reference.md gives the format."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from vio_nav.core.samples import State
from vio_nav.core.settings import values_of
from vio_nav.core.version import VERSION
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.gnss_loss import LossScores
from vio_nav.evaluation.metrics import Scores
from vio_nav.evaluation.results.run_log import RunLog

FORMAT_VERSION = 1
FEW_FRAMES = 0.03  # a share that a warning and a wider sigma do justice to


def summarise(
    bag: Path,
    estimator: Estimator,
    log: RunLog,
    scores: Scores | None,
    ins: Scores | None,
    loss: LossScores | None = None,
) -> dict[str, Any]:
    assert log.last is not None
    notices = estimator.notices
    summary = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "vio_nav_version": VERSION,
        "bag": str(bag).encode(errors="replace").decode(),
        "method": estimator.settings.method,
        "frames": log.frames,
        "states": dict(log.states),
        "skipped_images": estimator.skipped_images,
        "resets": estimator.resets,
        "duration_s": log.elapsed_s,
        "distance_m": log.distance_m,
        "final_position_m": log.last.position.tolist(),
        "final_sigma_m": log.last.horizontal_sigma,
        "calibration": {name: value._asdict() for name, value in estimator.calibration().items()},
        "timing_ms": {"mean": 1e3 * log.processing_s / log.frames, "slowest": 1e3 * log.slowest_s},
        "evaluation": asdict(scores) if scores else None,
        "ins_evaluation": asdict(ins) if ins else None,
        "warnings": [{"kind": kind, **asdict(notice)} for kind, notice in notices.by_kind.items() if notice.remedy],
        "notes": [notice.cause for notice in notices.by_kind.values() if not notice.remedy],
        "settings": values_of(estimator.settings),
    }
    place = log.last.place
    return summary | {
        "verdict": _verdict(estimator, log, scores, ins) + (f" {loss.words}" if loss else ""),
        "final_place": {"latitude": place.latitude, "longitude": place.longitude} if place else None,
        "gnss_loss": asdict(loss) if loss else None,
        "recognitions": estimator.recognitions,
    }


def _verdict(estimator: Estimator, log: RunLog, scores: Scores | None, ins: Scores | None) -> str:
    assert log.last is not None
    method, notices = estimator.settings.method, estimator.notices
    tracked = log.states[State.TRACKING.value] / max(log.frames - log.states[State.STARTING.value] - log.standing, 1)
    contradicted = log.states[State.CONTRADICTED.value]
    if method == "ins":
        words = "This is the INS and the barometer alone, for comparison."
    elif notices.count("no_scale"):
        words = "Do not rely on this run: nothing gave the scale for a part of it."
    elif notices.count("clocks"):
        words = "Do not rely on this run: its inputs may be stamped by different clocks."
    elif notices.count("velocity_frame") or notices.count("gimbal"):
        words = "Do not rely on this run: the velocity or the attitude is not what the settings say."
    elif contradicted > max(FEW_FRAMES * log.frames, 1):
        words = f"Do not rely on this run: the camera contradicted the INS in {contradicted} of {log.frames} frames."
    elif (stale := log.states[State.STALE_INPUT.value] / log.frames) > 0.2:
        words = f"Do not rely on this run: attitude, velocity or pressure was missing at {stale:.0%} of the frames."
    elif tracked < 0.5:
        words = f"Vision was usable in only {tracked:.0%} of the frames, so this run is mostly dead reckoning."
    else:
        words = f"Vision held the position in {tracked:.0%} of the frames."
    words += (
        f" After {log.distance_m:.0f} m the estimate is uncertain by {log.last.horizontal_sigma:.1f} m (one sigma)."
    )
    if estimator.recognitions:
        words += f" Ground seen before corrected it {estimator.recognitions} times."
    if scores and ins:
        words += f" Against the truth it drifted {scores.drift_text}"
        words += "." if method == "ins" else f"; the INS alone drifted {ins.drift_text}."
    return words
