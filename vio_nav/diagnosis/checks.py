"""Runs all the checks of the set-up for the estimator.

A fault of the set-up sets off other warnings, often before it can be told itself. So those are held until the set-up is
found sound, or for some seconds, and are left out if a cause is found.
"""

import math

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import Notices
from vio_nav.core.samples import Attitude, Frame, RawImu, Sample
from vio_nav.diagnosis import timing
from vio_nav.diagnosis.axes import FAIR, UNEXPLAINED, Comparison
from vio_nav.diagnosis.camera_faults import CameraFaults
from vio_nav.diagnosis.finding import DEVICES, OF_TIME, SYMPTOMS, Finding
from vio_nav.diagnosis.gravity import Gravity
from vio_nav.diagnosis.time_offset import OffsetSearch
from vio_nav.diagnosis.turns import MEMORY_S, ImageSteps, Turns
from vio_nav.diagnosis.velocity_frame import MISREAD, VelocityCheck
from vio_nav.synchronisation.alignment import Motion
from vio_nav.vision.geometry import Link
from vio_nav.vision.tracker import Tracks

LOOK_INTERVAL_S, LONGEST_HOLD_S = 1.0, 10.0
BATCH_S, MOST_MOTIONS = 0.45, 100  # frames are worked through together, at a third of the cost


class SetupChecks:
    """Collects samples and tracks, and reports set-up faults. It outlasts a filter restart, but not a clock jump."""

    def __init__(self, R_bc: np.ndarray, time_offset_s: float, notices: Notices) -> None:
        self._R_bc, self._offset_s, self._notices = R_bc, time_offset_s, notices
        self._learnt_offset_s = time_offset_s
        self._search, self._camera = OffsetSearch(R_bc, time_offset_s), CameraFaults(notices)
        self._steps, self._turns, self._gravity, self._timing = ImageSteps(), Turns(R_bc), Gravity(), timing.Timing()
        self._looked_t, self._looked_s, self._held_s = -math.inf, 0.0, 0.0
        self._suspected: Finding | None = None  # at the last look
        self._cause: Finding | None = None
        self._sound_s = 0.0  # for which the set-up has been known to be sound
        self._velocity = VelocityCheck()
        self.is_disputed = False  # set it once the estimator has found the camera to disagree
        self.faulty_devices: list[str] = []  # what the estimator is told; see `DEVICES`
        self._motions: list[Motion] = []
        self._frames: list[tuple[float, Tracks]] = []
        notices.hold(SYMPTOMS)

    def add_sample(self, sample: Sample) -> None:
        """Take each sample as it arrives, whether or not the filter will use it."""
        self._timing.add(sample)
        if isinstance(sample, RawImu | Attitude):
            if self._sound_s < MEMORY_S:  # until then `fitted_mount` still gains
                self._turns.add_sample(sample)
                self._gravity.add(sample)
            if abs(sample.t - self._looked_t) >= LOOK_INTERVAL_S:
                self._looked_t = sample.t
                self._look()

    def add_motion(self, motion: Motion) -> None:
        if len(self._motions) >= MOST_MOTIONS:  # no image comes
            self._search.add_motions(self._motions)
            self._motions = []
        self._motions.append(motion)
        self._velocity.take(motion)

    def add_tracks(self, frame: Frame, tracks: Tracks, time_offset_s: float) -> float | None:
        """Take a frame's tracks. Return a time offset that fits far better than the present one, if there is one."""
        self._frames.append((frame.t, tracks))
        if not self._motions or frame.t - self._motions[0].t + self._motions[0].dt < BATCH_S:
            return None
        self._search.add_motions(self._motions)
        for step in [self._steps.step(*each) for each in self._frames]:
            self._search.add_step(step)
            if step and self._sound_s < MEMORY_S:
                self._turns.add_step(step)
        self._motions, self._frames = [], []
        better_s = self._search.better_offset(time_offset_s)
        self._learnt_offset_s = time_offset_s
        if better_s is not None:
            self._offset_s, self._suspected = better_s, None
            self._notices.withdraw(SYMPTOMS - OF_TIME)
        return better_s

    def add_matches(self, matches: Link, camera: Camera) -> None:
        """Take a video keyframe's matches, from before their geometry was checked."""
        self._camera.add_matches(matches, camera)

    def add_lens(self, lens: np.ndarray, camera: Camera) -> None:
        """Check the filter's estimate of the errors in focal length and radial distortion, and of the readout time."""
        self._camera.add_lens(lens, camera)

    def confirms_offset(self, time_offset_s: float) -> bool:
        """Tell whether the gyro bears out this offset, and the filter's first one, to which a replay may return."""
        return self._search.confirms_offset(time_offset_s) and self._search.confirms_offset(self._offset_s)

    def fitted_mount(self) -> np.ndarray | None:
        """Return R_bc as the gyro and the images show it, however far that is from the setting."""
        seen = self._comparison().seen
        return seen.rotation.T.dot(self._R_bc) if seen and seen.correlations[:2].min() > FAIR else None

    def _comparison(self) -> Comparison:
        """Compare the turns at the better of two time offsets.

        The filter's is the finer, but under a bad set-up it wanders.
        """
        offsets = {round(self._offset_s, 2), round(self._learnt_offset_s, 2)}
        tried = [Comparison(self._turns.changes(each), self._gravity, self._R_bc) for each in sorted(offsets)]
        return max(tried, key=lambda each: each.seen.correlations.sum() if each.seen else 0.0)

    def _look(self) -> None:
        self._turns.fold()
        self._looked_s += LOOK_INTERVAL_S
        self._notices.lift_causes()
        if self._sound_s:  # timing alone can still go bad, and then explains nothing that came before
            self._sound_s += LOOK_INTERVAL_S
            if self._looked_s % timing.JUDGED_S == 0 and (found := self._timing.finding()):
                self._notices.add(*found)
        elif found := self._cause or self._timing.finding() or self._judged():
            if found.kind == "imu_timing":  # it may pass, and the filter's model takes gaps as they come
                self._notices.add_cause(*found, SYMPTOMS)
            else:
                self._cause = found
                self._name(found)  # again and again, since it still holds
        is_imu_cleared = self._sound_s or self._looked_s > timing.JUDGED_S + 2  # a fault of that would look the same
        if self._velocity.is_misread and is_imu_cleared and not self._cause:
            self._name(MISREAD)
        self._held_s += LOOK_INTERVAL_S * bool(self._notices.held)
        if self._sound_s or self._held_s > LONGEST_HOLD_S:
            self._notices.release()

    def _name(self, found: Finding) -> None:
        self._notices.add_cause(*found, SYMPTOMS)
        if (device := DEVICES.get(found.kind, "")) not in self.faulty_devices:
            self.faulty_devices.append(device)

    def _judged(self) -> Finding | None:
        """Return the fault that two looks in a row have found."""
        comparison, last = self._comparison(), self._suspected
        self._suspected = found = comparison.finding()
        if found is None and self.is_disputed and comparison.is_unrelated:
            self._suspected = found = UNEXPLAINED
        self._sound_s = LOOK_INTERVAL_S * (found is None and comparison.is_sound and self._looked_s > timing.JUDGED_S)
        return found if found and last and found.kind == last.kind else None
