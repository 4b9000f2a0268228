"""Faults of one source, and their injection into a flight's samples and landmarks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.geodesy import moved
from vio_nav.core.samples import Attitude, Fix, Height, MagneticField, RawImu, Sample, Vector, Velocity
from vio_nav.simulation.truth import START_S

RAMP_S = 10.0
READINGS: dict[str, tuple[Any, str]] = {  # the sample and the field that each sensor's fault changes
    "gyro": (RawImu, "rate"),
    "accelerometer": (RawImu, "force"),
    "tilt": (Attitude, "quat_xyzw"),
    "heading": (Attitude, "quat_xyzw"),
    "velocity": (Velocity, "vector"),
    "barometer": (Height, "metres"),
    "gnss": (Fix, "place"),
    "magnetometer": (MagneticField, "tesla"),
}


class Fault(NamedTuple):
    source: str  # one of READINGS, or zoom or scene
    shape: str  # step; ramp, which takes RAMP_S to reach the size; noise; or stuck
    size: float  # in SI units, but degrees for an attitude. For zoom it is a share, and for the scene a speed
    start_s: float
    direction: Vector = (0.0, 0.0, 1.0)

    def __str__(self) -> str:
        return f"{self.source} {self.shape}{f' {self.size:.3g}' * (self.shape != 'stuck')} at {self.start_s:.1f} s"

    def level(self, t: float) -> float:
        """Return the fault's size at a time from the start of the flight."""
        if t < self.start_s:
            return 0.0
        return self.size * (min((t - self.start_s) / RAMP_S, 1.0) if self.shape == "ramp" else 1.0)

    def integral(self, t: float) -> float:
        """Return the integral of `level` up to that time."""
        elapsed = max(t - self.start_s, 0.0)
        rising = min(elapsed, RAMP_S) if self.shape == "ramp" else 0.0
        return self.size * (elapsed - rising + rising**2 / (2 * RAMP_S))


def zoom_at(faults: Sequence[Fault], t: float) -> float:
    """Return the image's scale."""
    return 1.0 + sum(fault.level(t) for fault in faults if fault.source == "zoom")


def flow_at(faults: Sequence[Fault], t: float) -> np.ndarray | float:
    """Return how far the scene has moved."""
    return sum(fault.integral(t) * np.array(fault.direction) for fault in faults if fault.source == "scene")


def injected(samples: Iterable[Sample], faults: Sequence[Fault], rng: np.random.Generator) -> Iterable[Sample]:
    """Apply the faults of sensors to the samples. Those of the image act through `zoom_at` and `flow_at`."""
    for fault in faults:
        if fault.source in READINGS:
            samples = _with_fault(samples, fault, rng)
    return samples


def _with_fault(samples: Iterable[Any], fault: Fault, rng: np.random.Generator) -> Iterator[Sample]:
    (kind, field), held = READINGS[fault.source], None
    for sample in samples:
        if not isinstance(sample, kind) or (t := sample.t - START_S) < fault.start_s:
            yield sample
        elif fault.shape != "stuck":
            amount = fault.level(t) * (rng.normal() if fault.shape == "noise" else 1.0)
            yield sample._replace(**{field: _shifted(kind, getattr(sample, field), amount, fault.direction)})
        elif kind not in (Attitude, Fix):  # which never reach the estimator once they repeat
            held = getattr(sample, field) if held is None else held
            yield sample._replace(**{field: held})


def _shifted(kind: type, reading: Any, amount: float, direction: Vector) -> Any:
    error = amount * np.array(direction)
    if kind is Attitude:
        return rotations.xyzw_from_matrix(rotations.exp(np.radians(error)) @ rotations.matrix_from_xyzw(reading))
    if kind is Fix:
        return moved(reading, error)
    return reading + amount if kind is Height else tuple((reading + error).tolist())
