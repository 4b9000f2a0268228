import io
import re
import tracemalloc
from contextlib import redirect_stderr
from functools import cache

import numpy as np
import pytest
from commands import assert_refused, run, vio_nav
from damage import capped, mutated
from field_files import (
    BOOT_S,
    Record,
    gimbal_angles,
    write_dataflash,
    write_subtitles,
    write_tlog,
    write_ulog,
    write_video,
)
from flying import FIELD, START_S, flight_of, samples_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from vio_nav.cli.main import main
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Attitude, Fix, Frame, Height, RawImu, Velocity
from vio_nav.core.settings import Settings
from vio_nav.recording.flight import Flight
from vio_nav.recording.importing import synchronisation
from vio_nav.recording.importing.image_rocking import image_changes
from vio_nav.recording.importing.logs import read_log
from vio_nav.recording.importing.subtitles import read_subtitles
from vio_nav.recording.sample_messages import entries_of

SCENARIO = FIELD | {"legs": [[9, 9, 0, 0], [13, 9, 90, 0.5]], "camera.rate_hz": 10, "ins.outage_s": 99}
SKIPPED, VIDEO_START_S = 23, BOOT_S + 2.8  # the camera starts this many frames late
WRITERS = {"log.BIN": write_dataflash, "log.ulg": write_ulog, "log.tlog": write_tlog}


@cache
def flown():
    """The frames of the video, and the rest."""
    samples = samples_of(flight_of(SCENARIO))
    return [s for s in samples if isinstance(s, Frame)][SKIPPED:], [s for s in samples if not isinstance(s, Frame)]


def of(kind, samples):
    return [sample for sample in samples if isinstance(sample, kind)]


@cache
def seen():
    frames, _ = flown()
    return image_changes(f._replace(stamp_ns=f.stamp_ns - frames[0].stamp_ns) for f in frames)


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("card") / "FLIGHT.MP4", [frame.image for frame in flown()[0]], 10)


@pytest.mark.parametrize("name", WRITERS)
def test_a_log_is_read_back_and_places_the_video(name, tmp_path):
    samples = flown()[1]
    read = list(read_log(WRITERS[name](tmp_path / name, samples)))
    numbers = {
        RawImu: (lambda s: (*s.rate, *s.force), 0.01),
        Attitude: (lambda s: Rotation.from_quat(s.quat_xyzw).as_matrix(), 1e-5),
        Velocity: (lambda s: s.vector, 1e-4),
        Height: (lambda s: s.metres, 0.01),
        Fix: (lambda s: np.multiply(s.place, [1e5, 1e5, 1]), 0.01),
    }
    for kind, (values, within) in numbers.items():
        given, found = of(kind, samples), of(kind, read)
        np.testing.assert_allclose([s.t for s in found], [s.t - START_S + BOOT_S for s in given], atol=2e-3, rtol=0)
        np.testing.assert_allclose([*map(values, found)], [*map(values, given)], atol=within, rtol=0)
    match = synchronisation.match(*seen(), synchronisation.angles_of(read))
    assert abs(match.offset_s - VIDEO_START_S) < min(0.03, 4 * match.sigma_s)


@pytest.mark.parametrize(("column", "value"), [("Und", -47.0), ("AEl", 547.0)])
def test_ardupilot_s_altitude_is_put_over_the_ellipsoid(column, value, tmp_path):
    fixes = [Fix(START_S + t, Place(48.0, 11.0 + t / 1e4, 500.0)) for t in range(3)]
    log = write_dataflash(
        tmp_path / "a.BIN", [fixes[0], Record("GPA", "QBf", f"TimeUS,I,{column}", (0, value)), *fixes[1:]]
    )
    assert [fix.place[2] for fix in read_log(log)] == [547.0] * 3


def test_ardupilot_s_velocity_is_left_out_while_its_filter_has_none(tmp_path):
    rows = []
    for t, status in enumerate([0b1, 0b111, 0b111, 0b1000_0111]):
        rows += [Record("XKF4", "QBI", "TimeUS,C,SS", (0, status)), Velocity(START_S + t, (t, 0.0, 0.0))]
    assert [each.vector[0] for each in read_log(write_dataflash(tmp_path / "a.BIN", rows))] == [1, 2]


def parameter(name, value):
    return Record("PARM", "QNf", "TimeUS,Name,Value", (name.encode(), value))


def test_ardupilot_s_trim_is_applied_to_its_imu(tmp_path):
    rows = [parameter("AHRS_TRIM_Y", 0.1), *(RawImu(START_S + t, (0, 0, 0), (0, 0, 10)) for t in range(2))]
    x, _, z = next(read_log(write_dataflash(tmp_path / "a.BIN", rows))).force
    assert (x, z) == pytest.approx((-10 * np.sin(0.1), 10 * np.cos(0.1)))


def test_a_plane_s_attitude_is_its_filter_s_and_not_the_trimmed_one(tmp_path):
    north = Record("XKQ", "QBffff", "TimeUS,C,Q1,Q2,Q3,Q4", (0, 1, 0, 0, 0))
    rows = [parameter("PTCH_TRIM_DEG", 3), north, north, Attitude(START_S, (0, 0, 0, 1))]
    read = list(read_log(write_dataflash(tmp_path / "a.BIN", rows)))
    assert [each.quat_xyzw for each in read] == [pytest.approx((0, 0, 0.5**0.5, 0.5**0.5))] * 2


def test_a_camera_whose_clock_runs_fast_is_kept_in_step():
    stamps, changes = seen()
    match = synchronisation.match(stamps * 1.005, changes, synchronisation.angles_of(flown()[1]))
    ends = np.array([0, stamps.max()])
    assert match.offset_s + match.pace * 1.005 * ends - ends == pytest.approx(flown()[0][0].t, abs=0.02)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_log_of_another_flight_along_the_same_route_is_refused(seed):
    other = samples_of(flight_of(SCENARIO | {"seed": seed, "camera.rate_hz": 0.05}))
    with pytest.raises(InputError, match="not of the same flight"):
        synchronisation.match(*seen(), synchronisation.angles_of(other))


def stated_start(outcome):
    start, sigma_ms = map(float, re.search(r"starts at ([\d.]+) s.*within (\d+) ms", outcome.err).groups())
    return start, sigma_ms / 1e3


def test_a_video_and_a_log_run_with_no_settings(video, tmp_path):
    outcome = vio_nav("import", video, write_dataflash(tmp_path / "7.BIN", flown()[1]), "--out", tmp_path / "bag")
    start, sigma = stated_start(outcome)
    assert start == pytest.approx(VIDEO_START_S, abs=0.03) and sigma < 0.01
    assert Flight(tmp_path / "bag", Settings(), Notices()).camera.fx == pytest.approx(flown()[0][0].camera.fx, rel=0.1)
    result = run(tmp_path / "bag", tmp_path / "out", "--lose-gnss-at", 8)
    assert len(result.poses) == len(flown()[0]) and not result.summary["warnings"]
    assert result.summary["gnss_loss"]["worst_error_m"] < 2.0


def test_a_turned_camera_and_a_slow_telemetry_log(tmp_path):
    frames, samples = flown()
    slow = of(Attitude, samples)[::5] + of(RawImu, samples)[::20] + of((Height, Fix), samples)[::3]
    write_tlog(tmp_path / "flight.tlog", sorted(slow, key=lambda sample: sample.t))
    write_video(tmp_path / "flight.mkv", [np.rot90(frame.image) for frame in frames[:130]], 10, "libx265")
    start, sigma = stated_start(vio_nav("import", tmp_path, "--out", tmp_path / "bag"))
    flight = Flight(tmp_path / "bag", Settings(), Notices())
    assert flight.first_frame_t == pytest.approx(start, abs=1e-3) and abs(start - VIDEO_START_S) < 3 * sigma < 0.08
    assert flight.settings.mount_rpy_deg == pytest.approx((0, 0, -90), abs=6)
    read = list(flight.samples())
    assert not of((RawImu, Velocity), read) and len(of(Attitude, read)) > 130
    assert read[-1].t < VIDEO_START_S + 16


CAPTIONS = {
    "Mavic Pro": "HOME(8.1000,-47.1000) 2017.08.05 14:11:51\nGPS(8.2501,-47.1234,16) BAROMETER:41.5\nISO:100 Fnum:2.2",
    "Phantom 3": "HOME(8.1000,-47.1000) 2017.8.5 14:11:51\nGPS(8.2501,-47.1234,16) Hb:41.5 Hs:1.9\nISO:100 TV:60",
    "Mini": "F/2.8, SS 30, ISO 260, EV -1.7, GPS (8.2501, -47.1234, 17), D 221.21m, H 41.50m, H.S n/a, V.S n/a",
    "Matrice": "2022.06.21 16:06:17\nGPS(-47.1234,8.2501,0.0M) BAROMETER:41.5M",
    "Mavic 2": "<font>FrameCnt : 1\n[latitude : -47.123400] [longtitude : 8.250100] [altitude: 41.500000] </font>",
    "decimal commas": "[latitude: -47,1234] [longitude: 8,2501] [rel_alt: 41,500 abs_alt: 512,4]",
    "Mavic 3": "<font>FrameCnt: 1\n[latitude: -47.1234] [longitude: 8.2501] [rel_alt: 41.500 abs_alt: 512.4] </font>",
}


@pytest.mark.parametrize("layout", CAPTIONS)
def test_each_layout_of_subtitles(layout, tmp_path):
    read = read_subtitles(write_subtitles(tmp_path / "a.SRT", [(61.5, CAPTIONS[layout])]), 100)
    assert [(fix.t, *fix.place[:2]) for fix in read.fixes] == [(161.5, -47.1234, 8.2501)]
    assert read.heights == [Height(161.5, 41.5)] and not read.attitudes


def test_subtitles_with_dates_for_time_codes(tmp_path):
    blocks = [f"{n}\n2017.08.05 14:11:5{n},393,525\n[latitude : 47.1{n}] [longtitude : 8.25]\n" for n in (1, 3)]
    (tmp_path / "a.srt").write_text("\n".join(blocks))
    assert [(fix.t, fix.place[0]) for fix in read_subtitles(tmp_path / "a.srt", 0).fixes] == [(0, 47.11), (2, 47.13)]


@pytest.mark.parametrize(
    ("words", "focal_mm"),
    [("240]", 24), ("24.00]", 24), ("280] [dzoom_ratio: 20000, d", 56), ("24.00] [dzoom_ratio: 1.50]", 36)],
)
def test_the_focal_length_in_subtitles(words, focal_mm, tmp_path):
    path = write_subtitles(tmp_path / "a.SRT", [(0, f"[focal_len : {words} {CAPTIONS['Mavic 3']}")])
    assert read_subtitles(path, 0).focal_mm == focal_mm


def test_a_video_with_its_subtitles_beside_it_runs_with_no_settings(video, tmp_path):
    frames, samples = flown()
    captions = []
    for frame in frames:
        fix, height, attitude = (min(of(k, samples), key=lambda s: abs(s.t - frame.t)) for k in (Fix, Height, Attitude))
        text = "[focal_len: 23.80] [latitude: {:.6f}] [longitude: {:.6f}] ".format(*fix.place)
        text += "[gb_yaw: {2:.1f} gb_pitch: {1:.1f} gb_roll: {0:.1f}]".format(*gimbal_angles(attitude.quat_xyzw))
        captions.append((frame.t - frames[0].t, f"{text} [rel_alt: {height.metres - 300:.3f} abs_alt: 0]"))
    write_subtitles(video.with_suffix(".SRT"), captions)
    assert vio_nav("import", video, "--out", tmp_path / "bag").code == 0
    assert not of((RawImu, Velocity), Flight(tmp_path / "bag", Settings(), Notices()).samples())
    result = run(tmp_path / "bag", tmp_path / "out", "--lose-gnss-at", 10)
    assert (
        len(result.poses) == len(frames) and result.summary["gnss_loss"]["drift_percent"] < 8
    )  # 10 s teach little scale


def blank_video(folder, frames=60, name="a.mov"):
    return write_video(folder / name, [np.full((240, 320), 90, np.uint8)] * frames, 10)


def junk(path):
    path.write_bytes(np.random.default_rng(0).bytes(5000))
    return path


def level_captions(folder, seconds):
    text = "GPS (8.2501, 47.1{:03}, 17), H 41.5m, G.PRY (-90.0°, 0.0°, 10.0°)"
    return write_subtitles(folder / "a.srt", [(t, text.format(t)) for t in range(seconds)])


BAD = {
    "no such file": (lambda d: [d / "a.mp4"], "There is no"),
    "an empty folder": (lambda d: [d], "no photos and no video"),
    "no log": (lambda d: [blank_video(d)], "has no log"),
    "two videos": (lambda d: [blank_video(d), junk(d / "b.mp4"), junk(d / "a.ulg")], "several videos"),
    "no video": (lambda d: [junk(d / "a.mp4"), write_ulog(d / "a.ulg", flown()[1])], "cannot be read as a video"),
    "no ulog": (lambda d: [blank_video(d), junk(d / "a.ulg")], "cannot be read as a log"),
    "no dataflash": (lambda d: [blank_video(d), junk(d / "a.bin")], "not an ArduPilot log"),
    "no telemetry": (lambda d: [blank_video(d), junk(d / "a.tlog")], "gyro or the attitude"),
    "no subtitles": (lambda d: [blank_video(d), junk(d / "a.srt")], "no timed positions"),
    "another video's subtitles": (lambda d: [blank_video(d), level_captions(d, 90)], "not of the same flight"),
    "no texture": (lambda d: [blank_video(d), write_ulog(d / "a.ulg", flown()[1])], "textured ground"),
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_sources_are_refused_and_leave_nothing(fault, tmp_path):
    sources, cause = BAD[fault]
    assert_refused(vio_nav("import", *sources(tmp_path), "--out", tmp_path / "bag"), cause)
    assert not (tmp_path / "bag").exists()


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(name=st.sampled_from(sorted(WRITERS)), seed=st.integers(0, 2**32))
def test_any_damage_to_a_log_gives_samples_or_a_refusal(name, seed, tmp_path_factory):
    path = WRITERS[name](tmp_path_factory.getbasetemp() / name, flown()[1][:200])
    path.write_bytes(mutated(path.read_bytes(), np.random.default_rng(seed)))
    with capped():
        try:
            angles = synchronisation.angles_of(read_log(path))
            written = list(entries_of(read_log(path)))
        except InputError as error:
            assert "log" in str(error)
        else:
            assert np.isfinite(angles.angles).all() and all(0 <= entry.time_ns < 2**31 * 1e9 for entry in written)


def test_memory_does_not_grow_with_the_video_and_a_terminal_shows_progress(tmp_path):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    peaks, image = [], flown()[0][0].image
    for frames in (20, 100, 300):  # the first loads the libraries
        sources = write_video(tmp_path / "a.mp4", [image] * frames, 10), level_captions(tmp_path, frames // 10)
        tracemalloc.start()
        with redirect_stderr(Terminal()) as shown:
            assert main(["import", *map(str, sources), "--out", str(tmp_path / "bag")]) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 10 * image.size and "/300" in shown.getvalue()
