import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from small_flight import FLIGHT, IMAGE, INFO, RAW, assert_matches, changed, entries, pixels, restamped, run_on

from vio_nav.core.settings import Settings
from vio_nav.messages.builders import raw_image
from vio_nav.messages.calibration import with_calibration_file

C = FLIGHT.camera
KALIBR = {
    "camera_model": "pinhole",
    "intrinsics": [C.fx, C.fy, C.cx, C.cy],
    "distortion_model": "radtan",
    "distortion_coeffs": list(C.distortion[:4]),
    "resolution": [C.width, C.height],
}


def without_info(recorded):
    return [entry for entry in recorded if entry.topic != INFO]


def saved(folder, content):
    (folder / "camera.yaml").write_text(yaml.safe_dump(content))
    return {"camera.calibration_file": "camera.yaml"}  # beside the settings file


@pytest.mark.parametrize("which", [0, 40])
def test_camera_info_sent_once_early_or_late(which, tmp_path, clean):
    only = [entry for entry in entries() if entry.topic == INFO][which]
    assert_matches(run_on(tmp_path, [*without_info(entries()), only]), clean)


def test_binning_and_a_region_of_interest(tmp_path, clean):
    def full_sensor(info):
        info.width, info.height, info.binning_x, info.binning_y = 1280, 1024, 2, 2
        info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height = 100, 60, 2 * C.width, 2 * C.height
        info.k = np.array([2 * C.fx, 0, 2 * C.cx + 100.5, 0, 2 * C.fy, 2 * C.cy + 60.5, 0, 0, 1])

    assert_matches(run_on(tmp_path, changed(INFO, full_sensor)), clean)


def test_a_ros_calibration_file(tmp_path, clean):
    content = {
        "image_width": C.width,
        "image_height": C.height,
        "camera_matrix": {"rows": 3, "cols": 3, "data": C.matrix.ravel().tolist()},
        "distortion_model": "plumb_bob",
        "distortion_coefficients": {"rows": 1, "cols": 5, "data": list(C.distortion)},
    }
    assert_matches(run_on(tmp_path, without_info(entries()), saved(tmp_path, content)), clean)


def test_a_kalibr_chain_gives_the_mount_and_the_time_offset(tmp_path, clean):
    """The camera is upside down, and its stamps are 0.2 s early."""
    recorded = changed(IMAGE, lambda message: raw_image(message.header, pixels(message)[::-1, ::-1], "mono8"), RAW)
    recorded = [restamped(entry, -200_000_000) if entry.topic == RAW else entry for entry in without_info(recorded)]
    k1, k2, p1, p2, _ = C.distortion
    camera = KALIBR | {
        "T_cam_imu": [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1]],
        "timeshift_cam_imu": 0.2,
        "distortion_coeffs": [k1, k2, -p1, -p2],
    }
    result = run_on(tmp_path, recorded, saved(tmp_path, {"cam0": camera}))
    offsets = result.poses[2:, 1:4] - clean.poses[:-2, 1:4]  # the same moments, from origins 0.2 s apart
    assert np.linalg.norm(offsets - offsets[0], axis=1).max() < 1.0
    assert result.summary["calibration"]["time_offset_s"]["value"] == pytest.approx(0.2, abs=0.02)
    assert not result.summary["warnings"]


def test_a_kalibr_transform_worked_by_hand(tmp_path):
    """The camera is 0.2 m ahead of the IMU, and looks 30 degrees forward of straight down."""
    R_bc = Rotation.from_euler("y", -30, degrees=True).as_matrix() @ [[0, -1, 0], [-1, 0, 0], [0, 0, -1]]
    assert R_bc[:, 2] == pytest.approx([0.5, 0, -0.866], abs=1e-3)
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = R_bc.T, -R_bc.T @ [0.2, 0, 0]
    saved(tmp_path, {"cam0": KALIBR | {"T_cam_imu": T.tolist()}})
    settings, camera = with_calibration_file(Settings(calibration_file=str(tmp_path / "camera.yaml")))
    assert camera == C
    assert settings.mount_rpy_deg == pytest.approx((0, -30, 0))
    assert settings.camera_position_m == pytest.approx((0.2, 0, 0))
