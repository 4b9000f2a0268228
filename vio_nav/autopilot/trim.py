"""ArduPilot's AHRS_TRIM turns the attitude that it reports, and not its IMU. This turns the IMU to match."""

import math
from typing import TypeVar

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.rotations import FLU_FROM_FRD
from vio_nav.core.samples import MagneticField, RawImu, Vector

NAMES = ("AHRS_TRIM_X", "AHRS_TRIM_Y")  # radians

S = TypeVar("S")


class Trim:
    def __init__(self) -> None:
        self._angles: dict[str, float] = {}
        self._R_bi: np.ndarray | None = None  # from the IMU to the body; None while they are one

    @property
    def is_known(self) -> bool:
        return len(self._angles) == len(NAMES)

    def take(self, name: str, value: float) -> None:
        """Any parameter may be given."""
        if name in NAMES and math.isfinite(value):
            self._angles[name] = value
            rpy = np.array([*(self._angles.get(each, 0.0) for each in NAMES), 0.0])
            self._R_bi = FLU_FROM_FRD @ rotations.matrix_from_rpy(rpy) @ FLU_FROM_FRD if rpy.any() else None

    def applied(self, sample: S) -> S:
        """Any sample may be given."""
        if self._R_bi is not None and isinstance(sample, RawImu):
            return sample._replace(rate=_turned(self._R_bi, sample.rate), force=_turned(self._R_bi, sample.force))
        if self._R_bi is not None and isinstance(sample, MagneticField):
            return sample._replace(tesla=_turned(self._R_bi, sample.tesla))
        return sample


def _turned(R: np.ndarray, vector: Vector) -> Vector:
    x, y, z = (R @ vector).tolist()
    return x, y, z
