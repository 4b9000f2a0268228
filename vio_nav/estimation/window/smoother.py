"""A fixed-lag smoother over the last keyframes, in covariance form.

The window's tracks are relinearised at each keyframe. A track is marginalised into the prior for good when its first
keyframe leaves the window, by which time the scale and the attitudes that it was linearised at have settled.
"""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.sensors.camera import FIRST_DEPTH_SIGMA_M, GROUND_WALK, KNOWN_DEPTH, LEAST_DEPTH_M, Clone
from vio_nav.estimation.state import ATTITUDE, KEYFRAME_STATES, POSITION, VELOCITY, CameraPose
from vio_nav.estimation.window import fitting
from vio_nav.estimation.window.depth_votes import are_alike
from vio_nav.estimation.window.innovation import Innovation, innovation_of, last_move
from vio_nav.estimation.window.landmarks import Window
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.estimation.window.reprojection import keyframes_of, undistorted
from vio_nav.vision.geometry import median
from vio_nav.vision.tracker import Tracks

KEYFRAMES = 12
MARGINALISED_SCALE_SIGMA = 0.2  # the largest at which tracks are marginalised
BETTER_FIT = 0.25  # the share of the residuals that a true step in the motion leaves
USELESS_PX = 8.0  # of noise: no rigid motion explains such a link
NEAR_GUESS = 0.35  # of the depth
MOST_RESCALE = 0.05  # at one keyframe
LEVEL_CHANGE = 0.3  # of the depth, from one surface to another
GUESS_SIGMAS = 3.0  # of a depth that was set from one move, in depths
SCALE_SPAN = 0.2  # in heights above the ground: over less, a tilt can pass for travel
FREE_STEP = 0.05  # in radians and in heights above the ground: the sigma that lets vision alone place a keyframe


class Smoother:
    def __init__(self, state: Filter) -> None:
        self._filter, self.belief, self._window = state, state.belief, Window()
        self._visual, self._ground = state.camera.lens.start, state.camera.ground
        self.times: list[float] = []  # of the keyframes
        self._landmarks: list[list[np.ndarray]] = []  # of each, from the tracks that have left the window
        self._surest: list[tuple[float, ...]] = []  # of each: its least horizontal variance, and east and north then
        self.marginalised: Marginalised | None = None  # the one that the newest pushed out
        self.sway = 0.0  # see `Fit`

    @property
    def keyframes(self) -> np.ndarray:
        return keyframes_of(self.belief.posterior.mean[self._visual :])

    def index_of(self, t: float) -> int:
        return self.times.index(t)

    def pose(self, keyframe: int) -> CameraPose:
        states = self.keyframes[keyframe]
        return CameraPose(states[:3], rotations.exp(states[3:6]).dot(self._window.nominal[keyframe]))

    def velocity(self, keyframe: int) -> np.ndarray:
        return self._window.sweeps[keyframe][:3]

    def rate(self, keyframe: int) -> np.ndarray:
        return self._window.sweeps[keyframe][3:]

    def travel_variance(self, start: int, end: int) -> float:
        """Of the horizontal travel between two keyframes."""
        a, b = (
            self._filter.size + KEYFRAME_STATES * (keyframe % len(self.times)) + np.arange(2)
            for keyframe in (start, end)
        )
        P = self.belief.posterior.covariance
        return max(float((P[a, a] - 2 * P[a, b] + P[b, b]).sum()), 0.0)

    @property
    def depth(self) -> float:
        """Of the ground level below the aircraft."""
        return self._filter.camera.depth(self.belief.posterior.mean)

    @property
    def depth_sigma(self) -> float:
        """The sigma of `depth`, as a share of it."""
        return self._filter.camera.depth_sigma(self.belief.posterior.mean, self.belief.posterior.covariance)

    @property
    def lens(self) -> np.ndarray:
        return self.belief.posterior.mean[self._filter.camera.lens]

    def undistorted(self, points: np.ndarray) -> np.ndarray:
        return undistorted(points, self.lens)

    @property
    def radial_sigma(self) -> float:
        return float(np.sqrt(self.belief.posterior.covariance[self._visual + 1, self._visual + 1]))

    @property
    def scale_sigma(self) -> float:
        """The sigma of the scale, as a share of it."""
        h = self._scale()
        return np.inf if h is None else float(np.sqrt(max(h.dot(self.belief.posterior.covariance).dot(h), 0.0)))

    def _scale(self) -> np.ndarray | None:
        """h, where h . x is the longest span of the newest unbroken links over its estimate. None if that is short."""
        positions = self.keyframes[:, :3]
        first, counts = len(positions) - 1, np.bincount(self._window.steps.keyframe, minlength=len(positions)).tolist()
        while first > 0 and counts[first - 1]:
            first -= 1
        if first >= len(positions) - 1:
            return None
        spans = positions[-1] - positions[first:]
        longest = int(np.add.reduce(spans * spans, axis=1).argmax())
        first, span = first + longest, spans[longest]
        if span.dot(span) < (SCALE_SPAN * self.depth) ** 2:
            return None
        h = np.zeros(len(self.belief.posterior.mean))
        gains, direction = keyframes_of(h[self._visual :])[:, :3], span / span.dot(span)
        gains[first], gains[-1] = -direction, direction
        return h

    def last_baseline(self) -> tuple[np.ndarray, np.ndarray]:
        """The travel between the two newest keyframes, and its covariance."""
        move = last_move(self.belief.posterior)
        return move.mean[:3], move.covariance[:3, :3]

    def forget_tracks(self) -> None:
        """Those in the window. The estimate stays: the prior's mean holds pulls that only they balance."""
        self.belief.prior.mean = self.belief.posterior.mean.copy()
        self.belief.posterior = self.belief.prior.copy()
        self._window.unlink(*range(len(self._window.nominal)))

    def forget_scale(self) -> None:
        """The velocity and the depth are as unknown as at the start."""
        self.forget_tracks()
        self._filter.forget_velocity()
        self._inflate_ground(FIRST_DEPTH_SIGMA_M)

    @property
    def ground_level(self) -> float:
        return float(self.belief.posterior.mean[self._ground])

    def guess_ground(self, level: float, depth: float) -> None:
        """A guess that is near enough to linearise at, and too loose to count as a measurement."""
        self.forget_tracks()
        self._inflate_ground(GUESS_SIGMAS * depth)
        H = np.eye(self._filter.size)[[self._ground]]
        self.belief.measure(H, np.array([level - self.ground_level]), np.array([(NEAR_GUESS * depth) ** 2]))

    def change_level(self) -> None:
        """From the second newest keyframe on, the tracks lie on something else, at a depth of its own."""
        level = np.zeros((1, len(self.belief.posterior.mean)))
        level[0, [self._ground, -1, -1 - KEYFRAME_STATES]] = LEVEL_CHANGE * self.depth
        self.belief.inflate(level)

    def _inflate_ground(self, sigma: float) -> None:
        level = np.zeros((1, len(self.belief.posterior.mean)))
        level[0, self._ground] = level[0, self._filter.size + 6 :: KEYFRAME_STATES] = sigma
        self.belief.inflate(level)

    def centre_ground(self, depth: float) -> None:
        """Move a vague guess of the ground level, so that the iteration starts near the answer."""
        change, window = self.depth - depth, self._window
        if not are_alike(depth, self.depth):  # what the tracks so far said was linearised far from the truth
            self.forget_tracks()
            change = float(self.belief.posterior.mean[2] - self.belief.posterior.mean[self._ground]) - depth
            self._inflate_ground(depth)
        self.belief.move(self._ground, change)
        self.belief.move(slice(self._filter.size + 6, None, KEYFRAME_STATES), change)
        if self.depth_sigma > 2 * GUESS_SIGMAS:
            H = np.eye(self._filter.size)[[2]] - np.eye(self._filter.size)[self._ground]
            self.belief.measure(H, np.zeros(1), np.array([(GUESS_SIGMAS * depth) ** 2]))
        window.top = float(self.keyframes[:, 2].max())
        window.rho[:] = 1 / max(window.top - self.belief.posterior.mean[self._ground], LEAST_DEPTH_M)

    def add_keyframe(self, t: float, clone: Clone) -> None:
        self._note_surest()
        self.times.append(t)
        self._surest.append((math.inf,))
        self._landmarks.append([])
        self.marginalised = None
        for gaussian in self.belief.both:
            gaussian.append(clone.J, clone.shift, clone.noise)
        self._window.nominal.append(clone.nominal)
        self._window.sweeps.append(clone.sweep)

    def _note_surest(self) -> None:
        variances = keyframes_of(self.belief.posterior.covariance.diagonal()[self._visual :])
        now = zip((variances[:, 0] + variances[:, 1]).tolist(), *self.keyframes[:, :2].T.tolist(), strict=True)
        self._surest = list(map(min, self._surest, now))

    def keep_newest(self) -> None:
        """Of keyframes that are not linked."""
        while len(self._window.nominal) > 1:
            self._remove_keyframe(0)

    def skip_previous(self, tracks: Tracks) -> Tracks | None:
        """Drop the second newest keyframe if most of `tracks` reach past it, and return them so extended.

        In a hover this keeps the older keyframes, whose parallax holds the landmarks' depths.
        """
        previous = len(self._window.nominal) - 2
        bridged = self._window.bridged(previous - 1, tracks)
        if len(bridged.ids) < 0.6 * len(tracks.ids):
            return None
        self._window.unlink(previous - 1)
        self._remove_keyframe(previous)
        return bridged

    def link(self, tracks: Tracks, camera: Camera, gate: float, may_step: bool, only_tests: bool) -> Innovation | None:
        """Take in the tracks between the two newest keyframes, if any, and keep the window within its size.

        Tracks whose innovation is beyond `gate` are left out, unless they `may_step`. So are all if it `only_tests`.
        """
        window, belief, links = self._window, self.belief, len(self._window.nominal) - 1
        fit = innovation = at = None
        if tracks.linked:
            keyframes = self.keyframes
            keyframes[:, 6] = np.minimum(keyframes[:, 6], keyframes[:, 2] - LEAST_DEPTH_M)
            window.link(links - 1, tracks, camera, keyframes[:, 2].max(), keyframes[-2:, 6].min())
            solution, innovation = self._solve_gated(camera.focal, gate, self.times[-1] - self.times[-2])
            if (may_step or innovation.nis <= gate) and not only_tests:
                belief.prior, belief.posterior, at, window.rho, fit = solution
                self.sway = fit.sway
            else:
                window.unlink(links - 1)
        leaving = window.leaving(links) if links >= KEYFRAMES else None
        # Tracks marginalised at a scale that is still a guess would make it look known, so those are let go.
        if leaving is not None and leaving.any() and not MARGINALISED_SCALE_SIGMA < self.scale_sigma < np.inf:
            fit = fit or fitting.fit_at(window, belief.posterior.mean[self._visual :], window.rho, camera.focal)
            belief.prior = fitting.marginalise(window, belief.prior, fit, leaving)
        if at is not None:
            belief.relinearise(at)
        if leaving is not None:
            self._keep_landmarks(leaving)
            self.marginalised = self._oldest()
            window.release(leaving)
            self._remove_keyframe(0)
        if innovation and innovation.nis <= gate and not only_tests:
            self._keep_scale(innovation.strain)
        return innovation

    def _keep_landmarks(self, leaving: np.ndarray) -> None:
        window, steps = self._window, self._window.steps.only(leaving)
        depths = 1 / window.rho[steps.landmark] + self.keyframes[steps.keyframe, 2] - window.top
        table = np.column_stack([*steps.before, np.maximum(depths, LEAST_DEPTH_M)])
        for kept, part in zip(self._landmarks, steps.links(), strict=False):
            kept.append(table[part])

    def _oldest(self) -> Marginalised:
        best, first = self.belief.posterior, self._filter.size
        P, (_, _, height, *_, ground) = best.covariance[first:, first:], self.keyframes[0].tolist()
        landmarks = np.concatenate(self._landmarks[0])
        depths = landmarks[:, 2]
        depth = median(depths) if len(depths) else max(height - ground, LEAST_DEPTH_M)
        sigma = float(np.sqrt(max(P[2, 2] - 2 * P[2, 6] + P[6, 6], 0.0))) / depth
        sigma = min(sigma, self.scale_sigma) if len(depths) else max(sigma, GROUND_WALK)
        pose = self.pose(0)
        lens = best.mean[self._filter.camera.lens].copy()
        pose = CameraPose(pose.position.copy(), pose.R_wc)
        # Odometry error moves the whole window, but what has accrued since this keyframe is not its own.
        own = self._surest[0][0] + math.dist(self._surest[0][1:], pose.position[:2]) ** 2
        shrunk = np.array([math.sqrt(min(own / (P[0, 0] + P[1, 1] + 1e-12), 1.0))] * 2 + [1.0] * 4)
        covariance = P[:6, :6] * np.outer(shrunk, shrunk)
        return Marginalised(self.times[0], pose, self.velocity(0), covariance, depth, sigma, landmarks, lens)

    def _keep_scale(self, strain: float) -> None:
        """Cancel the pull of the motion's noise on the scale.

        Whatever vision sees and the other sensors missed costs less in a smaller world, so the fit would shrink the
        scale a little at each link. That cost goes with the square of the scale, so its gradient is known.
        """
        h = self._scale()
        if h is not None and (variance := h.dot(self.belief.posterior.covariance).dot(h) + 1e-12) < NEAR_GUESS**2:
            for gaussian in self.belief.both:
                gaussian.mean += min(strain, MOST_RESCALE / variance) * gaussian.covariance.dot(h)

    def _solve_gated(self, focal_px: float, gate: float, interval_s: float) -> tuple[fitting.Solution, Innovation]:
        """An innovation beyond `gate` is put down to a step in the motion, so that it cannot bend calibration or scale.

        A large step first shows as a link that will not fit, because the robust loss gives it up.
        """
        belief, knows_depth = self.belief, self.depth_sigma < KNOWN_DEPTH

        def solved(prior: Gaussian) -> tuple[fitting.Solution, Innovation]:
            solution = fitting.optimise(self._window, prior, belief, focal_px, knows_depth)
            return solution, innovation_of(belief.posterior, solution.belief)

        plain, innovation = solved(belief.prior)
        if innovation.nis <= gate and plain.fit.is_close:
            return plain, innovation
        free, freely = solved(self._with_step(FREE_STEP * np.repeat([self.depth, 1.0], 3), interval_s))
        is_no_better = innovation.nis <= gate and free.fit.noise_px > BETTER_FIT * plain.fit.noise_px
        if min(plain.fit.noise_px, free.fit.noise_px) > USELESS_PX:
            return plain, freely._replace(nis=max(freely.nis, 2 * gate))
        if not free.fit.is_close or freely.nis <= gate or is_no_better:
            return plain, innovation
        prior = self._with_step(2 * freely.change, interval_s)
        return fitting.optimise(self._window, prior, belief, focal_px, False), freely

    def _with_step(self, sigma: np.ndarray, interval_s: float) -> Gaussian:
        """The prior with a step in travel (3) and attitude (3), and so in velocity, before the newest keyframe."""
        prior, of_motion = self.belief.prior, np.zeros((9, 9))
        of_motion[:3, POSITION], of_motion[3:6, ATTITUDE] = np.diag(sigma[:3]), np.diag(sigma[3:])
        of_motion[6:, VELOCITY] = np.diag(sigma[:3]) / interval_s
        steps = np.zeros((9, len(prior.mean)))
        steps[:, : self._filter.size] = self._filter.steps(of_motion)
        steps[:6, -KEYFRAME_STATES:-1] = np.diag(sigma)
        return Gaussian(prior.mean, prior.covariance + steps.T.dot(steps))

    def _remove_keyframe(self, keyframe: int) -> None:
        first = self._filter.size + KEYFRAME_STATES * keyframe
        for gaussian in self.belief.both:
            gaussian.remove(slice(first, first + KEYFRAME_STATES))
        del self.times[keyframe], self._landmarks[keyframe], self._surest[keyframe]
        del self._window.nominal[keyframe], self._window.sweeps[keyframe]
