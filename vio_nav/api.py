"""The Python interface: estimates from a bag, or from samples that you push. docs/python.md has examples."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import (
    Aiding,
    Attitude,
    Estimate,
    Fix,
    Frame,
    Height,
    MagneticField,
    Range,
    RawImu,
    Sample,
    State,
    Velocity,
)
from vio_nav.core.settings import settings_from
from vio_nav.estimation import estimator
from vio_nav.messages import conversion

__all__ = [
    "Aiding", "Attitude", "Camera", "Estimate", "Estimator", "Fix", "Frame", "Height", "InputError", "MagneticField",
    "Notices", "Place", "Range", "RawImu", "State", "Velocity", "estimate_bag", "settings_from",
]  # fmt: skip

LATEST_S = 1e10


class Estimator(estimator.Estimator):
    """Estimates the aircraft's pose from samples. `add` them as they arrive, and collect `estimates` at any time."""

    def add(self, sample: Sample) -> None:
        """Add one sample. One that cannot be used raises InputError, and leaves the estimator as it was."""
        try:
            usable = _usable(sample) if abs(sample.t) < LATEST_S else None
        except (AttributeError, TypeError, ValueError):
            usable = None
        if usable is None:
            raise InputError(f"{repr(sample)[:200]} is not a sample with finite values in range. See docs/python.md.")
        super().add(usable)


def estimate_bag(
    path: str | os.PathLike[str], settings: Mapping[str, object] | None = None, notices: Notices | None = None
) -> Iterator[Estimate]:
    """Estimate each frame of a bag, as `vio-nav run` does. Raises InputError at once if the bag cannot be used."""
    from vio_nav.recording.flight import Flight  # pushing samples needs no bag library

    notices = notices or Notices()
    flight = Flight(Path(path), settings_from(settings or {}), notices)
    replaying = estimator.Estimator(flight.settings, notices)
    return replaying.process(flight.samples(replaying))


def _usable(sample: Sample) -> Sample | None:
    """Validate a sample by the rules for messages, and drop a variance that is not valid. None if it is unusable."""
    match sample:
        case Frame(stamp_ns, None, camera):
            return Frame(int(stamp_ns), None, camera)
        case Frame(stamp_ns, image, camera):
            if image.dtype != np.uint8 or image.shape != (camera.height, camera.width) or not image.size:
                raise InputError(
                    f"The image is {image.dtype} of shape {image.shape}. Give grey uint8 of the camera's size, "
                    f"({camera.height}, {camera.width})."
                )
            return Frame(int(stamp_ns), np.ascontiguousarray(image), camera)
        case Attitude(t, quaternion, variance):
            is_known = variance is not None and len(variance) == 3 and all(0 < each < math.inf for each in variance)
            known = (variance[0], variance[1], variance[2]) if variance is not None and is_known else None
            return conversion.attitude_sample(t, quaternion, False, known)
        case RawImu(t, rate, force):
            return next(iter(conversion.imu_samples(t, rate, force, False)), None)
        case Velocity(t, vector, speed_variance, in_body):
            return conversion.velocity_sample(t, vector, "flu" if in_body else "enu", speed_variance)
        case Fix(t, place, variance):
            return conversion.fix_sample(t, place, variance)
        case MagneticField(t, tesla):
            return conversion.field_sample(t, tesla, False)
        case Height(_, metres):
            return sample if abs(metres) < conversion.HIGHEST_M else None
        case Range(_, metres):
            return sample if 0 < metres < conversion.HIGHEST_M else None
    return sample if isinstance(sample, Aiding) else None
