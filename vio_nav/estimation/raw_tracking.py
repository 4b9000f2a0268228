"""Feature tracks beside the uncorrected INS, for tools that study a flight rather than estimate it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Sample
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.method import Mount
from vio_nav.estimation.state import CameraPose
from vio_nav.synchronisation.alignment import Aligner, Motion
from vio_nav.synchronisation.clock_steps import ClockSteps
from vio_nav.synchronisation.frozen_camera import FrozenCamera
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.tracker import Tracker, Tracks


class TrackedFrame(NamedTuple):
    motion: Motion
    travelled: np.ndarray  # the integral of the INS velocity so far
    tracks: Tracks
    camera: CameraPose  # its height is the barometer's


def tracked_frames(samples: Iterable[Sample], settings: Settings) -> Iterator[TrackedFrame]:
    """Yield each frame's tracks, up to the first clock jump."""
    aligner, steps, frozen = Aligner(Notices(), needs_all=False), ClockSteps(Notices()), FrozenCamera(Notices())
    tracker, mount = Tracker(np.inf, Stopwatch(), FixedParts(settings.mask_file)), Mount.of(settings)
    travelled = np.zeros(3)
    for sample in samples:
        if any(map(aligner.add, steps.steadied(sample))):
            return
        while step := aligner.pop(settings.time_offset_s):
            motion, shot = step
            travelled = travelled + motion.travel
            if shot and shot.frame.image is not None:
                camera = CameraPose(np.append(travelled[:2], motion.height), shot.R_wb @ mount.R_bc)
                yield TrackedFrame(
                    motion, travelled, tracker.track(frozen.blinded(motion, shot).frame, camera.R_wc), camera
                )
