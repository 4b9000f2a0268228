"""Tests settings by running the estimator on the first stretch of the flight."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notice, Notices
from vio_nav.core.samples import State
from vio_nav.core.settings import Settings, settings_from, values_of
from vio_nav.estimation.estimator import Estimator
from vio_nav.recording.flight import Flight

MOVING_S, MOST_FRAMES, MOVING_MPS = 90.0, 3000, 1.0
MENDABLE = ("mount", "attitude_frame", "mirrored", "velocity_frame")  # by a setting, perhaps
CAUSES = (  # the warnings that name a fault of the set-up
    *("stamps", "imu_rate", "imu_timing", "attitude_axes", "gimbal", "unexplained", "mirrored", "attitude_frame"),
    *("ripple", "lens", "mount", "imu", "velocity_frame", "zoom", "camera"),
)
SYMPTOMS = (  # which a wrong frame or mount may cause
    *("contradiction", "surprise", "velocity_variance", "diverged", "heading", "tilt", "gyro", "accelerometer"),
)
MOST_DISPUTED = 0.05  # of the frames
SQUARE_DEG, ASKEW_DEG = 2.0, 10.0
OFFSET = "camera.time_offset_s"


class Trial(NamedTuple):
    changes: dict[str, object]
    disputed: float  # the share of the frames that were contradicted, or matched and yet not used
    warnings: dict[str, Notice]
    estimator: Estimator

    @property
    def is_clean(self) -> bool:
        return self.disputed < MOST_DISPUTED and self.warnings.keys().isdisjoint(CAUSES)

    @property
    def beyond_settings(self) -> Notice | None:
        """The root cause that no setting can mend, if there is one."""
        return next((self.warnings[kind] for kind in self.estimator.notices.causes if kind not in MENDABLE), None)

    @property
    def symptoms(self) -> set[str]:
        return self.warnings.keys() & SYMPTOMS


def tried(flight: Flight, changes: dict[str, object]) -> Trial:
    """Run a trial with these changes. A constant time offset that the estimator has to find is added to them."""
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
    has_tracked = is_hopeless = False
    for estimate in estimator.process(flight.samples()):
        is_unused = estimate.state is State.DEAD_RECKONING and estimate.inliers > 0
        has_tracked |= estimate.state is State.TRACKING
        if has_tracked or not notices.count("without:attitude"):  # or else it still seeks north
            disputed.append(estimate.state is State.CONTRADICTED or is_unused)
        moving_s += max(min(estimate.t - last_t, 0.5), 0.0) * (np.linalg.norm(estimate.velocity) > MOVING_MPS)
        last_t = estimate.t
        is_hopeless = bool(changes) and any(notices.count(kind) for kind in CAUSES if kind != "mount")
        if is_hopeless or set(notices.causes) - set(MENDABLE) or moving_s > MOVING_S or len(disputed) >= MOST_FRAMES:
            break
    warnings = {kind: notice for kind, notice in notices.by_kind.items() if notice.remedy}
    share, learnt = float(np.mean(disputed[1:] or [True])), estimator.calibration().get("mount_rpy_deg")
    if learnt and share < MOST_DISPUTED and not is_hopeless:
        _judge_mount(np.asarray(learnt.value), flight.settings, warnings)
    return Trial(changes, share, warnings, estimator)


def _judge_mount(learnt_deg: np.ndarray, settings: Settings, warnings: dict[str, Notice]) -> None:
    """Add or drop the `mount` warning by the estimated mount, which is far sharper than the one from the rocking."""
    R_learnt, R_given = (rotations.matrix_from_rpy(np.radians(each)) for each in (learnt_deg, settings.mount_rpy_deg))
    degrees = math.degrees(np.linalg.norm(rotations.log(R_learnt @ R_given.T)))
    if degrees > ASKEW_DEG:
        cause = f"The camera's mount is {degrees:.0f} degrees off its setting."
        warnings.setdefault("mount", Notice(cause, "Set camera.mount_rpy_deg."))
    elif degrees < SQUARE_DEG and warnings.keys() == {"mount"}:
        del warnings["mount"]
