"""Finds which frames and camera mount make the motion that the camera sees agree with the INS's."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.rotations import ENU_FROM_NED, FLU_FROM_FRD
from vio_nav.core.settings import Settings
from vio_nav.estimation.method import Mount
from vio_nav.estimation.raw_tracking import TrackedFrame
from vio_nav.estimation.window import agreement

ENOUGH_LEGS, ENOUGH_AIDED_LEGS, MOST_FRAMES = 60, 8, 6000
SHORTEST_LEG_M, SLOWEST_MPS, NO_TRAVEL_M = 0.5, 0.5, 0.001
HEADING_ALLOWANCE = math.radians(8)  # a steady error of this size is the compass's, and tells nothing of the settings

Leg = tuple[TrackedFrame, TrackedFrame]  # two linked keyframes


class Stretch(NamedTuple):
    legs: list[Leg]  # in which the aircraft clearly moved
    features: list[int]  # of each frame
    matched: int  # frames
    unfelt: int  # moves that the camera saw while the INS velocity was zero


class Reading(NamedTuple):
    """One choice of frames and mount, and how well the data fit it."""

    changes: dict[str, object]  # to the settings
    errors: np.ndarray  # of each leg, in radians
    course_offset: float  # the typical angle from the INS's direction of travel to the camera's

    @property
    def cost(self) -> float:
        return float(self.errors.mean())


def first_stretch(frames: Iterable[TrackedFrame]) -> Stretch:
    legs: list[Leg] = []
    features, matched, unfelt, key = [], 0, 0, None
    for frame in itertools.islice(frames, MOST_FRAMES):
        features.append(len(frame.tracks.detected))
        matched += frame.tracks.linked
        if (
            key
            and frame.tracks.is_keyframe
            and frame.tracks.linked
            and {"attitude", "velocity"}.isdisjoint(_absent(frame))
        ):
            length, seconds = math.hypot(*(frame.travelled - key.travelled)[:2]), frame.motion.t - key.motion.t
            doubt_mps = 4 * math.sqrt(frame.motion.velocity_variance or 0.0)
            if length > max(SHORTEST_LEG_M, max(SLOWEST_MPS, doubt_mps) * seconds):
                legs.append((key, frame))
            elif length < NO_TRAVEL_M:
                seen = agreement.seen_motion(frame.tracks, key.camera.R_wc, frame.camera.R_wc)
                unfelt += seen is not None and math.hypot(*seen.travel[:2]) > 2 * agreement.LEAST_SHIFT
        key = frame if frame.tracks.is_keyframe else key
        if len(legs) >= (ENOUGH_AIDED_LEGS if frame.motion.aided is False else ENOUGH_LEGS):  # unaided, it drifts
            break
    return Stretch(legs, features, matched, unfelt)


def _absent(frame: TrackedFrame) -> set[str]:
    return set(frame.motion.stale) - ({"velocity"} if frame.motion.velocity_is_zero else set())


def readings(legs: list[Leg], settings: Settings, given: str, fitted: np.ndarray | None) -> list[Reading]:
    """Score every choice of frames and mount, the settings' own first. The velocity was read in the frame `given`.

    `fitted` is the mount that the rocking suggests.
    """
    R_bc = Mount.of(settings).R_bc
    velocity_frames = sorted(("enu", "ned", "flu", "frd", "end"), key=lambda frame: frame != given)
    quarters = quarter_turns(R_bc)
    choices = list(itertools.product((False, True), [R_bc, *quarters[1:]]))
    if fitted is not None and all(
        np.linalg.norm(rotations.log(fitted @ each.T)) > HEADING_ALLOWANCE for each in quarters
    ):
        choices.append((False, fitted))
    found = []
    for swapped, mount in choices:
        attitudes = [[_attitude(frame, R_bc, swapped) for frame in leg] for leg in legs]
        seen = [
            agreement.seen_motion(now.tracks, R_before @ mount, R_now @ mount)
            for (_, now), (R_before, R_now) in zip(legs, attitudes, strict=True)
        ]
        for frame in velocity_frames:
            changes: dict[str, object] = {}
            if swapped:
                changes["ins.attitude_frame"] = other_attitude_frame(settings)
            if frame != given:
                changes["ins.velocity_frame"] = frame
            if mount is not R_bc:
                changes["camera.mount_rpy_deg"] = mount_rpy_deg(mount)
            travels = [
                _to_world(frame, (R[0] + R[1]) / 2) @ _as_sent(leg, given, R_bc)
                for leg, R in zip(legs, attitudes, strict=True)
            ]
            found.append(Reading(changes, *_errors(legs, seen, travels)))
    return found


def quarter_turns(R_bc: np.ndarray) -> list[np.ndarray]:
    return [R_bc @ rotations.exp(np.array([0, 0, turns * math.pi / 2])) for turns in range(4)]


def other_attitude_frame(settings: Settings) -> str:
    return "ned" if settings.attitude_frame == "enu" else "enu"


def mount_rpy_deg(R_bc: np.ndarray) -> list[float]:
    angles = np.degrees(rotations.rpy_from_matrix(R_bc @ rotations.BODY_FROM_DOWNWARD_CAMERA.T)).round(1)
    return (np.where(angles == -180, 180, angles) + 0.0).tolist()


def _attitude(frame: TrackedFrame, R_bc: np.ndarray, swapped: bool) -> np.ndarray:
    R_wb = frame.camera.R_wc @ R_bc.T
    return ENU_FROM_NED @ R_wb @ FLU_FROM_FRD if swapped else R_wb


def _to_world(frame: str, R_wb: np.ndarray) -> np.ndarray:
    return {
        "enu": np.eye(3),
        "ned": ENU_FROM_NED,
        "flu": R_wb,
        "frd": R_wb @ FLU_FROM_FRD,
        "end": np.diag([1.0, 1, -1]),
    }[frame]


def _as_sent(leg: Leg, frame: str, R_bc: np.ndarray) -> np.ndarray:
    """Give the leg's travel in the axes of the velocity messages."""
    before, now = leg
    return _to_world(frame, (before.camera.R_wc + now.camera.R_wc) @ R_bc.T / 2).T @ (now.travelled - before.travelled)


def _errors(
    legs: list[Leg], seen: list[agreement.SeenMotion | None], travels: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """Give each leg's angle between the camera's motion and the INS's, and their typical offset in course.

    On a straight line a turned mount looks like swapped axes. The aircraft's rocking and climbs tell them apart.
    """
    courses, others = np.full(len(legs), math.pi), np.zeros(len(legs))
    for i, ((before, now), motion, travel) in enumerate(zip(legs, seen, travels, strict=True)):
        if motion:
            climb_miss = travel[2] - (now.motion.height - before.motion.height)
            courses[i] = agreement.course_error(motion.travel, travel)
            others[i] = abs(motion.turn) + math.atan2(abs(climb_miss), math.hypot(*travel[:2])) / 2
    offset = float(np.angle(np.exp(1j * courses).sum()))
    return np.abs(courses - np.clip(offset, -HEADING_ALLOWANCE, HEADING_ALLOWANCE)) + others, offset
