"""Whether the camera and the INS tell of the same motion between two images."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.paper.three_frames import FEWEST_LANDMARKS
from vio_nav.vision.geometry import facing, level
from vio_nav.vision.tracker import Tracks

LARGEST_TURN = math.radians(45)
LARGEST_COURSE_ERROR = math.radians(30)  # beyond what the INS's own uncertainty explains
LEAST_SHIFT = 0.04  # in heights above the ground


class SeenMotion(NamedTuple):
    turn: float  # of the scene about the camera's axis, beyond the attitudes' own: zero if both are right
    travel: np.ndarray  # (3,) in the world, in depths of the scene


def seen_motion(tracks: Tracks, R_before: np.ndarray, R_now: np.ndarray) -> SeenMotion | None:
    """Estimate the motion between two images, for a camera that looks anywhere: the scene is taken to face it."""
    turned = facing(R_before)
    seen = over_level_ground(tracks, turned.dot(R_before), turned.dot(R_now))
    return seen and seen._replace(travel=seen.travel.dot(turned))


def over_level_ground(tracks: Tracks, R_before: np.ndarray, R_now: np.ndarray) -> SeenMotion | None:
    """Estimate the same by the similarity that best maps one image's level bearings on the other's."""
    bearings = level(np.array([tracks.before, tracks.now]), np.array([R_before, R_now]))
    points = bearings[..., 0] + 1j * bearings[..., 1]
    before, now = points[:, np.isfinite(points.sum(axis=0))]
    if len(before) < FEWEST_LANDMARKS:
        return None
    centre_before, centre_now = before.mean(), now.mean()
    gain = np.vdot(now - centre_now, before - centre_before) / (np.vdot(now - centre_now, now - centre_now) + 1e-12)
    across = centre_before - gain * centre_now
    return SeenMotion(-float(np.angle(gain)), np.array([across.real, across.imag, abs(gain) - 1]))


def course_error(seen: np.ndarray, expected: np.ndarray) -> float:
    """Return the angle from the expected direction of travel to the seen one, anticlockwise."""
    return math.atan2(expected[0] * seen[1] - expected[1] * seen[0], expected[0] * seen[0] + expected[1] * seen[1])


class Verdict(NamedTuple):
    agrees: bool | None  # None where there was too little motion to tell
    complaint: str = ""


def judge(seen: SeenMotion, baseline: np.ndarray, covariance: np.ndarray, tilt_sigma: float) -> Verdict:
    """Compare the camera's turn and course with the INS's.

    `baseline` and `covariance` are the INS's travel between the images; `tilt_sigma` is of the change in tilt.
    """
    if abs(seen.turn) > LARGEST_TURN:
        return Verdict(False, "The INS heading and the camera disagree about a turn.")
    shift, length = math.hypot(*seen.travel[:2]), math.hypot(*baseline[:2])
    leeway = 3 * math.sqrt(covariance[0, 0] + covariance[1, 1]) / max(length, 1e-9) + 3 * tilt_sigma / max(shift, 1e-9)
    error = abs(course_error(seen.travel, baseline))
    if shift < LEAST_SHIFT or leeway > (3 if error < LARGEST_COURSE_ERROR else 1):
        return Verdict(None)
    if error > LARGEST_COURSE_ERROR + math.asin(min(leeway, 1)):
        degrees = math.degrees(error)
        return Verdict(False, f"By the INS heading, the camera sees travel {degrees:.0f} degrees off the INS velocity.")
    return Verdict(True)
