"""The paper's one-hour simulation, through the product's own three-frame problem and solver."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from vio_nav.core import rotations
from vio_nav.estimation.paper.uncorrected import KeyframeChain
from vio_nav.estimation.state import CameraPose
from vio_nav.simulation import schuler
from vio_nav.vision.tracker import Tracks

# Stated by the paper.
HEIGHT_M, SPEED_MPS, LANDMARKS = 1200.0, 235.0, 5
SIGHT_ERROR, ATTITUDE_BOUNDS = np.radians(0.2), np.radians([0.06, 0.06, 0.4])
ALTIMETER_NOISE_M, ALTIMETER_SLOPE = 1.0, 1e-4
# Left open by it.
FRAME_INTERVAL_S, HALF_VIEW, RELIEF_M = 1.0, np.radians(30), 100.0
HEADING_BIAS = np.radians(0.3)

ASSUMPTIONS = {
    "frame_rate": "One frame a second, and each is a keyframe.",
    "field_of_view": "60 degrees, square, straight down.",
    "landmarks": "Five for each three frames, spread evenly over the ground that all three see.",
    "relief": "Each landmark lies within 100 m of the mean ground, evenly distributed.",
    "line_of_sight_error": "Evenly distributed within 0.2 degrees on each axis, new for each sighting.",
    "altimeter": "1 m of white noise, plus a slope drawn once, evenly within 1e-4 of the distance flown.",
    "ins": "Schuler error dynamics on an eastward course, with perfect instruments. Its first tilt and heading errors "
    "are normal, with the stated bounds as two sigma and cut off there. That reading was chosen because it gives "
    "about the paper's 9 km.",
    "attitude_error_in_the_headline": "Evenly distributed within the stated bounds, and new for each frame.",
    "distance_error_in_the_headline": "That INS's own error for each second, but with a random sign.",
    "earth": "The method works on a plane; only the INS model knows that the Earth is round.",
}
CASES = {
    "zero_mean": "Errors that average out, as the paper's figure needs",
    "heading_bias": "The same, with a constant heading bias of 0.3 degrees",
    "along_track_drift": "Zero-mean attitude errors, with the distances of the drifting INS",
    "same_ins": "Attitude and distances both from the drifting INS",
}


class Errors(NamedTuple):
    """Horizontal position error at each frame."""

    t: np.ndarray
    ins: np.ndarray
    by_case: dict[str, np.ndarray]


def fly(seed: int, duration_s: float) -> Errors:
    rng = np.random.default_rng(seed)
    t = np.arange(0, duration_s + FRAME_INTERVAL_S / 2, FRAME_INTERVAL_S)
    truth = np.outer(t, [SPEED_MPS, 0, 0]) + np.array([0, 0, HEIGHT_M])
    draws = rng.standard_normal(64)
    ins = schuler.propagate(ATTITUDE_BOUNDS * draws[np.abs(draws) < 2][:3] / 2, SPEED_MPS, FRAME_INTERVAL_S, len(t))
    slope = rng.uniform(-ALTIMETER_SLOPE, ALTIMETER_SLOPE)
    height_error = rng.normal(0, ALTIMETER_NOISE_M, len(t)) + slope * truth[:, 0]
    white = rng.uniform(-1, 1, (len(t), 3)) * ATTITUDE_BOUNDS
    shuffled = np.cumsum(np.diff(ins.position, axis=0, prepend=0) * rng.choice([-1, 1], (len(t), 1)), axis=0)
    inputs = {
        "zero_mean": (white, shuffled),
        "heading_bias": (white + np.array([0, 0, HEADING_BIAS]), shuffled),
        "along_track_drift": (white, ins.position),
        "same_ins": (ins.attitude, ins.position),
    }
    links = _links(truth, rng)
    by_case = {}
    for case, (attitude_error, position_error) in inputs.items():
        R_wc = Rotation.from_rotvec(attitude_error).as_matrix() @ rotations.BODY_FROM_DOWNWARD_CAMERA
        solved = _navigate(links, truth + np.column_stack([position_error, height_error]), R_wc)
        by_case[case] = np.linalg.norm(solved - truth[:, :2], axis=1)
    return Errors(t, np.linalg.norm(ins.position, axis=1), by_case)


def _links(truth: np.ndarray, rng: np.random.Generator) -> list[Tracks]:
    """Make each frame's tracks from the one before. Group k of the landmarks is seen in frames k - 1, k and k + 1."""
    reach = (HEIGHT_M - RELIEF_M) * np.tan(HALF_VIEW)
    extent = np.array([reach - SPEED_MPS * FRAME_INTERVAL_S, reach, RELIEF_M])
    below = rng.uniform(-1, 1, (len(truth), 1, LANDMARKS, 3)) * extent - np.array([0, 0, HEIGHT_M])
    cameras = np.outer([-1, 0, 1], [SPEED_MPS * FRAME_INTERVAL_S, 0, 0])[:, None]
    rays = (below - cameras) @ rotations.BODY_FROM_DOWNWARD_CAMERA  # (group, frame, landmark, 3)
    angles = np.arctan(rays[..., :2] / rays[..., 2:])
    seen = np.tan(angles + rng.uniform(-SIGHT_ERROR, SIGHT_ERROR, angles.shape))
    return [Tracks()] + [
        Tracks(
            np.arange(LANDMARKS * k, LANDMARKS * (k + 2)),
            np.concatenate([seen[k, 1], seen[k + 1, 0]]),
            np.concatenate([seen[k, 2], seen[k + 1, 1]]),
        )
        for k in range(len(truth) - 1)
    ]


def _navigate(links: list[Tracks], by_ins: np.ndarray, R_wc: np.ndarray) -> np.ndarray:
    chain, correction, positions = KeyframeChain(), np.zeros(3), []
    for tracks, position, attitude in zip(links, by_ins, R_wc, strict=True):
        camera = CameraPose(position, attitude)
        solved, _ = chain.locate(tracks, camera)
        if solved is not None:
            correction[:2] = solved - position[:2]
        positions.append(position + correction)
        chain.add_keyframe(tracks, camera, positions[-1])
    return np.array(positions)[:, :2]
