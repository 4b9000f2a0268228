"""`vio-nav import` of folders in the ASL layout."""

import shlex
import shutil

import cv2
import mishaps
import numpy as np
import pytest
import yaml
from commands import assert_refused, vio_nav
from flying import samples_of
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.core.samples import Frame, RawImu
from vio_nav.core.settings import Settings
from vio_nav.recording.flight import Flight

START_NS, FRAMES = 1_403_000_000_123_456_789, 6
STAMPS = [START_NS + 50_000_000 * (k + 1) for k in range(FRAMES)]
IMU_HEADER = "#timestamp [ns]," + ",".join(
    f"{name}_RS_S_{axis} [{unit}]" for name, unit in (("w", "rad s^-1"), ("a", "m s^-2")) for axis in "xyz"
)
POSE_HEADER = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []"
LENS = {"camera_model": "pinhole", "resolution": [64, 48], "intrinsics": [50.0, 51.0, 31.0, 24.0]}
READING = (0.01, -0.02, 0.03, 9.5, 0.25, -2.5)


def pose(rpy_deg=(0, 0, 0), position=(0, 0, 0)):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_euler("xyz", rpy_deg, degrees=True).as_matrix(), position
    return T


T_IC, T_BI = pose((2, -1, 89), (-0.02, -0.06, 0.01)), pose((0, 30, 10), (0.1, 0.2, 0.3))


def save(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())


def save_table(path, header, rows):
    save(path, "".join(f"{line}\r\n" for line in [header, *(",".join(map(str, row)) for row in rows)]))


def save_sensor(folder, T, **entries):
    save(folder / "sensor.yaml", yaml.safe_dump({"T_BS": {"cols": 4, "rows": 4, "data": T.ravel().tolist()}} | entries))


def save_images(root, frames):
    save_table(root / "cam0/data.csv", "#timestamp [ns],filename", [(stamp, f"{stamp}.png") for stamp in frames])
    (root / "cam0/data").mkdir(exist_ok=True)
    for stamp, image in frames.items():
        cv2.imwrite(str(root / f"cam0/data/{stamp}.png"), image)


def save_truth(root, name, T_wi, T_is, columns=8):
    T = T_wi @ T_is
    row = *T[:3, 3], *np.roll(Rotation.from_matrix(T[:3, :3]).as_quat(), 1)
    rows = [(START_NS + 10_000_000 * k, *row)[:columns] for k in range(-100, 200)]
    save_table(root / name / "data.csv", ",".join(POSE_HEADER.split(",")[:columns]), rows)
    save_sensor(root / name, T_BI @ T_is)


def noise(dtype):
    rng = np.random.default_rng(0)
    return {stamp: rng.integers(0, np.iinfo(dtype).max, (48, 64), dtype) for stamp in STAMPS}


@pytest.fixture
def root(tmp_path):
    """A sequence as EuRoC's are, but with a body frame that is not the IMU's."""
    root = tmp_path / "MH 01/mav0"
    save_images(root, noise(np.uint8))
    distortion = {"distortion_model": "radial-tangential", "distortion_coefficients": [-0.2, 0.05, 0.0, 0.0]}
    save_sensor(root / "cam0", T_BI @ T_IC, **LENS, **distortion)
    save_sensor(root / "imu0", T_BI)
    save_table(root / "imu0/data.csv", IMU_HEADER, [(START_NS + 5_000_000 * k, *READING) for k in range(80)])
    return root


def imported(root, *arguments):
    out = root.parent.parent / "my flight"
    outcome = vio_nav("import", root, "--out", out, *arguments)
    assert outcome.code == 0, outcome.err
    flight = Flight(out, Settings(), Notices())
    samples = list(flight.samples())
    return outcome, flight, *([each for each in samples if isinstance(each, kind)] for kind in (Frame, RawImu))


def assert_mount(flight, T_ic):
    turn = Rotation.from_euler("xyz", flight.settings.mount_rpy_deg, degrees=True).as_matrix()
    np.testing.assert_allclose(turn @ BODY_FROM_DOWNWARD_CAMERA, T_ic[:3, :3], atol=1e-9)
    assert flight.settings.camera_position_m == pytest.approx(T_ic[:3, 3])


def test_euroc_keeps_its_images_stamps_axes_and_mount(root):
    outcome, flight, frames, imu = imported(root)
    assert [frame.stamp_ns for frame in frames] == STAMPS
    np.testing.assert_array_equal([frame.image for frame in frames], list(noise(np.uint8).values()))
    assert len(imu) == 80 and {(*each.rate, *each.force) for each in imu} == {READING}
    assert (flight.camera.fy, flight.camera.distortion[0]) == (51, -0.2)
    assert_mount(flight, T_IC)
    assert "no usable truth" in outcome.err and "--truth" not in outcome.out


def test_tum_vi_has_a_camchain_a_fisheye_and_sixteen_bits(root):
    for sensor in ("cam0", "imu0"):
        (root / sensor / "sensor.yaml").unlink()
    save_images(root, noise(np.uint16))
    camera = LENS | {"distortion_model": "equidistant", "distortion_coeffs": [0.003, 0.0, 0.0, 0.0]}
    camera |= {"T_cam_imu": np.linalg.inv(T_IC).tolist(), "timeshift_cam_imu": 0.002}
    save(root.parent / "dso/camchain.yaml", yaml.safe_dump({"cam0": camera}))
    _, flight, frames, _ = imported(root)
    assert flight.camera.model == "equidistant" and frames[0].stamp_ns == STAMPS[0] + 2_000_000
    assert_mount(flight, T_IC)
    stored = flight.message(next(iter(flight.bag.records(["/camera/image_raw/compressed"])))).data
    np.testing.assert_array_equal(cv2.imdecode(stored, cv2.IMREAD_UNCHANGED), noise(np.uint16)[STAMPS[0]])


def test_a_given_lens_keeps_the_folders_mount(root, tmp_path):
    save(tmp_path / "lens.yaml", yaml.safe_dump({"cam0": LENS | {"intrinsics": [60, 60, 31, 24]}}))
    flight = imported(root, "--calibration", tmp_path / "lens.yaml")[1]
    assert flight.camera.fx == 60
    assert_mount(flight, T_IC)


@pytest.mark.parametrize("name", ["state_groundtruth_estimate0", "mocap0", "vicon0"])
def test_the_truth_is_the_imus_pose_over_the_span_of_the_images(name, root, tmp_path):
    T_wi = pose((10, -70, 40), (1, 2, 3))
    save_truth(root, name, T_wi, pose((90, 0, 20), (0.07, 0, -0.12)))
    save_truth(root, "leica0", np.eye(4), np.eye(4), columns=4)
    outcome = imported(root)[0]
    truth = np.loadtxt(tmp_path / "my flight/truth.tum")
    assert truth[[0, -1], 0] == pytest.approx([STAMPS[0] / 1e9, STAMPS[-1] / 1e9], abs=1e-3)
    assert truth[0, 1:4] == pytest.approx([1, 2, 3], abs=1e-3)
    np.testing.assert_allclose(Rotation.from_quat(truth[0, 4:]).as_matrix(), T_wi[:3, :3], atol=1e-6)
    assert str(tmp_path / "my flight/truth.tum") in shlex.split(outcome.out)


def test_a_bad_truth_gives_way_to_the_next_and_a_stale_one_goes(root, tmp_path):
    save(root / "vicon0/data.csv", "nothing\n")
    save_truth(root, "leica0", pose(position=(1, 2, 3)), pose(position=(0, 0.5, 0)), columns=4)
    err = imported(root)[0].err
    assert "vicon0 was left out" in err and "0.50 m from the IMU" in err
    assert np.loadtxt(tmp_path / "my flight/truth.tum")[0, 1:].tolist() == [1, 2.5, 3]
    shutil.rmtree(root / "leica0")
    imported(root)
    assert not (tmp_path / "my flight/truth.tum").exists()


def test_missing_and_broken_images_are_left_out(root):
    (root / f"cam0/data/{STAMPS[1]}.png").unlink()
    (root / f"cam0/data/{STAMPS[3]}.png").write_bytes(b"")
    outcome, _, frames, _ = imported(root)
    assert [frame.stamp_ns for frame in frames] == [STAMPS[k] for k in (0, 2, 4, 5)]
    assert "1 of the 6 images" in outcome.err and f"{STAMPS[3]}.png" in outcome.err and "Wrote 4" in outcome.out


def test_without_a_list_the_images_names_are_their_stamps(root):
    (root / "cam0/data.csv").unlink()
    assert [frame.stamp_ns for frame in imported(root)[2]] == STAMPS


def reversed_columns(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


TABLE_FORMS = {
    "notes below": lambda text: text + ",,\nmean,1,2\n3 rows were checked\n",
    "title, no header": lambda text: "Flight 7\n\n" + text.partition("\n")[2],
    "semicolons": lambda text: text.replace(",", ";").replace("0.", "0,").replace(".5", ",5"),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", " "),
    "reversed columns": reversed_columns,
    "twice over": lambda text: text + text,
}


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_tables_as_people_save_them(form, root):
    for file in (root / "imu0/data.csv", root / "cam0/data.csv"):
        save(file, TABLE_FORMS[form](file.read_text()))
    _, _, frames, imu = imported(root)
    assert [frame.stamp_ns for frame in frames] == STAMPS
    assert len(imu) == 80 and {(*each.rate, *each.force) for each in imu} == {READING}


def imu_rows(stamp):
    return lambda text: "".join(f"{stamp(k)},{k},0,0,0,0,9.8\n" for k in range(80))


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("imu0/data.csv", None, "The IMU is needed"),
        ("imu0/data.csv", lambda text: text.replace("9.5", "high", 1), "line 2"),
        ("imu0/data.csv", lambda text: text.replace(".", ","), "line 2"),
        ("imu0/data.csv", lambda text: "", "two rows"),
        ("imu0/data.csv", imu_rows(lambda k: "1.403E+18"), "rounded"),
        ("imu0/data.csv", imu_rows(lambda k: START_NS // 1000 + 5000 * k), "not in nanoseconds"),
        ("imu0/data.csv", imu_rows(lambda k: 5_000_000 * k), "do not overlap"),
        ("imu0/sensor.yaml", lambda text: "T_BS: [1, 2]", "not a 4x4"),
        ("cam0/sensor.yaml", None, "is missing"),
        ("cam0/sensor.yaml", lambda text: text.replace("T_BS", "other"), "how the camera sits"),
        ("cam0/sensor.yaml", lambda text: text.replace("- 64", "- 66"), "Fewer than two images"),
        ("cam0/data.csv", lambda text: text.replace(str(STAMPS[0]), "#N/A", 1), "line 2"),
        ("cam0/data.csv", lambda text: text.replace(".png", ".jpg"), "fewer than two"),
    ],
)
def test_an_unusable_sequence_is_refused(file, change, cause, root, tmp_path):
    if change:
        save(root / file, change((root / file).read_text()))
    else:
        (root / file).unlink()
    assert_refused(vio_nav("import", root.parent, "--out", tmp_path / "out"), cause)
    assert not (tmp_path / "out").exists()


def test_a_folder_of_sequences_is_refused_with_one_to_give(root, tmp_path):
    assert_refused(vio_nav("import", tmp_path, "--out", tmp_path / "out"), str(root.parent))


def test_the_printed_command_gives_an_ate(tmp_path, monkeypatch):
    root, flight = tmp_path / "sequence/mav0", mishaps.FLIGHT
    samples = list(samples_of(flight))
    frames = [each for each in samples if isinstance(each, Frame)][:24]
    save_images(root, {frame.stamp_ns: frame.image for frame in frames})
    imu = [(round(each.t * 1e9), *each.rate, *each.force) for each in samples if isinstance(each, RawImu)]
    save_table(root / "imu0/data.csv", IMU_HEADER, imu)
    c, T = frames[0].camera, np.eye(4)
    T[:3, :3] = BODY_FROM_DOWNWARD_CAMERA
    save_sensor(root / "cam0", T, resolution=[c.width, c.height], intrinsics=[float(c.fx), float(c.fy), c.cx, c.cy])
    places = flight.path.position(flight.frame_times[:24])
    save_table(root / "leica0/data.csv", "", [(f.stamp_ns, *place) for f, place in zip(frames, places, strict=True)])
    monkeypatch.chdir(tmp_path)
    printed = vio_nav("import", "sequence", "--out", "flight").out
    outcome = vio_nav(*shlex.split(printed.partition("Next: vio-nav ")[2]))
    assert outcome.code == 0 and "\nATE " in outcome.out, outcome.err
