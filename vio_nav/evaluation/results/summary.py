"""summary.json of a run. docs/reference.md gives the format."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from vio_nav.core.settings import values_of
from vio_nav.core.version import VERSION
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.gnss_loss import LossScores
from vio_nav.evaluation.metrics import Scores
from vio_nav.evaluation.results.run_log import RunLog
from vio_nav.evaluation.results.verdict import verdict
from vio_nav.recording.trajectory import Trajectory

FORMAT_VERSION = 1


def summarise(
    bag: Path,
    estimator: Estimator,
    log: RunLog,
    scores: Scores | None,
    ins: Scores | None,
    loss: LossScores | None,
    truth: Trajectory | None,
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
        "verdict": verdict(estimator, log, truth, scores, ins) + (f" {loss.words}" if loss else ""),
        "final_place": {"latitude": place.latitude, "longitude": place.longitude} if place else None,
        "gnss_loss": asdict(loss) if loss else None,
        "recognitions": estimator.recognitions,
        "ins_until_s": log.ins_until_s,
        "excluded": dict(log.excluded),
    }
