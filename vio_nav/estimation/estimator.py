"""The estimator: samples in, one estimate for each frame out. It knows nothing of ROS, files or the wall clock."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Estimate, Fix, Frame, MapFix, Sample, State, Vector
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.diagnosis.checks import SetupChecks
from vio_nav.estimation.earth import Earth
from vio_nav.estimation.event_log import Observer
from vio_nav.estimation.fused import FusedMethod
from vio_nav.estimation.method import DivergenceError, Method, Mount, Uncertain, numerics
from vio_nav.estimation.paper.uncorrected import InsMethod, PaperMethod
from vio_nav.estimation.sensors.gnss import AIDING_S
from vio_nav.estimation.solution import Solution
from vio_nav.synchronisation.alignment import Aligner, Motion, TimedFrame
from vio_nav.synchronisation.clock_leaps import ClockLeaps
from vio_nav.synchronisation.clock_steps import ClockSteps
from vio_nav.synchronisation.frozen_camera import FrozenCamera
from vio_nav.vision.fixed_parts import read_mask
from vio_nav.vision.tracker import Tracker, Tracks

UNCORRECTED_METHODS: dict[str, Callable[[Motion, Settings, Notices, Stopwatch], Method]] = {
    "paper": PaperMethod,
    "ins": InsMethod,
}


class Estimator:
    """`add` samples in the order they arrive, and collect `estimates` as often as you like."""

    def __init__(self, settings: Settings | None = None, notices: Notices | None = None) -> None:
        self.settings = settings or Settings()
        self.notices = notices or Notices()
        self.stopwatch = Stopwatch()
        if self.settings.mask_file:
            read_mask(self.settings.mask_file)  # so that a bad one is refused at once
        self.resets = self.recognitions = 0
        self.is_short_of_time = False  # set it to have the costly searches made less often
        self.use_gnss = True  # clear it to withhold the fixes
        self.new_tracker: Callable[..., Tracker] = Tracker  # a simulation that renders nothing gives its own
        self.new_observer: Callable[[], Observer | None] = lambda: None  # of the event log, anew at each reset
        self.last_frame: Frame | None = None
        self._aligner, self._frozen = Aligner(self.notices, self.settings.method != "fused"), FrozenCamera(self.notices)
        self._leaps, self._steps = ClockLeaps(self.notices), ClockSteps(self.notices)
        self._method: Method | None = None
        self._ins_position = np.zeros(3)
        self._first_height = 0.0
        self._fix: MapFix | None = None
        self._unfinished: tuple[Motion, TimedFrame] | None = None
        self._finishing_s, self._has_recovered = 0.0, False  # since the last estimate
        self._earth, self._setup = self._first_earth(), self._new_setup()

    def add(self, sample: Sample) -> None:
        for on_one_clock in self._leaps.steadied(sample):
            for steady in self._steps.steadied(on_one_clock):
                self._add(steady)

    def _add(self, sample: Sample) -> None:
        if self._aligner.add(sample):
            self.notices.add(
                "clock_jump",
                "The stamps jumped, so the estimate started again from the origin.",
                "A looped bag does this. Otherwise, check the time synchronisation.",
            )
            self.reset()
            self._earth, self._frozen, self._setup = self._first_earth(), FrozenCamera(self.notices), self._new_setup()
        self._setup.add_sample(sample)

    def estimates(self, flush: bool = False) -> Iterator[Estimate]:
        """Work through the frames whose inertial data has come. `flush` takes the rest too, at the end of the data."""
        self._finish()  # the caller may have stopped at the last estimate
        while (flush or self._aligner.has_work) and (step := self._aligner.pop(self._time_offset_s(), flush)):
            started = time.perf_counter()
            motion, shot = step
            self._advance(motion := self._with_fix(motion))
            if shot and self._method:
                self._method.economise(self.is_short_of_time)
            if shot and (estimate := self._estimate(motion, shot := self._frozen.blinded(motion, shot))):
                estimate.processing_s = time.perf_counter() - started + self._finishing_s
                self._unfinished, self._finishing_s = (motion, shot), 0.0
                yield estimate
                self._finish()

    def predicted(self) -> Estimate | None:
        """Return the last estimate, propagated to the newest IMU sample, for a camera that has stalled.

        It changes nothing.
        """
        with suppress(DivergenceError), numerics():
            motions = self._aligner.look_ahead()
            if motions and self._method and (estimate := self._method.predicted(motions)):
                self._earth.copy().locate(_finite(estimate))
                self._describe(estimate, motions[-1])
                return estimate
        return None

    def process(self, samples: Iterable[Sample]) -> Iterator[Estimate]:
        """Yield all the estimates of a whole recording."""
        for sample in samples:
            self.add(sample)
            if self._aligner.has_work:
                yield from self.estimates()
        yield from self.estimates(flush=True)

    def reset(self) -> None:
        """Forget all that was learnt. The next frame is the new origin."""
        self.resets += 1
        self._method = self._unfinished = None
        self._aligner.restart()
        self._earth.start_again()

    def recover(self) -> None:
        """Go on from the last sound state, after an exception. Only if there is none is it a `reset`."""
        self._unfinished, self._has_recovered = None, True
        if self._method and not self._method.recover():
            self.reset()

    def set_place(self, place: Place, variance: Vector | None = None) -> None:
        """Say where the aircraft is at the next frame. GNSS fixes win while they are being taken."""
        self._earth.tell(Fix(0.0, place, variance))

    def calibration(self) -> dict[str, Uncertain]:
        return self._method.calibration() if self._method else {}

    def landmarks(self) -> np.ndarray:
        """Return the window's (n, 3) landmarks, counted from the last estimate's position. Only `fused` has any."""
        return self._method.landmarks() if isinstance(self._method, FusedMethod) else np.zeros((0, 3))

    def fitted_mount(self) -> np.ndarray | None:
        """Return R_bc as the gyro and the images show it, however far that is from the setting."""
        return self._setup.fitted_mount()

    @property
    def solution(self) -> Solution | None:
        """The filter and the window of `fused`, to be read only."""
        return self._method.solution if isinstance(self._method, FusedMethod) else None

    @property
    def waiting(self) -> bool:
        """Whether a frame waits for inertial data."""
        return self._aligner.waiting

    @property
    def skipped_images(self) -> int:
        return self.notices.count("skipped:image") + self.notices.count("late_image")

    @property
    def tracks(self) -> Tracks:
        """The tracks of `last_frame`."""
        return self._method.tracks if self._method else Tracks()

    def _first_earth(self) -> Earth:
        earth = Earth()
        if any(self.settings.start_position):
            earth.tell(Fix(0.0, Place(*self.settings.start_position)))
        return earth

    def _new_setup(self) -> SetupChecks:
        return SetupChecks(Mount.of(self.settings).R_bc, self.settings.time_offset_s, self.notices)

    def _time_offset_s(self) -> float:
        return self._method.time_offset_s if self._method else self.settings.time_offset_s

    def _new_method(self, first: Motion) -> Method:
        arguments = first._replace(dt=0.0), self.settings, self.notices, self.stopwatch
        if self.settings.method == "fused":
            return FusedMethod(*arguments, self._setup, self.new_tracker, self.new_observer())
        return UNCORRECTED_METHODS[self.settings.method](*arguments)

    def _with_fix(self, motion: Motion) -> Motion:
        if motion.fix is None:
            return motion if self.use_gnss else motion._replace(aided=False)
        self._fix = self._earth.on_map(motion.fix)._replace(antenna=self.settings.gnss_position_m)
        if not self.use_gnss:
            return motion._replace(fix=None, aided=False)
        if self.settings.method != "fused":
            self._earth.tell(motion.fix)
        return motion._replace(map_fix=self._fix)

    def _advance(self, motion: Motion) -> None:
        if self._method is None:
            self._method = self._new_method(motion)
            self._ins_position, self._first_height = np.zeros(3), motion.height
            return
        self._ins_position = self._ins_position + motion.travel
        self._ins_position[2] = motion.height - self._first_height
        with self._guarded():
            self._method.advance(motion)

    def _finish(self) -> None:
        unfinished, self._unfinished = self._unfinished, None
        if unfinished and self._method:
            started = time.perf_counter()
            with self._guarded():
                self._method.finish(*unfinished)
            self._finishing_s = time.perf_counter() - started

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with numerics(lambda: self._method is None or self._method.is_sound):
                yield
        except DivergenceError:
            self.notices.add(
                "diverged",
                "The estimator diverged. It went back to its last sound state, and on from there.",
                "The inputs contradict each other or their variances: run `vio-nav check`.",
            )
            self.recover()

    def _estimate(self, motion: Motion, shot: TimedFrame) -> Estimate | None:
        for attempt in shot, shot._replace(frame=shot.frame._replace(image=None)):
            if self._method is None:
                self._advance(motion)
            assert self._method
            with self._guarded():
                estimate = _finite(self._method.estimate(motion, attempt))
                break
        else:
            return None
        self._earth.locate(estimate)
        self._describe(estimate, motion)
        if shot.frame.image is not None:
            self.last_frame = shot.frame._replace(stamp_ns=estimate.stamp_ns)
        self.recognitions = estimate.recognitions = self.recognitions + bool(estimate.recognition)
        if self._has_recovered:
            estimate.state, self._has_recovered = State.CONTRADICTED, False
        if motion.dt == 0:
            estimate.state = State.STARTING
        elif stale := self._missed(motion):
            estimate.state = State.STALE_INPUT
            self.notices.add(
                "stale_input",
                f"There is no {' or '.join(stale)} sample near some images, so the last one was held.",
                "Check that input's rate and gaps.",
            )
        return estimate

    def _describe(self, estimate: Estimate, motion: Motion) -> None:
        fix, tracks = self._fix, self.tracks
        if fix and estimate.located and not estimate.located.is_aided and (age_s := motion.t - fix.t) < AIDING_S:
            offset = fix.point - estimate.R_wb.dot(fix.antenna) + age_s * estimate.velocity - estimate.located.point
            estimate.gnss_offset_m = math.hypot(*offset[:2].tolist())
        estimate.stamp_ns = self._leaps.stamp_ns(estimate.stamp_ns)
        estimate.ins_position, estimate.ins_velocity = self._ins_position, motion.velocity
        estimate.features, estimate.inliers = len(tracks.detected), tracks.inliers
        estimate.resets, estimate.clock_shift_s = self.resets, self._steps.shift_s
        estimate.recognitions = self.recognitions

    def _missed(self, motion: Motion) -> tuple[str, ...]:
        """Return the stale inputs that the method cannot do without."""
        if self.settings.method != "fused":
            return motion.stale
        for name in motion.stale:
            if not self.notices.count(f"without:{name}"):
                zero = name == "velocity" and motion.velocity_is_zero
                words = (
                    "The INS velocity is zero, as from an autopilot with no position source"
                    if zero
                    else f"Some or all frames have no {name}"
                )
                self.notices.add(f"without:{name}", f"{words}, and the estimate does without it.")
        return ("attitude",) if "attitude" in motion.stale and motion.imu is None else ()


def _finite(estimate: Estimate) -> Estimate:
    variances = estimate.position_covariance.diagonal().tolist()
    if not math.isfinite(sum(variances) + estimate.position.sum() + estimate.R_wb.sum()) or min(variances) < 0:
        raise DivergenceError
    return estimate
