"""A gimbal's tilt is found from the images and the fixes."""

import numpy as np
import pytest
from commands import run, vio_nav
from field_files import write_subtitles, write_video
from flying import START_S, flight_of, samples_of
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Fix, Frame, Height
from vio_nav.recording.importing.heading import assumed_attitudes

SCENARIO = {"legs": [[14, 9, 0, 0], [14, 9, 70, 0.5]], "camera.rate_hz": 3, "gnss.rate_hz": 5, "ins.outage_s": 99}


def filmed(tilt_deg):
    """By a gimbal that follows the heading, and whose tilt is a function of time."""
    flight = flight_of(SCENARIO)
    airframe = flight.path.attitude

    def gimbal(t):
        yaw = airframe(t).as_euler("xyz")[..., 2]
        return Rotation.from_euler("xyz", np.stack([0 * yaw, 0 * yaw - np.radians(tilt_deg(t)), yaw], axis=-1))

    flight.path.attitude = gimbal
    samples = samples_of(flight)
    return gimbal, [[sample for sample in samples if isinstance(sample, kind)] for kind in (Frame, Fix, Height)]


@pytest.mark.parametrize(
    ("tilt_deg", "words"),
    [(lambda t: 0, "looks straight down"), (lambda t: np.interp(t, [8, 11], [15, 40]), " to ")],
    ids=["down", "tilted in flight"],
)
def test_the_attitude_of_the_gimbal_is_found(tilt_deg, words):
    (gimbal, samples), notices = filmed(tilt_deg), Notices()
    found = assumed_attitudes(*samples, notices)
    true = gimbal(np.array([each.t - START_S for each in found]))
    errors = (Rotation.from_quat([each.quat_xyzw for each in found]) * true.inv()).magnitude()
    assert np.degrees(errors).max() < 4 and words in notices.by_kind["assumed_attitude"].cause


def test_an_oblique_video_with_no_angles_in_its_captions_runs(tmp_path):
    frames, fixes, heights = filmed(lambda t: 40)[1]
    captions = []
    for frame in frames:
        fix, height = (min(each, key=lambda sample: abs(sample.t - frame.t)) for each in (fixes, heights))
        text = "[focal_len: 23.80] [latitude: {:.6f}] [longitude: {:.6f}]".format(*fix.place)
        captions.append((frame.t - frames[0].t, f"{text} [rel_alt: {height.metres - 300:.3f} abs_alt: 0]"))
    write_subtitles(tmp_path / "a.SRT", captions)
    video = write_video(tmp_path / "a.MP4", [frame.image for frame in frames], 3)
    assert "degrees forward" in vio_nav("import", video, "--out", tmp_path / "bag").err
    assert run(tmp_path / "bag", tmp_path / "out", "--lose-gnss-at", 14).summary["gnss_loss"]["drift_percent"] < 6
