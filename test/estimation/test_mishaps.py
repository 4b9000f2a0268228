"""Faults of time, of frames and of the lens: each gives the right result, or is named."""

import cv2
import mishaps
import numpy as np
import pytest
from mishaps import assert_right, run_on
from small_flight import IMAGE, IMU, INFO, PRESSURE, VELOCITY, changed


@pytest.mark.parametrize("late_s", [0.9, -0.6])
def test_a_time_offset_is_found_either_way(late_s, tmp_path):
    scored = run_on(tmp_path, mishaps.shifted((IMAGE, INFO), late_s))
    assert scored.worst_m < 1.2 and scored.is_honest and scored.warnings.keys() == {"time_offset"}
    assert set(scored.states[-80:]) == {"tracking"}
    assert ("before" if late_s > 0 else "after") in scored.warnings["time_offset"]


@pytest.mark.parametrize("step_s", [0.7, -2.0])
def test_a_step_of_the_inertial_stamps_is_named_and_taken_out(step_s, tmp_path):
    scored = run_on(tmp_path, mishaps.shifted((IMU, VELOCITY, PRESSURE), step_s, since_s=9))
    assert_right(scored, "clock_step")
    assert f"{step_s:+.2f} s" in scored.warnings["clock_step"]


def test_a_small_step_is_named_and_recovered_from(tmp_path):
    scored = run_on(tmp_path, mishaps.shifted((IMU, VELOCITY, PRESSURE), 0.25, since_s=9))
    assert "clock_step" in scored.warnings and scored.worst_m < 4 and set(scored.states[-10:]) == {"tracking"}


@pytest.mark.parametrize(("buffers", "noise"), [(1, 0), (9, 0), (3, 1.5)], ids=["frozen", "cycling", "encoded anew"])
def test_repeated_frames_count_as_blind(buffers, noise, tmp_path):
    def paint(image, t):
        return np.clip(image + rng.normal(0, noise, image.shape), 0, 255).astype(np.uint8)

    recorded, rng = mishaps.stale_buffers(buffers, 8, 13), np.random.default_rng(0)
    scored = run_on(tmp_path, mishaps.repainted(paint, recorded) if noise else recorded)
    assert_right(scored, "frozen_camera")
    assert set(scored.states[60:100]) == {"dead_reckoning"}


def test_one_odd_frame_is_no_reason_to_distrust_the_run(tmp_path):
    scored = run_on(tmp_path, mishaps.repainted(lambda image, t: image[::-1, ::-1] if t == 10.5 else image))
    assert scored.worst_m < 1.2 and scored.is_honest and scored.verdict.startswith("Vision held")


def test_a_calibration_from_before_a_change_of_resolution_is_scaled(tmp_path):
    def resize(info):
        info.width, info.height = 320, 180

    cropped = mishaps.repainted(lambda image, t: cv2.resize(image[36:252], (320, 180), interpolation=cv2.INTER_AREA))
    assert_right(run_on(tmp_path, changed(INFO, resize, among=cropped)), "stale_calibration")


def test_a_fisheye_labelled_plumb_bob_is_doubted_and_does_no_harm(tmp_path):
    """Its edges move against its middle, so it may be taken for a moving scene."""
    scored = run_on(tmp_path, mishaps.mislabelled_fisheye())
    assert scored.warnings.keys() & {"lens", "moving_scene"} and scored.is_honest and scored.worst_m < 1.2


def test_an_orientation_stuck_at_identity_is_named_and_ignored(tmp_path):
    scored = run_on(tmp_path, mishaps.stuck_orientation(mishaps.entries()), {"start.heading_deg": 60})
    assert_right(scored, "stuck_orientation", within_m=2)
