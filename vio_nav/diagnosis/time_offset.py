"""Estimates the time offset between the camera and the IMU, from the rotation that the gyro and the images show.

Travel moves the image too, but smoothly. So what is compared is the change of the turn from one frame to the next.
"""

import math
from collections import deque

import numpy as np

from vio_nav.core import rotations
from vio_nav.diagnosis.turns import Step
from vio_nav.synchronisation.alignment import Motion

REACH_S, STEP_S = 1.1, 0.02  # of the offsets tried, about the configured one
LONGEST_FRAME_S = 0.35
NOISE = 0.002  # rad, of such a change as ORB's matches give it
MEMORY_S = 4.0
CONVINCING, RIVAL_S = 12.0, 0.15  # a log-likelihood ratio; offsets closer than this are one minimum
CAPTURED_S = 0.13  # the smoother finds less by itself


class OffsetSearch:
    def __init__(self, R_bc: np.ndarray, given_s: float) -> None:
        self._R_bc = R_bc
        self._offsets = given_s + np.arange(-REACH_S, REACH_S + STEP_S / 2, STEP_S)
        self._costs, self._cost_at_rest = np.zeros(len(self._offsets)), 0.0
        self._times, self._angles = np.zeros(0), np.zeros((0, 3))  # the integral of the body's rate
        self._R_wb = np.eye(3)
        self._step: Step | None = None
        self._waiting: deque[tuple[float, ...]] = deque(maxlen=200)  # three stamps, and the change that was seen

    def add_motions(self, motions: list[Motion]) -> None:
        times, turns = [], []
        for motion in motions:
            if motion.imu is not None and motion.dt:
                times.append(motion.t - motion.dt + motion.imu.dt.cumsum())
                turns.append(motion.imu.rates * motion.imu.dt[:, None])
            else:
                times.append(np.array([motion.t]))
                turns.append(rotations.log(self._R_wb.T.dot(motion.R_wb))[None])
            self._R_wb = motion.R_wb
        first = int(self._times.searchsorted(motions[0].t - 4 * REACH_S - 2))
        angles = np.concatenate(turns).cumsum(axis=0) + (self._angles[-1] if len(self._angles) else 0.0)
        self._times = np.concatenate([self._times[first:], *times])
        self._angles = np.concatenate([self._angles[first:], angles])

    def add_step(self, step: Step | None) -> None:
        step = step if step and step.t - step.start_t < LONGEST_FRAME_S else None
        first, self._step = self._step, step
        if first and step:
            change = step.turn - first.turn * ((step.t - step.start_t) / (first.t - first.start_t))
            self._waiting.append((first.start_t, first.t, step.t, *change.tolist()))

    def better_offset(self, offset_s: float) -> float | None:
        """Return an offset that fits far better than the present `offset_s`, if there is one."""
        until = float(self._times[-1] - self._offsets[-1])
        ready = [self._waiting.popleft() for _ in range(sum(each[2] <= until for each in self._waiting))]
        if not ready:
            return None
        self._compare(np.array(ready))
        present = int(np.abs(self._offsets - offset_s).argmin())
        best, costs = int(self._costs.argmin()), self._costs
        if (
            abs(self._offsets[best] - offset_s) > CAPTURED_S
            and min(costs[present], self._cost_at_rest) > costs[best] + CONVINCING
        ):
            rivals = costs[np.abs(self._offsets - self._offsets[best]) > RIVAL_S]
            if rivals.min() > costs[best] + CONVINCING / 2:
                return float(self._offsets[best])
        return None

    def confirms_offset(self, offset_s: float) -> bool:
        best = int(self._costs.argmin())
        return bool(
            abs(self._offsets[best] - offset_s) <= CAPTURED_S and self._cost_at_rest > self._costs[best] + CONVINCING
        )

    def _compare(self, rows: np.ndarray) -> None:
        stamps, seen = rows[:, :3].T, self._R_bc.dot(rows[:, 3:].T)
        at = stamps[:, :, None] + self._offsets
        before, middle, after = np.stack([np.interp(at, self._times, axis) for axis in self._angles.T], axis=1)
        earlier_s, later_s = stamps[1:] - stamps[:-1]
        felt = after - middle - (middle - before) * (later_s / earlier_s)[:, None]
        elapsed_s = later_s.cumsum()
        keep, weights = math.exp(-elapsed_s[-1] / MEMORY_S), 2 * np.exp((elapsed_s - elapsed_s[-1]) / MEMORY_S)
        misses = ((felt - seen[:, :, None]) ** 2).sum(axis=0)
        self._costs = keep * self._costs + weights.dot(np.log1p(misses / NOISE**2))
        self._cost_at_rest = keep * self._cost_at_rest + weights.dot(np.log1p((seen**2).sum(axis=0) / NOISE**2))
