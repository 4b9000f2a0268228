"""The two methods that take the sensors as they come: `ins` and `paper`."""

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, State
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.method import Mount, Uncertain
from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.paper.error_model import POSITION, TURN, VELOCITY_ERROR, ErrorModel
from vio_nav.estimation.paper.keyframes import sighting
from vio_nav.estimation.state import CameraPose
from vio_nav.synchronisation.alignment import Motion, TimedFrame
from vio_nav.vision.tracker import Tracker, Tracks


class InsMethod:
    """The integrated INS velocity and the barometer. The error model gives the covariance and corrects nothing."""

    def __init__(self, first: Motion, settings: Settings, notices: Notices, stopwatch: Stopwatch) -> None:
        self.tracks = Tracks()
        self.time_offset_s = settings.time_offset_s
        self._model = ErrorModel(first, settings.acceleration_error_mps2)
        self._first_height = first.height
        self.position = np.zeros(3)

    def advance(self, motion: Motion) -> None:
        self._model.advance(motion)
        self.position = self.position + motion.travel
        self.position[2] = motion.height - self._first_height

    def estimate(self, motion: Motion, shot: TimedFrame) -> Estimate:
        P = self._model.belief.covariance
        return Estimate(
            stamp_ns=shot.frame.stamp_ns,
            state=State.DEAD_RECKONING,
            position=self.position,
            R_wb=motion.R_wb,
            velocity=motion.velocity,
            angular_velocity=motion.angular_velocity,
            position_covariance=P[POSITION, POSITION].copy(),
            attitude_covariance=TURN @ P @ TURN.T,
            velocity_covariance=VELOCITY_ERROR @ P @ VELOCITY_ERROR.T,
        )

    def predicted(self, motions: list[Motion]) -> Estimate | None:
        return None

    @property
    def is_sound(self) -> bool:
        return bool(np.isfinite(self.position.sum() + self._model.belief.covariance.sum()))

    def recover(self) -> bool:
        return self.is_sound

    def finish(self, motion: Motion, shot: TimedFrame) -> None:
        pass

    def economise(self, is_short: bool) -> None:
        pass

    def calibration(self) -> dict[str, Uncertain]:
        return {}


class KeyframeChain:
    """The published method: each camera position follows from the last two keyframes' and is never revised."""

    def __init__(self) -> None:
        self._last: CameraPose | None = None
        self._older: tuple[Tracks, CameraPose] | None = None
        self._solved = np.zeros(3)  # position of the last keyframe; the poses above hold the INS's

    def sighting(self, tracks: Tracks, by_ins: CameraPose) -> three_frames.Sighting | None:
        return sighting(tracks, by_ins, self._last, self._older) if self._last and tracks.linked else None

    def locate(self, tracks: Tracks, by_ins: CameraPose) -> tuple[np.ndarray | None, int]:
        """Return the newest camera's horizontal position (None without usable vision) and the solver's iterations."""
        seen = self.sighting(tracks, by_ins)
        if seen is None:
            return None, 0
        fix = three_frames.solve(seen)
        return (self._solved[:2] + fix.offset if fix.success else None), fix.iterations

    def add_keyframe(self, tracks: Tracks, by_ins: CameraPose, position: np.ndarray) -> None:
        self._older = (tracks, self._last) if self._last and tracks.linked else None
        self._last, self._solved = by_ins, position


class PaperMethod(InsMethod):
    def __init__(self, first: Motion, settings: Settings, notices: Notices, stopwatch: Stopwatch) -> None:
        super().__init__(first, settings, notices, stopwatch)
        self._mount, self._stopwatch = Mount.of(settings), stopwatch
        self._tracker = Tracker(np.inf, stopwatch)
        self._chain = KeyframeChain()
        self._correction = np.zeros(3)  # from the INS's position to the solved one
        self._state = State.DEAD_RECKONING  # of the last frame that was decoded

    def estimate(self, motion: Motion, shot: TimedFrame) -> Estimate:
        estimate = super().estimate(motion, shot)
        if shot.frame.image is not None:
            self._solve(estimate, shot)
        estimate.state, estimate.position = self._state, self.position + self._correction
        across = np.array([-estimate.position[1], estimate.position[0], 0])  # a heading error turns the whole track
        estimate.position_covariance += estimate.attitude_covariance[2, 2] * np.outer(across, across)
        return estimate

    def _solve(self, estimate: Estimate, shot: TimedFrame) -> None:
        camera = CameraPose(
            self.position + shot.travel + shot.R_wb @ self._mount.position, shot.R_wb @ self._mount.R_bc
        )
        self.tracks = self._tracker.track(shot.frame, camera.R_wc)
        with self._stopwatch.stage("solve"):
            solved, estimate.solver_iterations = self._chain.locate(self.tracks, camera)
        if solved is not None:
            self._correction[:2] = solved - camera.position[:2]
        self._state = State.DEAD_RECKONING if solved is None else State.TRACKING
        if self.tracks.is_keyframe:
            self._chain.add_keyframe(self.tracks, camera, camera.position + self._correction)
