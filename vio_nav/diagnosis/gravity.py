"""Checks the direction and size of gravity in the body, by the accelerometer and by the attitude."""

import math
from collections import deque

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Attitude, RawImu
from vio_nav.diagnosis.finding import Finding

INTERVAL_S, MEMORY_S, JUDGED_S = 0.03, 8.0, 3.0
LEAST_MPS2, MOST_MPS2 = 4.5, 25.0  # the mean force on anything that stays aloft
UNITS = {"g": 1.0, "ft/s^2": 32.2, "cm/s^2 or thousandths of g": 990.0}  # gravity in each
ACROSS = math.cos(math.radians(75))
REMEDY = "Publish accelerations in m/s^2, with gravity: 9.8 upward at rest."


class Gravity:
    def __init__(self) -> None:
        self._imu: deque[RawImu] = deque(maxlen=round(MEMORY_S / INTERVAL_S))
        self._attitudes: deque[Attitude] = deque(maxlen=round(MEMORY_S / INTERVAL_S))

    def add(self, sample: RawImu | Attitude) -> None:
        kept: deque = self._imu if isinstance(sample, RawImu) else self._attitudes
        if not kept or abs(sample.t - kept[-1].t) > INTERVAL_S:
            kept.append(sample)

    def up(self) -> np.ndarray:
        """Return up as a unit vector in the body, by the attitude if there is one."""
        if self._attitudes:
            ups = [rotations.matrix_from_xyzw(each.quat_xyzw)[2] for each in list(self._attitudes)[::8]]
            return _unit(np.mean(ups, axis=0))
        return _unit(self._force()) if self._imu else np.array([0, 0, 1.0])

    def opposes_attitude(self) -> bool:
        """Tell whether the specific force points against the attitude's up.

        A steep turn takes the force far from the vertical, but leaves it along the body's z.
        """
        if not (self._is_judged and self._attitudes):
            return False
        force = _unit(self._force())
        return bool(force.dot(self.up()) < ACROSS and force[2] < ACROSS)

    def wrong_size(self) -> Finding | None:
        size = float(np.linalg.norm(self._force())) if self._is_judged else 9.8
        if LEAST_MPS2 < size < MOST_MPS2:
            return None
        is_steady = np.mean([math.hypot(*each.force) for each in self._imu]) < 1.1 * size
        unit = next((name for name, one in UNITS.items() if is_steady and 0.85 < size / one < 1.3), None)
        why = f"its unit is {unit}" if unit else "gravity was taken out" if size < LEAST_MPS2 else "its unit is wrong"
        return Finding("imu", f"The accelerometer reads {size:.3g} where gravity would give 9.8: {why}.", REMEDY)

    @property
    def _is_judged(self) -> bool:
        return bool(self._imu) and self._imu[-1].t - self._imu[0].t > JUDGED_S

    def _force(self) -> np.ndarray:
        return np.mean([each.force for each in self._imu], axis=0)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)), 1e-12)
