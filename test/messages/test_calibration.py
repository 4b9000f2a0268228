import re

import cv2
import numpy as np
import pytest
import yaml
from damage import capped
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from small_flight import (
    FLIGHT,
    IMAGE,
    INFO,
    RAW,
    assert_matches,
    assert_same_samples,
    bag_of,
    changed,
    entries,
    pixels,
    restamped,
    run_on,
)

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import Settings
from vio_nav.messages.builders import camera_info, raw_image
from vio_nav.messages.calibration import camera_from_info, with_calibration_file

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
def test_camera_info_sent_once_early_or_late(which, tmp_path, small):
    only = [entry for entry in entries() if entry.topic == INFO][which]
    assert_same_samples(bag_of(tmp_path, [*without_info(entries()), only]), small)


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
    found, camera = with_calibration_file(Settings(calibration_file=str(tmp_path / "camera.yaml")))
    assert camera == C
    assert found.mount_rpy_deg == pytest.approx((0, -30, 0))
    assert found.camera_position_m == pytest.approx((0.2, 0, 0))


LENS = Camera(752, 480, 458.5, 457.25, 367.0, 248.5, "plumb_bob", (-0.28, 0.07, 0.0002, -0.0001))
TURNED = "[1, 0, 0, 0.1, 0, -1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1]"  # camera to body: the image's top is to the left
VINS = """%YAML:1.0
model_type: PINHOLE
image_width: 752
image_height: "480"
distortion_parameters: {k1: -2.8e-01, k2: 7e-02, p1: 2e-04, p2: -1e-04}
projection_parameters: {fx: 4.585e+02, fy: 457.25, cx: 367, cy: 248.5}
"""
FILES = {
    "EuRoC": f"""%YAML:1.0
sensor_type: camera
T_BS: {{cols: 4, rows: 4, data: {TURNED}}}
resolution: [752, 480]
camera_model: pinhole
intrinsics: [458.5, 457.25, 367, 248.5]  #fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: [-0.28, 0.07, 0.0002, -1e-04]
""",
    "VINS-Fusion": f"{VINS}body_T_cam0: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: d\n  data: {TURNED}\n",
    "VINS-Mono": f"""{VINS}extrinsicRotation: !!opencv-matrix
  data: [1, 0, 0, 0, -1, 0, 0, 0, -1]
extrinsicTranslation: !!opencv-matrix
  data: [0.1, 0, 0]
""",
    "a camchain with more than cameras": f"""T_imu_body: [[1, 0], [0, 1]]
imu0: {{rostopic: /camera/image_raw}}
cam0:
  T_imu_cam: {TURNED}
  camera_model: PINHOLE
  distortion_model: RADTAN
  distortion_coeffs: [-0.28, 0.07, 0.0002, -0.0001]
  intrinsics: ["458.5", 457.25, 367, 248.5]
  resolution: [752, 480]
""",
    "ini": """# Camera intrinsics
[image]
width
752
height
480
[down]
camera matrix
458.5 0 367
0 457.25 248.5
0 0 1
distortion
-0.28 0.07 0.0002 -0.0001 0
""",
}


def read(content, folder):
    (folder / "camera.txt").write_bytes(content)
    return with_calibration_file(Settings(calibration_file=str(folder / "camera.txt")))


@pytest.mark.parametrize("form", FILES)
def test_the_files_of_other_tools(form, tmp_path):
    found, camera = read(FILES[form].replace("\n", "\r\n").encode("utf-8-sig"), tmp_path)
    assert camera == LENS
    if form != "ini":
        assert (*found.mount_rpy_deg, *found.camera_position_m) == pytest.approx((0, 0, 90, 0.1, 0, 0))


def test_a_file_with_no_image_size_is_refused(tmp_path):
    with pytest.raises(InputError, match="is for an image of 752x0"):
        read(FILES["VINS-Fusion"].replace("480", "0").encode(), tmp_path)


def test_a_matrix_that_is_only_a_list_is_refused(tmp_path):
    with pytest.raises(InputError, match="expected a mapping"):
        read(FILES["VINS-Mono"].replace("data: [0.1", "[0.1").encode(), tmp_path)


SCRAPS = st.sampled_from([*"-0.9e[]{}:, \n", "", ".nan", ".inf", "1e400", "9" * 30, "~", "[]", "cam0: 1\n", "!!set "])


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(form=st.sampled_from(sorted(FILES)), word=st.integers(0, 200), scrap=SCRAPS, keeps=st.booleans())
def test_any_mutated_file_gives_a_camera_or_a_refusal(form, word, scrap, keeps, tmp_path_factory):
    words = re.split(r"([\s,\[\]{}]+)", FILES[form])
    words[word % len(words)] = scrap + words[word % len(words)] * keeps
    try:
        with capped():
            found, camera = read("".join(words).encode(), tmp_path_factory.getbasetemp())
    except InputError as error:
        assert re.search("camera|calibrat|setting", str(error), re.IGNORECASE)
    else:
        assert np.isfinite([*camera.matrix.ravel(), *camera.distortion, *found.mount_rpy_deg]).all()
        assert min(camera.fx, camera.width, camera.height) > 0


@pytest.mark.parametrize("count", [8, 12, 14])
def test_plumb_bob_with_the_longer_lists_of_opencv(count):
    info, plane = camera_info(0, LENS), np.array([[0.5, -0.3], [-0.2, 0.4]])
    info.d = np.array([0.4, 0.1, 0.001, -0.002, 0.01, 0.6, 0.15, 0.02, 0.003, 0.001, -0.002, 0.001, 0.01, -0.02])[
        :count
    ]
    expected = cv2.projectPoints(np.insert(plane, 2, 1, axis=1), np.zeros(3), np.zeros(3), LENS.matrix, info.d)[0][:, 0]
    camera = camera_from_info(info)
    assert camera.to_pixels(plane) == pytest.approx(expected) and camera.to_plane(expected) == pytest.approx(
        plane, abs=1e-4
    )


def test_a_rectified_image_is_described_by_the_projection():
    info = camera_info(0, LENS)
    info.p = np.array([380.0, 0, 370, 0, 0, 420, 245, 0, 0, 0, 1, 0])
    assert camera_from_info(info, "/down/image_rect_color/compressed") == Camera(752, 480, 380, 420, 370, 245)
    assert camera_from_info(info, "/down/image_raw") == LENS


@pytest.mark.parametrize(
    ("size", "zoom", "is_named"),
    [
        ((376, 240), 0.5, True),
        ((1128, 720), 1.5, True),
        ((600, 300), 0.8, True),
        ((1000, 480), 1, True),
        ((800, 480), 1, False),
    ],
)
def test_a_calibration_for_another_resolution_is_scaled_and_named(size, zoom, is_named):
    info, notices = camera_info(0, LENS), Notices()
    info.width, info.height = size
    assert camera_from_info(info, "", notices).fx == pytest.approx(zoom * LENS.fx, rel=0.025)
    assert bool(notices.count("stale_calibration")) == is_named
