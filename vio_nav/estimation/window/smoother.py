"""A fixed-lag smoother over the last keyframes, in covariance form.

The window's tracks are relinearised at each keyframe. A track is marginalised into the prior for good when its first
keyframe leaves the window, by which time the scale and the attitudes that it was linearised at have settled.
"""

import math
from dataclasses import replace

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.sensors.camera import Clone
from vio_nav.estimation.sensors.scene_depth import KNOWN_DEPTH, LEAST_DEPTH_M
from vio_nav.estimation.sensors.sensor import Measurement
from vio_nav.estimation.state import ATTITUDE, GROUND, KEYFRAME_STATES, POSITION, VELOCITY, ZOOM, CameraPose
from vio_nav.estimation.window import fitting
from vio_nav.estimation.window.innovation import GATE, Innovation, as_measurement, innovation_of, last_move
from vio_nav.estimation.window.landmarks import Window
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.estimation.window.reprojection import keyframes_of, undistorted
from vio_nav.vision.geometry import median, unit_rays
from vio_nav.vision.tracker import Tracks

KEYFRAMES, MOST_KEYFRAMES = 12, 22  # the latter while the scale still moves, so that tracks are relinearised for longer
SETTLED_SCALE_SIGMA = 0.025
MARGINALISED_SCALE_SIGMA = 0.2  # the largest at which tracks are marginalised
USELESS_PX = 8.0  # of noise: no rigid motion explains such a link
NEAR_GUESS = 0.35  # of the depth
MOST_RESCALE = 0.05  # at one keyframe
LEVEL_CHANGE = 0.3  # of the depth, from one surface to another
NO_DEPTH = 5.0  # a sigma, as a share of the depth, at which tracks cannot be linearised
SCALE_SPAN = 0.2  # in heights above the ground: over less, a tilt can pass for travel
FREE_STEP = 0.05  # in radians, in depths and of the focal length: the sigma that lets vision alone place a keyframe


class Smoother:
    def __init__(self, state: Filter) -> None:
        self._filter, self.belief, self._window = state, state.belief, Window()
        self._visual, self._scene = state.camera.shared.start, state.scene
        self.times: list[float] = []  # of the keyframes
        self._flown_m: list[float] = []
        self._breathing: list[float] = []  # the variance of each one's own zoom
        self._landmarks: list[list[np.ndarray]] = []  # of each, with their ranges, from the tracks that have left
        self._surest: list[tuple[float, ...]] = []  # of each: its least horizontal variance, and east and north then
        self.marginalised: Marginalised | None = None  # the one that the newest pushed out
        self._focal_px = math.nan
        self.sway = 0.0  # see `Fit`

    @property
    def keyframes(self) -> np.ndarray:
        return keyframes_of(self.belief.posterior.mean[self._visual :])

    def index_of(self, t: float) -> int:
        return self.times.index(t)

    def pose(self, keyframe: int) -> CameraPose:
        states = self.keyframes[keyframe]
        return CameraPose(states[:3], rotations.exp(states[3:6]).dot(self._window.nominal[keyframe]))

    def points(self) -> np.ndarray:
        """Return the (n, 3) landmarks of the window, in the world."""
        return self._window.points(self.belief.posterior.mean[self._visual :])

    def sweep(self, keyframe: int) -> np.ndarray:
        """Return a keyframe's velocity and rate, in the world."""
        return self._window.sweeps[keyframe]

    def travel_variance(self, start: int, end: int) -> float:
        """Return the variance of the horizontal travel between two keyframes."""
        a, b = (
            self._filter.size + KEYFRAME_STATES * (keyframe % len(self.times)) + np.arange(2)
            for keyframe in (start, end)
        )
        P = self.belief.posterior.covariance
        return max(float((P[a, a] - 2 * P[a, b] + P[b, b]).sum()), 0.0)

    @property
    def depth(self) -> float:
        """The distance of the scene, which is the unit of length."""
        return self._scene.depth(self.belief.posterior.mean)

    @property
    def depth_sigma(self) -> float:
        """The sigma of `depth`, as a share of it."""
        return self._scene.depth_sigma(self.belief.posterior.mean, self.belief.posterior.covariance)

    @property
    def looks_down(self) -> bool:
        return self._scene.looks_down

    @property
    def has_depth(self) -> bool:
        """Whether the depth is known well enough to linearise tracks at."""
        return self.depth_sigma < NO_DEPTH

    @property
    def lens(self) -> np.ndarray:
        return self.belief.posterior.mean[self._filter.camera.lens]

    def undistorted(self, points: np.ndarray) -> np.ndarray:
        return undistorted(points, self.lens)

    @property
    def radial_sigma(self) -> float:
        return float(np.sqrt(self.belief.posterior.covariance[self._visual, self._visual]))

    @property
    def scale_sigma(self) -> float:
        """The sigma of the scale, as a share of it."""
        h = self._scale()
        return np.inf if h is None else float(np.sqrt(max(h.dot(self.belief.posterior.covariance).dot(h), 0.0)))

    def _scale(self) -> np.ndarray | None:
        """Return the gradient of the scale: that of the longest span of the newest unbroken links, over its length.

        None if that span is short.
        """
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
        """Return the travel between the two newest keyframes, and its covariance."""
        move = last_move(self.belief.posterior)
        return move.mean[:3], move.covariance[:3, :3]

    def forget_tracks(self) -> None:
        """Drop the window's tracks. The estimate stays: the prior's mean holds pulls that only they balance."""
        self.belief.prior.mean = self.belief.posterior.mean.copy()
        self.belief.posterior = self.belief.prior.copy()
        self._window.unlink(*range(len(self._window.nominal)))

    def set_depth(self, height_m: float, range_m: float, sigma: float) -> None:
        """Start again from a guess of the scene's depth. `sigma` is a share of it."""
        self.forget_tracks()
        scene, mean, rows = self._scene, self.belief.posterior.mean, np.eye(self._filter.size)
        height_m = max(height_m, LEAST_DEPTH_M)
        self.belief.move(scene.ground, mean[2] - height_m - mean[scene.ground])
        self.belief.move(scene.range, math.log(range_m) - mean[scene.range])
        self.belief.inflate_states(np.array([scene.ground, scene.range]), 3 * np.array([height_m, 1.0]))
        H = np.array([(rows[2] - rows[scene.ground]) / height_m, rows[scene.range]])
        self.belief.measure(H, np.zeros(2), np.full(2, sigma**2))

    def change_level(self) -> None:
        """Let the tracks from the second newest keyframe on lie on something else, at a height of its own."""
        level = np.zeros((1, len(self.belief.posterior.mean)))
        level[0, self._scene.ground] = keyframes_of(level[0, self._visual :])[-2:, GROUND] = LEVEL_CHANGE * self.depth
        self.belief.inflate(level)

    def add_keyframe(self, t: float, clone: Clone) -> None:
        self._note_surest()
        self.times.append(t)
        self._breathing.append(clone.noise[ZOOM, ZOOM])
        self._flown_m.append(self._filter.flown_m)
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
        """Remove all keyframes but the newest, and their tracks."""
        if len(self._window.steps.keyframe):
            self.forget_tracks()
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

    def link(self, tracks: Tracks, camera: Camera, may_step: bool) -> Innovation | None:
        """Take in the tracks between the two newest keyframes, if any, and keep the window within its size.

        Tracks beyond the gate count as one outlier, and cut the window. If they `may_step`, the motion is taken to
        have stepped instead. Returns None if no rigid motion explains them.
        """
        window, belief, links = self._window, self.belief, len(self._window.nominal) - 1
        fit = innovation = at = None
        self._focal_px = camera.focal
        if tracks.linked:
            keyframes = self.keyframes
            keyframes[:, GROUND] = np.minimum(keyframes[:, GROUND], keyframes[:, 2] - LEAST_DEPTH_M)
            window.link(tracks, camera, belief.posterior.mean[self._visual :])
            fitted, innovation = self._fit_gated(may_step)
            if isinstance(fitted, fitting.Fitted):
                belief.prior, belief.posterior, at, rho, fit = fitted
                window.set_rho(rho, fit.rho, fit.linear)
                self.sway, self._scene.looks_down = fit.sway, window.looks_down
            else:
                window.unlink(links - 1)
                if fitted:
                    belief.measure(fitted.H, fitted.residual, fitted.noise)
        self._shorten(fit, at)
        self._shorten(None, None)  # a window that has grown comes back to its size
        if innovation and innovation.passes:
            self._learn_breathing()
        return innovation

    def _shorten(self, fit: fitting.Fit | None, at: np.ndarray | None) -> None:
        """Marginalise the oldest keyframe if the window is full. `fit` and the belief are linearised at `at`."""
        window, belief, links = self._window, self.belief, len(self.times) - 1
        scale_sigma = self.scale_sigma if links >= KEYFRAMES else math.inf
        is_full = links >= (MOST_KEYFRAMES if SETTLED_SCALE_SIGMA < scale_sigma < math.inf else KEYFRAMES)
        leaving = window.leaving(links) if is_full else None
        # Tracks marginalised at a scale that is still a guess would make it look known, so those are let go.
        if leaving is not None and leaving.any() and not MARGINALISED_SCALE_SIGMA < scale_sigma < math.inf:
            fit = fit or fitting.fit_at(window, belief.posterior.mean[self._visual :], window.rho, self._focal_px)
            belief.prior = fitting.marginalise(window, belief.prior, fit, leaving)
        if at is not None:
            belief.relinearise(at)
        if leaving is not None:
            self._keep_landmarks(leaving)
            self.marginalised = self.marginalised or self._oldest()
            window.release(leaving)
            self._remove_keyframe(0)

    def _learn_breathing(self) -> None:
        """Tell the camera's model how the zoom of the second newest keyframe, which is linked both ways, came out."""
        best, states = self.belief.posterior, [ZOOM - 2 * KEYFRAME_STATES, self._filter.camera.zoom]
        (own, shared), (_, common) = best.covariance[np.ix_(states, states)].tolist()
        change = best.mean[states[0]] - best.mean[states[1]]
        self._filter.camera.learn_breathing(change, own - 2 * shared + common, self._breathing[-2])

    def _keep_landmarks(self, leaving: np.ndarray) -> None:
        steps = self._window.steps.only(leaving)
        for kept, part in zip(self._landmarks, steps.links(), strict=False):
            kept.append(np.column_stack([*steps.before[:, part], 1 / steps.rho[part]]))

    def _oldest(self) -> Marginalised | None:
        """Describe the oldest keyframe, unless it has no landmarks: then no image has checked its tilt or depth."""
        pose, landmarks = self.pose(0), np.concatenate([np.zeros((0, 3)), *self._landmarks[0]])
        landmarks[:, 2] *= -unit_rays(self.undistorted(landmarks[:, :2]), pose.R_wc)[2]  # from range to depth
        if not len(landmarks := landmarks[landmarks[:, 2] > LEAST_DEPTH_M]):
            return None
        first, depth = self._filter.size, median(landmarks[:, 2])
        P = self.belief.posterior.covariance[first:, first:]
        sigma = float(np.sqrt(max(P[2, 2] - 2 * P[2, GROUND] + P[GROUND, GROUND], 0.0))) / depth
        sigma, lens = min(sigma, self.scale_sigma), self.lens
        pose = CameraPose(pose.position.copy(), pose.R_wc)
        # Odometry error moves the whole window, but what has accrued since this keyframe is not its own.
        own = self._surest[0][0] + math.dist(self._surest[0][1:], pose.position[:2]) ** 2
        shrunk = np.array([math.sqrt(min(own / (P[0, 0] + P[1, 1] + 1e-12), 1.0))] * 2 + [1.0] * 4)
        covariance = P[:6, :6] * np.outer(shrunk, shrunk)
        flown_m = self._flown_m[0]
        return Marginalised(self.times[0], pose, self.sweep(0), covariance, depth, sigma, landmarks, lens, flown_m)

    def keep_scale(self, metric_nis: float) -> None:
        """Cancel the pull of the motion's noise on the scale.

        Whatever vision sees and the other sensors missed costs less in a smaller world, so the fit would shrink the
        scale a little at each link. That cost goes with the square of the scale, so its gradient is known.
        Call it once for each link that stays in the window.
        """
        h = self._scale()
        if h is not None and (variance := h.dot(self.belief.posterior.covariance).dot(h) + 1e-12) < NEAR_GUESS**2:
            old = self.belief.posterior.mean.copy()
            for gaussian in self.belief.both:
                gaussian.pull(min(metric_nis, MOST_RESCALE / variance) * h)
            self.belief.relinearise(old)

    def _fit_gated(self, may_step: bool) -> tuple[fitting.Fitted | Measurement | None, Innovation | None]:
        """Fit the window with its newest link, or for a link beyond the gate return the gated move that it shows.

        A large step first shows as a link that will not fit, because the robust loss gives it up. So such a link is
        fitted again with the newest keyframe set free.
        """
        belief, best = self.belief, self.belief.posterior
        knows_depth = min(self.depth_sigma, self.scale_sigma) < KNOWN_DEPTH

        def fitted(prior: Gaussian, polishes: bool) -> fitting.Fitted:
            return fitting.optimise(self._window, prior, best.mean, self._focal_px, not polishes, belief.carry_over)

        plain = fitted(belief.prior, not knows_depth)
        innovation = innovation_of(best, plain.belief)
        if innovation.passes and plain.fit.is_close:
            return plain, innovation
        step = FREE_STEP * np.array([self.depth] * 3 + [1.0] * 3 + [float(not may_step)])
        free = fitted(self._with_step(belief.prior, step), True)
        if min(plain.fit.noise_px, free.fit.noise_px) > USELESS_PX:
            return None, None
        move = as_measurement(self._with_step(best, step), free.belief)
        nis = move.nis(best.covariance) if len(move.residual) else 0.0
        if nis <= GATE or not free.fit.is_close:
            return (plain if innovation.passes else None), (innovation if innovation.passes else None)
        innovation = innovation_of(best, free.belief)._replace(nis=nis)
        if may_step:
            return fitted(self._with_step(belief.prior, 2 * np.append(innovation.change, 0.0)), True), innovation
        return move.gated(best.covariance), innovation

    def _with_step(self, belief: Gaussian, sigma: np.ndarray) -> Gaussian:
        """Add a step in travel (3), and so in velocity, in attitude (3) and in zoom before the newest keyframe."""
        of_motion = np.zeros((10, 9))
        of_motion[:3, POSITION], of_motion[3:6, ATTITUDE] = np.diag(sigma[:3]), np.diag(sigma[3:6])
        of_motion[7:, VELOCITY] = np.diag(sigma[:3]) / (self.times[-1] - self.times[-2])
        steps = np.zeros((10, len(belief.mean)))
        steps[:, : self._filter.size] = self._filter.steps(of_motion)
        steps[:7, -KEYFRAME_STATES : ZOOM + 1 - KEYFRAME_STATES] = np.diag(sigma)
        return replace(belief, covariance=belief.covariance + steps.T.dot(steps))

    def _remove_keyframe(self, keyframe: int) -> None:
        first = self._filter.size + KEYFRAME_STATES * keyframe
        for gaussian in self.belief.both:
            gaussian.remove(slice(first, first + KEYFRAME_STATES))
        del self._breathing[keyframe]
        del self.times[keyframe], self._flown_m[keyframe], self._landmarks[keyframe], self._surest[keyframe]
        del self._window.nominal[keyframe], self._window.sweeps[keyframe]
