"""The estimator: samples in, one estimate for each frame out. It knows nothing of ROS, files or the wall clock."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Estimate, Fix, Frame, Sample, State, Vector
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.earth import Earth
from vio_nav.estimation.fused import FusedMethod
from vio_nav.estimation.method import Method, Mount, Uncertain
from vio_nav.estimation.paper.uncorrected import InsMethod, PaperMethod
from vio_nav.estimation.setup.checks import SetupChecks
from vio_nav.estimation.synchronisation.alignment import Aligner, Motion, Shot
from vio_nav.estimation.synchronisation.clock_steps import ClockSteps
from vio_nav.estimation.synchronisation.frozen_camera import FrozenCamera
from vio_nav.estimation.window.disputes import MISREAD_DOUBT
from vio_nav.vision.fixed_parts import read_mask
from vio_nav.vision.tracker import Tracks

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
        self.is_short_of_time = False  # set it to have less done for each frame
        self.use_gnss = True  # clear it to withhold the fixes
        self.last_frame: Frame | None = None
        self._aligner, self._frozen = Aligner(self.notices, self.settings.method != "fused"), FrozenCamera(self.notices)
        self._steps = ClockSteps(self.notices)
        self._method: Method | None = None
        self._ins_position = np.zeros(3)
        self._first_height, self._imu_refused = 0.0, False
        self._velocity_refused, self._flown_m = False, 0.0
        self._last: Estimate | None = None
        self._base: Estimate | None = None  # the last before a divergence: the method counts from there
        self._unfinished: tuple[Motion, Shot] | None = None
        self._finishing_s, self._has_diverged = 0.0, False  # since the last estimate
        self._earth, self._setup = self._first_earth(), self._new_setup()

    def add(self, sample: Sample) -> None:
        for steady in self._steps.steadied(sample):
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
        while self._aligner.has_work and (step := self._aligner.pop(self._time_offset_s(), flush)):
            started = time.perf_counter()
            motion, shot = step
            if not self.use_gnss:
                motion = motion._replace(fix=None, aided=False)
            if motion.fix and self.settings.method == "fused":
                motion = motion._replace(map_fix=self._earth.on_map(motion.fix))
            elif motion.fix:
                self._earth.tell(motion.fix)
            method = self._advanced(motion := self._trusted(motion))
            if shot:
                method.economise(self.is_short_of_time)
                shot = self._frozen.blinded(motion, shot)
                estimate = self._estimate(method, motion, shot)
                estimate.processing_s = time.perf_counter() - started + self._finishing_s
                self._unfinished = motion, shot
                yield estimate
                self._finish()

    def process(self, samples: Iterable[Sample]) -> Iterator[Estimate]:
        """All the estimates of a whole recording."""
        for sample in samples:
            self.add(sample)
            yield from self.estimates()
        yield from self.estimates(flush=True)

    def reset(self) -> None:
        """Forget all that was learnt. The next frame is the new origin."""
        self.resets, self._flown_m = self.resets + 1, 0.0
        self._method = self._last = self._base = self._unfinished = None
        self._aligner.restart()
        self._earth.start_again()

    def set_place(self, place: Place, variance: Vector | None = None) -> None:
        """Say where the aircraft is at the next frame. GNSS fixes win while they are being taken."""
        self._earth.tell(Fix(0.0, place, variance))

    def calibration(self) -> dict[str, Uncertain]:
        return self._method.calibration() if self._method else {}

    def fitted_mount(self) -> np.ndarray | None:
        """R_bc as the gyro and the images show it, however far that is from the setting."""
        return self._setup.fitted_mount()

    @property
    def waiting(self) -> bool:
        """Whether a frame waits for inertial data."""
        return self._aligner.waiting

    @property
    def skipped_images(self) -> int:
        return self.notices.count("skipped:image") + self.notices.count("late_image")

    @property
    def tracks(self) -> Tracks:
        """Of `last_frame`."""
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
            return FusedMethod(*arguments, self._setup)
        return UNCORRECTED_METHODS[self.settings.method](*arguments)

    def _advanced(self, motion: Motion) -> Method:
        if self._method is None:
            self._method = self._new_method(motion)
            self._ins_position, self._first_height = np.zeros(3), motion.height
            self._imu_refused = self._aligner.imu_check.refused
            return self._method
        self._ins_position = self._ins_position + motion.travel
        self._ins_position[2] = motion.height - self._first_height
        if self._aligner.imu_check.refused and not self._imu_refused:  # what was learnt from it is wrong
            self._imu_refused = True
            return self._started_again(motion, self._flown_m / 10)
        if isinstance(self._method, FusedMethod) and self._method.refuses_velocity:
            self._velocity_refused = True
            return self._started_again(self._trusted(motion), MISREAD_DOUBT * self._flown_m)
        try:
            with np.errstate(all="ignore"):
                self._method.advance(motion)
        except (ArithmeticError, ValueError):
            return self._diverged(motion)
        return self._method

    def _finish(self) -> None:
        unfinished, self._unfinished = self._unfinished, None
        if unfinished and self._method:
            started = time.perf_counter()
            try:
                with np.errstate(all="ignore"):
                    self._method.finish(*unfinished)
            except (ArithmeticError, ValueError):
                self._diverged(unfinished[0])
            self._finishing_s = time.perf_counter() - started

    def _diverged(self, motion: Motion) -> Method:
        self.notices.add(
            "diverged",
            "The estimator diverged. It forgot what it had learnt and went on from its last position.",
            "The inputs contradict each other or their variances: run `vio-nav check`.",
        )
        self._has_diverged = True
        return self._started_again(motion)

    def _trusted(self, motion: Motion) -> Motion:
        return (
            motion._replace(stale=(*motion.stale, "velocity"), velocity=np.zeros(3))
            if self._velocity_refused
            else motion
        )

    def _started_again(self, motion: Motion, doubt_m: float = 0.0) -> Method:
        self._method, self._base = self._new_method(motion), self._last
        if self._base:
            self._base = replace(
                self._base, position_covariance=self._base.position_covariance + doubt_m**2 * np.eye(3)
            )
        return self._method

    def _estimate(self, method: Method, motion: Motion, shot: Shot) -> Estimate:
        self.last_frame = shot.frame
        estimate = _finite_estimate(method, motion, shot)
        if estimate is None:
            method = self._diverged(motion)
            estimate = method.estimate(motion, shot)
        if self._has_diverged:
            estimate.state, self._has_diverged = State.CONTRADICTED, False
        if self._base:
            estimate.position = estimate.position + self._base.position
            estimate.position_covariance += self._base.position_covariance
        self._earth.locate(estimate)
        self._last, self._flown_m = estimate, self._flown_m + motion.dt * math.hypot(*estimate.velocity.tolist())
        estimate.ins_position, estimate.ins_velocity = self._ins_position, motion.velocity
        estimate.features, estimate.inliers = len(method.tracks.detected), method.tracks.inliers
        estimate.resets, estimate.clock_shift_s = self.resets, self._steps.shift_s
        self.recognitions = estimate.recognitions = self.recognitions + bool(estimate.recognition)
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

    def _missed(self, motion: Motion) -> tuple[str, ...]:
        """The stale inputs that the method cannot do without."""
        if self.settings.method != "fused":
            return motion.stale
        for name in motion.stale:
            if not self.notices.count(f"without:{name}"):
                zero = name == "velocity" and motion.velocity_is_zero
                words = (
                    "The INS velocity is zero, as from an autopilot with no position source"
                    if zero
                    else f"There is no {name} at times"
                )
                self.notices.add(f"without:{name}", f"{words}, and the estimate does without it.")
        return ("attitude",) if "attitude" in motion.stale and motion.imu is None else ()


def _finite_estimate(method: Method, motion: Motion, shot: Shot) -> Estimate | None:
    try:
        with np.errstate(all="ignore"):
            estimate = method.estimate(motion, shot)
    except (ArithmeticError, ValueError):  # a singular matrix, or the root of a negative variance
        return None
    variances = estimate.position_covariance.diagonal().tolist()
    is_sound = math.isfinite(sum(variances) + estimate.position.sum() + estimate.R_wb.sum()) and min(variances) >= 0
    return estimate if is_sound else None
