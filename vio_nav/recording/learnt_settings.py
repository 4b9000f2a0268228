"""What a flight has taught about the camera, as settings for the next one."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.settings import DECLARATIONS, FILE_SETTINGS, KEY_SETTING, NODE_NAME, Settings, values_of
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.method import Uncertain
from vio_nav.estimation.sensors import camera

FIRST_SIGMAS = {
    "mount_rpy_deg": math.degrees(camera.MOUNT_SIGMA),
    "time_offset_s": camera.TIME_OFFSET_SIGMA_S,
    "focal_scale": camera.FOCAL_SIGMA,
    "readout_s": camera.READOUT_SIGMA_S,
}
LEARNT = tuple(f"camera.{name}" for name in FIRST_SIGMAS)
OBSERVED_SHARE = 1 / 3  # of the first sigma. It is below camera.GIVEN_SHARE, so a given value is not observed by itself
# After these warnings, what was learnt may be the fault's.
CAMERA_FAULTS = ("camera", "zoom", "no_scale", "clocks", "imu_rate", "imu_timing", "velocity_frame", "diverged")
OF_ONE_RUN = ("method", "start.position", "start.heading_deg")


def learnt_settings(estimator: Estimator, is_imu_turned: bool = False) -> dict[str, Uncertain]:
    """Return the settings that the flight has observed so far, by name.

    A mount that is set counts from the IMU's own axes, so none is given where /tf_static has turned those.
    """
    notices, found = estimator.notices, {}
    if notices.causes or any(map(notices.count, CAMERA_FAULTS)):
        return {}
    for name, (value, sigma) in estimator.calibration().items():
        is_observed = np.array(sigma) < OBSERVED_SHARE * FIRST_SIGMAS.get(name, 0.0)
        if name == "mount_rpy_deg":
            value = _turned(estimator.settings.mount_rpy_deg, value, is_observed)
            is_observed &= not is_imu_turned
        if name == "time_offset_s":
            is_observed &= not notices.count("clock_step")
        if is_observed.any() and _is_in_range(f"camera.{name}", value):
            found[f"camera.{name}"] = Uncertain(np.round(value, 5).tolist(), np.round(sigma, 5).tolist())
    return found


def settings_file(
    learnt: Mapping[str, Uncertain], given: Settings, recorded: Mapping[str, Any], flown: Settings
) -> str:
    """Return the text of calibration.yaml.

    The node takes one file, so this keeps what the user has `given` and what the node has `recorded` of its settings.
    """
    kept = {**recorded, **{name: value for name, value in values_of(given).items() if name in given.given}}
    kept = {name: value for name, value in kept.items() if name not in OF_ONE_RUN}
    for name in filter(kept.get, (*FILE_SETTINGS, KEY_SETTING)):
        kept[name] = os.path.abspath(os.path.expanduser(kept[name].removeprefix("file://")))
    if "camera.mount_rpy_deg" in learnt and any(flown.camera_position_m):  # with a mount, /tf_static is not read
        kept["camera.position_m"] = flown.camera_position_m
    lines = [f"{name}: {_yaml(value)}  # sigma {_yaml(sigma)}" for name, (value, sigma) in learnt.items()]
    lines += [f"# {name} was not observed" for name in LEARNT if name not in learnt]
    lines += [f"{name}: {_yaml(value)}  # as it was set" for name, value in kept.items() if name not in learnt]
    if not (learnt or kept):
        lines.append(f"method: {Settings.method}  # the default: ROS refuses a file with no parameter")
    head = "# What this flight taught about the camera. Give it as --config or config:= to the next one.\n"
    return f"{head}{NODE_NAME}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in lines)


def _turned(given_deg: Any, learnt_deg: Any, axes: np.ndarray) -> list[float]:
    """Return the given mount, turned towards the learnt one about these axes of the body only."""
    given, learnt = (rotations.matrix_from_rpy(np.radians(each)) for each in (given_deg, learnt_deg))
    R = rotations.exp(rotations.log(learnt @ given.T) * axes) @ given
    return list(np.degrees(rotations.rpy_from_matrix(R)))


def _is_in_range(name: str, value: Any) -> bool:
    low, high = DECLARATIONS[name].limits
    return bool(low <= np.min(value) and np.max(value) <= high)


def _yaml(value: object) -> str:
    """Format a value. A float gets no exponent, since YAML takes 1e-05 for text."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    return (
        np.format_float_positional(value + 0.0, trim="0")
        if isinstance(value, float)
        else json.dumps(value, ensure_ascii=False)
    )
