"""Converts the ground truth of a folder in the ASL layout to the IMU's poses in a TUM file."""

from pathlib import Path

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import InputError, Notices
from vio_nav.messages.calibration import sensor_pose
from vio_nav.recording.importing.asl_table import read_numbers
from vio_nav.recording.trajectory import seconds_text, tum_line

POSITION = [f"p_RS_R_{axis}" for axis in "xyz"]
POSE = [*POSITION, *(f"q_RS_{axis}" for axis in "wxyz")]
COLUMNS = {"state_groundtruth_estimate0": POSE, "mocap0": POSE, "vicon0": POSE, "leica0": POSITION}  # the best first


def truth_text(root: Path, first_ns: int, last_ns: int, notices: Notices) -> str | None:
    """Convert the best usable truth in `root` to TUM's format, over the span of the images. None if there is none."""
    for name, columns in COLUMNS.items():
        if (root / name / "data.csv").exists():
            try:
                return _converted(root / name, columns, first_ns, last_ns, notices)
            except InputError as error:
                notices.add(f"truth:{name}", f"The truth in {name} was left out.", str(error))
    notices.add("no_truth", f"There is no usable truth in {', '.join(COLUMNS)}, so a run cannot be scored.")
    return None


def _converted(folder: Path, columns: list[str], first_ns: int, last_ns: int, notices: Notices) -> str:
    stamps, values = read_numbers(folder / "data.csv", columns, notices)
    if columns == POSE:  # motion capture writes zeros while it has lost the marker
        is_tracked = np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) < 0.1
        if is_tracked.sum() < 2:
            raise InputError(f"The quaternions in {folder / 'data.csv'} are not of unit length. Check its columns.")
        stamps, values = stamps[is_tracked], values[is_tracked]
    if np.sum((stamps >= first_ns) & (stamps <= last_ns)) < 2:
        raise InputError("It does not overlap the images in time. Check that both are of one sequence.")
    kept = slice(max(int(np.searchsorted(stamps, first_ns, "right")) - 1, 0), np.searchsorted(stamps, last_ns) + 1)
    rows = zip(stamps[kept].tolist(), values[kept], strict=True)
    T_si = np.linalg.inv(sensor_pose(folder / "sensor.yaml")) @ sensor_pose(folder.parent / "imu0/sensor.yaml")
    if columns == POSE:
        return "".join(_imu_pose(stamp, row, T_si) for stamp, row in rows)
    notices.add(
        "truth_lever_arm",
        f"The truth in {folder.name} has no attitude, so it stays that of a point "
        f"{np.linalg.norm(T_si[:3, 3]):.2f} m from the IMU.",
    )
    return "".join("{} {:.4f} {:.4f} {:.4f}\n".format(seconds_text(stamp), *row) for stamp, row in rows)


def _imu_pose(stamp_ns: int, row: np.ndarray, T_si: np.ndarray) -> str:
    """Move a pose from the tracked marker to the IMU, which `T_si` places in the marker's frame."""
    R_ws = rotations.matrix_from_xyzw((row[[4, 5, 6, 3]] / np.linalg.norm(row[3:])).tolist())
    return tum_line(stamp_ns, row[:3] + R_ws @ T_si[:3, 3], rotations.xyzw_from_matrix(R_ws @ T_si[:3, :3]))
