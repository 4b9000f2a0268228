"""Whether the camera and the INS tell of the same motion between two images."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.paper.three_frames import FEWEST_LANDMARKS
from vio_nav.vision.geometry import level
from vio_nav.vision.tracker import Tracks

LARGEST_TURN = math.radians(45)
LARGEST_COURSE_ERROR = math.radians(30)  # beyond what the INS's own uncertainty explains
LEAST_SHIFT = 0.04  # in heights above the ground


class SeenMotion(NamedTuple):
    turn: float  # of the ground between the levelled images, anticlockwise: zero if both headings are right
    travel: np.ndarray  # (2,) east and north, in heights above the ground
    climb: float  # in the same unit, which is the height of the first image


def seen_motion(tracks: Tracks, R_before: np.ndarray, R_now: np.ndarray) -> SeenMotion | None:
    """The similarity that best maps one image's level bearings on the other's."""
    bearings = level(np.array([tracks.before, tracks.now]), np.array([R_before, R_now]))
    points = bearings[..., 0] + 1j * bearings[..., 1]
    before, now = points[:, np.isfinite(points.sum(axis=0))]
    if len(before) < FEWEST_LANDMARKS:
        return None
    centre_before, centre_now = before.mean(), now.mean()
    gain = np.vdot(now - centre_now, before - centre_before) / (np.vdot(now - centre_now, now - centre_now) + 1e-12)
    travel = centre_before - gain * centre_now
    return SeenMotion(-float(np.angle(gain)), np.array([travel.real, travel.imag]), float(abs(gain)) - 1)


def course_error(seen: np.ndarray, expected: np.ndarray) -> float:
    """The angle from the expected direction of travel to the seen one, anticlockwise."""
    return math.atan2(expected[0] * seen[1] - expected[1] * seen[0], expected[0] * seen[0] + expected[1] * seen[1])


def seen_depth(seen: SeenMotion, baseline: np.ndarray, covariance: np.ndarray, tilt_sigma: float) -> float | None:
    """The height above the ground at the second image, if both the camera and the INS have moved enough to tell."""
    shift = np.append(seen.travel, seen.climb)
    size = math.hypot(*shift.tolist())
    if size < max(LEAST_SHIFT / 2, tilt_sigma):
        return None
    weights = np.linalg.solve(covariance + baseline.dot(baseline) * (tilt_sigma / size) ** 2 * np.eye(3), shift)
    strength = float(weights.dot(shift))
    depth = float(weights.dot(baseline)) / strength
    return depth * (1 + seen.climb) if depth * math.sqrt(strength) > 1.5 else None


def furthest_depth(seen: SeenMotion, baseline: np.ndarray, covariance: np.ndarray, tilt_sigma: float) -> float:
    """The most that it can be, even if the INS cannot tell its move from none."""
    size = math.hypot(*seen.travel.tolist(), seen.climb) - 3 * tilt_sigma
    return (math.hypot(*baseline.tolist()) + 2 * math.sqrt(np.trace(covariance))) / size if size > 0 else math.inf


class Verdict(NamedTuple):
    agrees: bool | None  # None where there was too little motion to tell
    complaint: str = ""


def judge(seen: SeenMotion, baseline: np.ndarray, covariance: np.ndarray, tilt_sigma: float) -> Verdict:
    """`baseline` and `covariance` are the INS's travel between the images; `tilt_sigma` is of the change in tilt."""
    if abs(seen.turn) > LARGEST_TURN:
        return Verdict(False, "The INS heading and the camera disagree about a turn.")
    shift, length = math.hypot(*seen.travel), math.hypot(*baseline[:2])
    leeway = 3 * math.sqrt(covariance[0, 0] + covariance[1, 1]) / max(length, 1e-9) + 3 * tilt_sigma / max(shift, 1e-9)
    error = abs(course_error(seen.travel, baseline))
    if shift < LEAST_SHIFT or leeway > (3 if error < LARGEST_COURSE_ERROR else 1):
        return Verdict(None)
    if error > LARGEST_COURSE_ERROR + math.asin(min(leeway, 1)):
        degrees = math.degrees(error)
        return Verdict(False, f"By the INS heading, the camera sees travel {degrees:.0f} degrees off the INS velocity.")
    return Verdict(True)
