"""Settings put to the test: the estimator itself runs on the first stretch of the flight."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import Notice, Notices
from vio_nav.core.samples import State
from vio_nav.core.settings import Settings, settings_from, values_of
from vio_nav.estimation.estimator import Estimator
from vio_nav.recording.flight import Flight

MOVING_S, MOST_FRAMES, MOVING_MPS = 90.0, 3000, 1.0
CAUSES = ("gimbal", "ripple", "lens", "mount", "imu", "velocity_frame")  # the warnings that name a fault of the set-up
MOST_DISPUTED = 0.05  # of the frames


class Trial(NamedTuple):
    changes: dict[str, object]
    disputed: float  # the share of the frames that were contradicted, or matched and yet not used
    warnings: dict[str, Notice]
    estimator: Estimator

    @property
    def is_clean(self) -> bool:
        return self.disputed < MOST_DISPUTED and self.warnings.keys().isdisjoint(CAUSES)


def tried(bag: Path, settings: Settings, changes: dict[str, object]) -> Trial:
    notices = Notices()
    flight = Flight(bag, settings_from(values_of(settings) | changes | {"method": "fused"}), notices)
    estimator, disputed, moving_s, last_t = Estimator(flight.settings, notices), list[bool](), 0.0, np.inf
    for estimate in estimator.process(flight.samples()):
        disputed.append(
            estimate.state is State.CONTRADICTED or (estimate.state is State.DEAD_RECKONING and estimate.inliers > 0)
        )
        moving_s += max(min(estimate.t - last_t, 0.5), 0.0) * (np.linalg.norm(estimate.velocity) > MOVING_MPS)
        last_t = estimate.t
        if moving_s > MOVING_S or len(disputed) >= MOST_FRAMES:
            break
    warnings = {kind: notice for kind, notice in notices.by_kind.items() if notice.remedy}
    return Trial(changes, float(np.mean(disputed or [True])), warnings, estimator)
