"""The Python interface: estimates from a bag, or from samples that you push. docs/reference.md has an example."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Aiding, Attitude, Estimate, Fix, Frame, Height, Range, RawImu, State, Velocity
from vio_nav.core.settings import settings_from
from vio_nav.estimation.estimator import Estimator

__all__ = [
    "Aiding", "Attitude", "Camera", "Estimate", "Estimator", "Fix", "Frame", "Height", "InputError", "Notices", "Place",
    "Range", "RawImu", "State", "Velocity", "estimate_bag", "settings_from",
]  # fmt: skip


def estimate_bag(
    path: str | os.PathLike[str], settings: Mapping[str, object] | None = None, notices: Notices | None = None
) -> Iterator[Estimate]:
    """One for each frame, as `vio-nav run` gives them. Raises InputError at once for a bag that cannot be used."""
    from vio_nav.recording.flight import Flight  # pushing samples needs no bag library

    notices = notices or Notices()
    flight = Flight(Path(path), settings_from(settings or {}), notices)
    return Estimator(flight.settings, notices).process(flight.samples())
