"""Camera-IMU time and rotation calibration, from the rotation that both the gyro and the images show.

Travel moves the image too, but smoothly. So what is compared is the change of the turn from one frame to the next.
"""

import math
from collections import deque

import cv2
import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.vision.tracker import Tracks

REACH_S, STEP_S = 1.1, 0.02  # of the offsets tried, about the configured one
LONGEST_FRAME_S = 0.35
NOISE = 0.002  # rad, of such a change as ORB's matches give it
MEMORY_S, LONG_MEMORY_S = 4.0, 30.0
CONVINCING, RIVAL_S = 12.0, 0.15  # a log-likelihood ratio; offsets closer than this are one minimum
CAPTURED_S = 0.13  # the smoother finds less by itself
ENOUGH_EXCITATION = 150 * NOISE**2  # summed squares
LOOK_INTERVAL_S = 1.0  # for the mount
STEADIED, FOLLOWS, ASKEW = 0.25, 0.75, math.radians(20)


class ImageTurns:
    def __init__(self) -> None:
        self._view: tuple[float, np.ndarray] | None = None  # the last frame's stamp, and the map from its keyframe
        self._turn: tuple[float, np.ndarray] | None = None  # the stamp before that, and the turn since

    def change(self, t: float, tracks: Tracks) -> tuple[np.ndarray, np.ndarray] | None:
        """The last three stamps, and by how much the turn to this frame differs from the one before."""
        view, before, self._view, self._turn = self._view, self._turn, None, None
        if tracks.matches and tracks.linked:
            self._view = t, tracks.matches.homography
            if view and t - view[0] < LONGEST_FRAME_S:
                step = tracks.matches.homography.dot(cv2.invert(view[1])[1])
                (_, b, x), (d, _, y), _ = (step / step[2, 2]).tolist()
                self._turn = view[0], np.array([y, -x, (b - d) / 2])
        if tracks.is_keyframe:
            self._view = t, np.eye(3)
        if not (before and self._turn):
            return None
        (t0, first), (t1, second) = before, self._turn
        return np.array([t0, t1, t]), second - first * ((t - t1) / (t1 - t0))


class CameraImuCalibration:
    def __init__(self, R_bc: np.ndarray, given_s: float, notices: Notices) -> None:
        self._R_bc, self._notices = R_bc, notices
        self._offsets = given_s + np.arange(-REACH_S, REACH_S + STEP_S / 2, STEP_S)
        self._costs, self._cost_at_rest = np.zeros(len(self._offsets)), 0.0
        self._times, self._angles = np.zeros(0), np.zeros((0, 3))  # the integral of the body's rate
        self._R_wb = np.eye(3)
        self._turns = ImageTurns()
        self._waiting: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=200)
        self._moments = np.zeros((6, 6))  # of the image's changes and the gyro's
        self._is_named, self._looked_t = False, -math.inf

    def add_motion(self, motion: Motion) -> None:
        last = self._angles[-1] if len(self._angles) else np.zeros(3)
        if motion.imu is not None and motion.dt:
            dt = motion.imu.dt
            times, angles = motion.t - motion.dt + dt.cumsum(), last + (motion.imu.rates * dt[:, None]).cumsum(axis=0)
        else:
            times, angles = np.array([motion.t]), last + rotations.log(self._R_wb.T.dot(motion.R_wb))[None]
        first = int(self._times.searchsorted(motion.t - 4 * REACH_S - 2))
        self._times, self._angles = (
            np.concatenate([self._times[first:], times]),
            np.concatenate([self._angles[first:], angles]),
        )
        self._R_wb = motion.R_wb

    def add_tracks(self, t: float, tracks: Tracks) -> None:
        if change := self._turns.change(t, tracks):
            self._waiting.append((change[0], self._R_bc.dot(change[1])))

    def better_offset(self, offset_s: float) -> float | None:
        """One that fits far better than the present `offset_s`, if there is one."""
        if not (self._waiting and self._waiting[0][0][2] + self._offsets[-1] <= self._times[-1]):
            return None
        present = int(np.abs(self._offsets - offset_s).argmin())
        while self._waiting and self._waiting[0][0][2] + self._offsets[-1] <= self._times[-1]:
            self._compare(*self._waiting.popleft(), present)
        best, costs = int(self._costs.argmin()), self._costs
        if (
            abs(self._offsets[best] - offset_s) > CAPTURED_S
            and min(costs[present], self._cost_at_rest) > costs[best] + CONVINCING
        ):
            rivals = costs[np.abs(self._offsets - self._offsets[best]) > RIVAL_S]
            if rivals.min() > costs[best] + CONVINCING / 2:
                self._moments[:] = 0
                return float(self._offsets[best])
        if self._times[-1] < self._looked_t + LOOK_INTERVAL_S:
            return None
        self._looked_t = self._times[-1]
        if not self._is_named and np.trace(self._moments[3:, 3:]) > ENOUGH_EXCITATION:
            self._name_the_mount()
        return None

    def confirms_offset(self, offset_s: float) -> bool:
        best = int(self._costs.argmin())
        return bool(
            abs(self._offsets[best] - offset_s) <= CAPTURED_S and self._cost_at_rest > self._costs[best] + CONVINCING
        )

    def _compare(self, stamps: np.ndarray, seen: np.ndarray, present: int) -> None:
        at = stamps[:, None] + self._offsets
        before, middle, after = np.array([np.interp(at, self._times, axis) for axis in self._angles.T]).transpose(
            1, 0, 2
        )
        earlier_s, later_s = (stamps[1:] - stamps[:-1]).tolist()
        felt = after - middle - (middle - before) * (later_s / earlier_s)
        keep = math.exp(-later_s / MEMORY_S)
        self._costs = keep * self._costs + 2 * np.log1p(((felt - seen[:, None]) ** 2).sum(axis=0) / NOISE**2)
        self._cost_at_rest = keep * self._cost_at_rest + 2 * math.log1p(seen.dot(seen) / NOISE**2)
        both = np.concatenate([seen, felt[:, present]])
        both /= max(1.0, math.sqrt(both.dot(both)) / (3 * NOISE))  # so that no one jolt decides
        self._moments = math.exp(-later_s / LONG_MEMORY_S) * self._moments + np.outer(both, both)

    def _name_the_mount(self) -> None:
        seen, felt, cross = np.trace(self._moments[:3, :3]), np.trace(self._moments[3:, 3:]), self._moments[3:, :3]
        U, strengths, V = np.linalg.svd(cross)
        sign = np.array([1, 1, np.linalg.det(U.dot(V))])
        turn = (U * sign).dot(V)
        tilt_seen, tilt_felt = np.trace(self._moments[:2, :2]), np.trace(self._moments[3:5, 3:5])  # most follow the yaw
        is_unrelated = np.linalg.norm(cross[:2, :2]) < STEADIED / 2 * tilt_felt
        if tilt_felt > ENOUGH_EXCITATION / 2 and tilt_seen < STEADIED * tilt_felt and is_unrelated:
            self._is_named = True
            self._notices.add(
                "gimbal",
                "The aircraft rocks and the image does not: the camera is on a gimbal, and the attitude is the "
                "airframe's.",
                "Give the gimbal's attitude as the IMU's, or lock the gimbal.",
            )
        elif strengths.dot(sign) > FOLLOWS * math.sqrt(seen * felt) and strengths[1] > ENOUGH_EXCITATION / 8:
            degrees = math.degrees(np.linalg.norm(rotations.log(turn)))
            if degrees > math.degrees(ASKEW):
                self._is_named = True
                self._notices.add(
                    "mount",
                    f"The image rocks about other axes than the aircraft: the camera's mount is {degrees:.0f} "
                    "degrees off "
                    "its setting, or the attitude is in another frame.",
                    "`vio-nav check` finds the settings.",
                )

    def fitted_mount(self) -> np.ndarray | None:
        """R_bc as the gyro and the images show it."""
        U, strengths, V = np.linalg.svd(self._moments[3:, :3])
        return (
            (U * [1, 1, np.linalg.det(U.dot(V))]).dot(V).dot(self._R_bc)
            if strengths[1] > ENOUGH_EXCITATION / 30
            else None
        )
