"""The events that come from the camera and from the diagnosis of the set-up. Each is data that applies itself."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.sensors.loop_closure import Relocalisation
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.estimation.window.scene import Kind
from vio_nav.synchronisation.alignment import TimedFrame
from vio_nav.vision.tracker import Tracks


class Keyframe(NamedTuple):
    tracks: Tracks
    shot: TimedFrame  # without its image

    def apply(self, solution: Solution) -> None:
        solution.vision.add(self.tracks, self.shot)
        solution.probes.weigh()


class Step(NamedTuple):
    """Brings the filter to the time of its last inputs, as every event does, and changes nothing else."""

    def apply(self, solution: Solution) -> None:
        pass


class View(NamedTuple):
    """What the camera can tell the zero-velocity update."""

    sees_motion: bool
    is_blank: bool

    def apply(self, solution: Solution) -> None:
        solution.filter.zero_velocity.take_view(self.sees_motion, self.is_blank)


class DropLinks(NamedTuple):
    """The tracks from keyframes up to this time are not to be used."""

    until_t: float

    def apply(self, solution: Solution) -> None:
        solution.vision.drop_links(self.until_t)


class MovingScene(NamedTuple):
    """What is tracked from now on is a surface of this kind, as was found out at `found_t`."""

    kind: Kind
    found_t: float

    def apply(self, solution: Solution) -> None:
        solution.vision.scene.take_for(self.kind, self.found_t)


class TimeOffset(NamedTuple):
    """The camera's time offset is about this. `unexplained_m` is the travel during a step of either clock."""

    offset_s: float
    found_t: float
    unexplained_m: float

    def apply(self, solution: Solution) -> None:
        solution.vision.drop_links(self.found_t)
        solution.filter.camera.set_time_offset(solution.filter.belief, self.offset_s)
        solution.filter.belief.inflate_position(self.unexplained_m**2 * np.eye(2))


class LoopClosure(NamedTuple):
    """The keyframe at `t` has seen the ground of an old one."""

    t: float
    old: Marginalised
    sighting: Relocalisation
    is_confirmed: bool

    def apply(self, solution: Solution) -> bool:
        return solution.loop_correction.apply(*self)


class SetupFault(NamedTuple):
    """The diagnosis has found this device to be set up wrongly: "imu", "camera", "velocity", or "" for any."""

    device: str

    def apply(self, solution: Solution) -> None:
        if self.device == "imu" and "attitude" not in solution.filter.inputs.stale:  # that can carry the state instead
            solution.filter.drops_imu = True
            return
        if self.device == "velocity":
            solution.filter.drop_velocity()
            return
        if self.device == "camera":
            solution.vision.drop_links(math.inf)
        solution.vision.misconfigure()
