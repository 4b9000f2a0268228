"""What the three methods have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Estimate
from vio_nav.core.settings import Settings
from vio_nav.synchronisation.alignment import Motion, TimedFrame
from vio_nav.vision.tracker import Tracks


class DivergenceError(ArithmeticError):
    """The numbers have broken down. Any other exception is a defect, and is not reported as this."""


@contextmanager
def numerics(is_sound: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Turn a numerical breakdown into DivergenceError. A ValueError on a state that `is_sound` is a defect instead."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (OverflowError, ZeroDivisionError, np.linalg.LinAlgError) as error:
        raise DivergenceError from error
    except ValueError as error:
        if is_sound():
            raise
        raise DivergenceError from error


@dataclass(frozen=True)
class Mount:
    R_bc: np.ndarray
    position: np.ndarray  # in the body

    @staticmethod
    def of(settings: Settings) -> "Mount":
        R_bc = rotations.matrix_from_rpy(np.radians(settings.mount_rpy_deg)) @ rotations.BODY_FROM_DOWNWARD_CAMERA
        return Mount(R_bc, np.array(settings.camera_position_m))


class Uncertain(NamedTuple):
    value: float | list[float]
    sigma: float | list[float]


class Method(Protocol):
    tracks: Tracks  # of the last frame

    @property
    def time_offset_s(self) -> float:
        """The time from an image's stamp to its exposure."""

    @property
    def is_sound(self) -> bool:
        """Whether its state is finite, and its variances are positive."""

    def advance(self, motion: Motion) -> None:
        """Move on to `motion.t`."""

    def estimate(self, motion: Motion, shot: TimedFrame) -> Estimate:
        """Estimate a frame at the time last advanced to. Positions count from the first frame."""

    def predicted(self, motions: list[Motion]) -> Estimate | None:
        """Estimate the end of these later motions, with no image. It changes nothing."""

    def recover(self) -> bool:
        """Restore a sound state after a failure, and return whether it can go on."""

    def finish(self, motion: Motion, shot: TimedFrame) -> None:
        """Do the work on that frame which can wait until its estimate has gone out."""

    def economise(self, is_short: bool) -> None:
        """Search less often, for a lost link and for ground seen before, while the processor is short."""

    def calibration(self) -> dict[str, Uncertain]:
        """Return what has been learnt about the set-up, by the name that summary.json gives it."""
