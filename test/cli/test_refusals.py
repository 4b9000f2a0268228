import os
import resource
import signal
import struct
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from commands import assert_refused, config, run, vio_nav
from small_flight import IMAGE, IMU, INFO, RAW, bag_of, changed, entries, restamped, seconds

from vio_nav.messages.builders import build, header


def zero_quaternion(message):
    message.orientation = build("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 0.0)


BAD_RECORDINGS = {
    "orientation marked absent": (lambda: changed(IMU, lambda m: m.orientation_covariance.fill(-1)), "no orientation"),
    "orientation left empty": (lambda: changed(IMU, zero_quaternion), "no orientation"),
    "uncalibrated": (lambda: changed(INFO, lambda m: m.k.fill(0)), "uncalibrated"),
    "an identity for a calibration": (
        lambda: changed(INFO, lambda m: setattr(m, "k", np.eye(3).ravel())),
        "uncalibrated",
    ),
    "no stamps": (lambda: changed(IMAGE, lambda m: setattr(m, "header", header(0, ""))), "do not advance"),
    "another image size": (lambda: changed(INFO, lambda m: setattr(m, "width", 1280)), "another image size: 1280x288"),
    "unknown lens model": (lambda: changed(INFO, lambda m: setattr(m, "distortion_model", "omni")), "'omni'"),
    "two clocks, and an IMU too slow to tell their offset": (
        lambda: [
            restamped(e, -1_749_999_000 * 10**9) if e.topic == IMAGE else e
            for e in entries()
            if e.topic != IMU or round(30 * seconds(e)) % 15 == 0
        ],
        "different clocks",
    ),
}


@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize("fault", BAD_RECORDINGS)
def test_an_unusable_recording(fault, command, tmp_path):
    recorded, cause = BAD_RECORDINGS[fault]
    out = ["--out", tmp_path / "out"] if command == "run" else []
    assert_refused(vio_nav(command, bag_of(tmp_path, recorded()), *out), cause)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a bag"),
        (b"t,x,y\n1,2,3\n", "not a bag"),
        (b"\x89MCAP0\r\n\x01\xff\xff", "no readable messages"),
        (b"SQLite format 3\x00" + bytes(200), "no readable messages"),
        (b"#ROSBAG V2.0\n\xff\xff\xff\xff", "no readable messages"),
        (None, "No such file"),
    ],
)
def test_a_file_that_is_not_a_bag(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "flight.mcap").write_bytes(content)
    assert_refused(vio_nav("run", tmp_path / "flight.mcap", "--out", tmp_path / "out"), "flight.mcap", cause)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"camera.time_ofset_s": 0.1}, "nearest is camera.time_offset_s"),
        ({"mount_rpy": [0, 0, 90]}, "nearest is camera.mount_rpy_deg"),
        ({"camera.time_offset_s": 30}, "from -1 to 1"),
        ({"camera.mount_rpy_deg": [0, 90]}, "3 numbers"),
        ({"method": "best"}, "fused, paper, ins"),
        ({"camera.calibration_file": "lost.yaml"}, "lost.yaml"),
    ],
)
def test_a_bad_setting(settings, cause, tmp_path, small):
    assert_refused(vio_nav("run", small / "bag", "--out", tmp_path / "out", *config(tmp_path, settings)), cause)


def test_an_output_folder_that_cannot_be_written(tmp_path, small):
    (tmp_path / "file").touch()
    assert_refused(vio_nav("run", small / "bag", "--out", tmp_path / "file/out"), "output folder", "--out")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_run_replaces_its_own_files_and_no_others(tmp_path, small):
    out = tmp_path / "out"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    run(small / "bag", out, "--method", "ins")
    assert run(small / "bag", out, "--method", "paper").summary["method"] == "paper"
    (out / "estimates.csv").write_text("my own table")
    before = contents(out)
    assert_refused(vio_nav("run", small / "bag", "--out", out), "estimates.csv", "not be overwritten")
    assert contents(out) == before and before["notes.txt"] == b"mine"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_earlier_results_whole(number, tmp_path, small):
    out = run(small / "bag", tmp_path / "out", "--method", "ins").folder
    before = contents(out)
    command = [sys.executable, "-m", "vio_nav", "run", small / "bag", "--out", out]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background job would ignore it
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        while process.poll() is None and not list(out.glob(".*/trajectory.tum")):
            time.sleep(0.002)
        process.send_signal(number)
        assert process.stderr.read() == ""
    assert process.returncode == 130
    assert contents(out) == before


def huge_png(message):
    start = b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + struct.pack(">II", 60_000, 60_000)
    message.data = np.frombuffer(start + bytes(50), np.uint8)


def huge_raw(message):
    return build("sensor_msgs/Image", message.header, 60_000, 60_000, "mono8", 0, 60_000, np.zeros(9, np.uint8))


def huge_file(path):
    path.touch()
    os.truncate(path, 8 << 30)
    return path


def text(path, content):
    path.write_text(content)
    return path


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
OVERSIZED = {
    "png": (lambda bag, tmp: [bag_of(tmp, changed(IMAGE, huge_png))], "120 megapixels"),
    "raw image": (lambda bag, tmp: [bag_of(tmp, changed(IMAGE, huge_raw, RAW))], "120 megapixels"),
    "settings": (lambda bag, tmp: [bag, "--config", huge_file(tmp / "a.yaml")], "256 KiB"),
    "truth": (lambda bag, tmp: [bag, "--truth", huge_file(tmp / "a.tum")], "larger than the limit"),
    "nesting": (lambda bag, tmp: [bag, "--config", text(tmp / "a.yaml", "a: " + "[" * 100_000)], "16 levels"),
    "aliases": (lambda bag, tmp: [bag, "--config", text(tmp / "a.yaml", ALIASES)], "alias"),
}


@pytest.mark.parametrize("what", OVERSIZED)
def test_oversized_input_is_refused_under_a_cap_on_memory_and_time(what, tmp_path, small):
    def caps():
        resource.setrlimit(resource.RLIMIT_DATA, (500 << 20, 500 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    arguments, cause = OVERSIZED[what]
    command = [sys.executable, "-m", "vio_nav", "run", *arguments(small / "bag", tmp_path), "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=caps)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
