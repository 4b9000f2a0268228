"""Settings put to the test: the estimator itself runs on the first stretch of the flight."""

from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import Notice, Notices
from vio_nav.core.samples import State
from vio_nav.core.settings import settings_from, values_of
from vio_nav.estimation.estimator import Estimator
from vio_nav.recording.flight import Flight

MOVING_S, MOST_FRAMES, MOVING_MPS = 90.0, 3000, 1.0
CAUSES = ("gimbal", "ripple", "lens", "mount", "imu", "velocity_frame")  # the warnings that name a fault of the set-up
MOST_DISPUTED = 0.05  # of the frames
OFFSET = "camera.time_offset_s"


class Trial(NamedTuple):
    changes: dict[str, object]
    disputed: float  # the share of the frames that were contradicted, or matched and yet not used
    warnings: dict[str, Notice]
    estimator: Estimator

    @property
    def is_clean(self) -> bool:
        return self.disputed < MOST_DISPUTED and self.warnings.keys().isdisjoint(CAUSES)


def tried(flight: Flight, changes: dict[str, object]) -> Trial:
    """Where the estimator has to find the time offset, and one offset serves throughout, that joins the changes."""
    first = _flown(flight, changes)
    learnt = first.estimator.calibration().get("time_offset_s")
    if "time_offset" not in first.warnings or not learnt or not isinstance(learnt.value, float):
        return first
    second = _flown(flight, changes | {OFFSET: round(min(max(learnt.value, -1.0), 1.0), 3)})
    if "time_offset" in second.warnings or not (second.is_clean or second.disputed < first.disputed / 2):
        return first
    return second._replace(warnings=second.warnings | {"time_offset": first.warnings["time_offset"]})


def _flown(original: Flight, changes: dict[str, object]) -> Trial:
    notices, settings = Notices(), settings_from(values_of(original.settings) | changes | {"method": "fused"})
    flight = Flight(original.bag.path, settings, notices)
    estimator, disputed, moving_s, last_t = Estimator(flight.settings, notices), list[bool](), 0.0, np.inf
    has_tracked = False
    for estimate in estimator.process(flight.samples()):
        is_unused = estimate.state is State.DEAD_RECKONING and estimate.inliers > 0
        has_tracked |= estimate.state is State.TRACKING
        if has_tracked or not notices.count("without:attitude"):  # or else it still seeks north
            disputed.append(estimate.state is State.CONTRADICTED or is_unused)
        moving_s += max(min(estimate.t - last_t, 0.5), 0.0) * (np.linalg.norm(estimate.velocity) > MOVING_MPS)
        last_t = estimate.t
        is_hopeless = bool(changes) and any(map(notices.count, CAUSES))
        if is_hopeless or moving_s > MOVING_S or len(disputed) >= MOST_FRAMES:
            break
    warnings = {kind: notice for kind, notice in notices.by_kind.items() if notice.remedy}
    return Trial(changes, float(np.mean(disputed[1:] or [True])), warnings, estimator)
