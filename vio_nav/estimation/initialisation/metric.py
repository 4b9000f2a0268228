"""The scale, velocity and gravity that make a path seen up to scale metric. docs/method.md derives the problem.

It has the three-frame problem's form. The unknowns are the cameras' positions c, the scale s, the first velocity v and
gravity g. The bearings give the linear constraints c = s * (the path that was seen). The objective is the misfit of

    c_k - c_0 = v t_k + g t_k^2 / 2 + (the integrated specific force),

plus squared lengths that are known: gravity's, the speed, and distances that another sensor measured. Lengths hold
whatever the heading is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from vio_nav.estimation.initialisation.stretch import View, has_imu, preintegrated
from vio_nav.estimation.initialisation.structure import Structure
from vio_nav.estimation.sensors import barometer
from vio_nav.estimation.sensors.imu import FORCE_BIAS_SIGMA
from vio_nav.estimation.state import EYE, GRAVITY
from vio_nav.solver.constraints import factor
from vio_nav.solver.continuation import follow

SCALE, VELOCITY, DOWN, UNKNOWNS = 0, slice(1, 4), slice(4, 7), 7  # the positions follow these
ANY_DEPTH_M, ANY_DEPTH_SIGMA = 20.0, math.log(10)  # with nothing to tell, a scene is from 2 to 200 m away
RANGEFINDER_SIGMA = math.log(1.5)  # it may see a leg, and any distance that was flown outweighs it
STARTS = (1.0, 0.1, 10.0)  # in those depths: the objective may have several minima
FORCE_NOISE = 0.03**2  # (m/s)^2/s, with vibration
LEAST_TILT_SIGMA, GRAVITY_SIGMA_MPS2 = math.radians(2), 0.03
LEAST_PATH_SIGMA, SHAPE_SHARE = 3e-4, 0.003  # of a position that was seen, in depths and as a share of its step
LENGTH_SHARE = 0.03  # of a distance, for the lens and the timing
TOLERANCE, MOST_ITERATIONS = 1e-4, 60


class Length(NamedTuple):
    """A horizontal distance that was measured. `weights` (views,) combine the cameras' positions into its vector."""

    weights: np.ndarray
    metres: float
    sigma_m: float


class Metric(NamedTuple):
    depth_m: float  # of the scene at the first view, which is the scale
    sigma: float  # of its logarithm
    velocity: np.ndarray | None  # at the first view, if there is an IMU
    up: np.ndarray  # against gravity, in the frame of the structure


class Problem:
    def __init__(self, views: list[View], structure: Structure, lengths: list[Length]) -> None:
        count, belief = len(views), views[0].belief
        self.size, self.is_inertial, self._path = UNKNOWNS + 3 * count, has_imu(views), structure.positions.ravel()
        self.A = np.column_stack([-self._path, np.zeros((3 * count, UNKNOWNS - 1)), np.eye(3 * count)])
        self._tilt_sigma = max(belief.tilt_sigma, LEAST_TILT_SIGMA) if self.is_inertial else 1e-3
        self._prior = ANY_DEPTH_M, ANY_DEPTH_SIGMA
        if range_m := views[0].motions[-1].range_m:
            self._prior = range_m * abs(belief.R_wb[2, 2]) / max(structure.height, 0.1), RANGEFINDER_SIGMA
        unknowns = np.eye(self.size)
        positions = unknowns[UNKNOWNS:].reshape(count, 3, -1)
        self.lengths = [(np.tensordot(each.weights, positions[:, :2], 1), *each[1:]) for each in lengths]
        self.lengths = [(L, d, math.hypot(sigma, LENGTH_SHARE * d)) for L, d, sigma in self.lengths]
        self.lengths.append((unknowns[DOWN], -GRAVITY[2], GRAVITY_SIGMA_MPS2))
        self.lengths.append((unknowns[VELOCITY], belief.speed_mps, belief.speed_sigma_mps + 0.02))
        self._climb = self._measured_climb(views, positions[-1] - positions[0])
        self.rows, self.values, self._seen_share = np.zeros((0, self.size)), np.zeros(0), np.zeros(0)
        if self.is_inertial:
            self._add_imu(views, structure, positions)

    @staticmethod
    def _measured_climb(views: list[View], travel: np.ndarray) -> tuple[np.ndarray, float, float] | None:
        first, last = views[0].motions[-1], views[-1].motions[-1]
        if "height" in first.stale + last.stale:
            return None
        climb_m, walk = last.height - first.height, barometer.WALK_M2PS * (last.t - first.t)
        return travel, climb_m, math.sqrt(2 * barometer.NOISE_M**2 + walk + (LENGTH_SHARE * climb_m) ** 2)

    def _add_imu(self, views: list[View], structure: Structure, positions: np.ndarray) -> None:
        """Whiten the IMU's equations so that its own errors and those of the path, which grow with s, are diagonal."""
        integrals = preintegrated(views, structure.gyro_bias)
        t, later = integrals.elapsed_s, len(views) - 1
        rows = positions[1:] - positions[0]
        rows[:, :, VELOCITY] = -(t[1:] - t[0])[:, None, None] * EYE
        rows[:, :, DOWN] = -(t[1:] ** 2 - t[0] ** 2)[:, None, None] / 2 * EYE
        travel = integrals.travel + integrals.R_wb.dot(views[0].calibration.mount.position)
        by_bias, by_force = ((each[1:] - each[0]).reshape(-1, 3) for each in integrals[-2:])
        sooner, longer = (each.outer(t[1:] - t[0], t[1:] - t[0]) for each in (np.minimum, np.maximum))
        felt = np.kron(FORCE_NOISE * sooner**2 * (longer / 2 - sooner / 6) + 1e-8 * np.eye(later), EYE)
        felt += by_bias.dot(structure.gyro_bias_covariance).dot(by_bias.T) + FORCE_BIAS_SIGMA**2 * by_force.dot(
            by_force.T
        )
        strides = np.linalg.norm(np.diff(structure.positions, axis=0), axis=1)
        seen = structure.covariance[3:, 3:] + np.diag(np.repeat(LEAST_PATH_SIGMA**2 + (SHAPE_SHARE * strides) ** 2, 3))
        self._seen_share, axes = eigh(seen, felt)
        self.rows, self.values = axes.T.dot(rows.reshape(-1, self.size)), (travel[1:] - travel[0]).ravel().dot(axes)

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the misfits in sigmas, and their Jacobian."""
        s, unknowns = x[SCALE], np.eye(UNKNOWNS, self.size)
        gain = 1 / np.sqrt(1 + self._seen_share * s * s)
        inertial, by_x = gain * (self.rows.dot(x) - self.values), gain[:, None] * self.rows
        by_x[:, SCALE] -= inertial * gain**2 * self._seen_share * s
        (depth_m, depth_sigma), tilt_mps2 = self._prior, -GRAVITY[2] * self._tilt_sigma
        others = [(math.log(s / depth_m) / depth_sigma, unknowns[SCALE] / (s * depth_sigma))]
        others += [(x[axis] / tilt_mps2, unknowns[axis] / tilt_mps2) for axis in (DOWN.start, DOWN.start + 1)]
        for L, metres, sigma in self.lengths:
            vector, unit = L.dot(x), sigma * (2 * metres + sigma)
            others.append(((vector.dot(vector) - metres**2) / unit, 2 * vector.dot(L) / unit))
        if self._climb:
            L, metres, sigma = self._climb
            travel, up = L.dot(x), x[DOWN] / GRAVITY[2]
            others.append(
                ((up.dot(travel) - metres) / sigma, (up.dot(L) + travel.dot(unknowns[DOWN]) / GRAVITY[2]) / sigma)
            )
        values, slopes = zip(*others, strict=True)
        return np.append(inertial, values), np.vstack([by_x, slopes])

    def start(self, depth_m: float) -> np.ndarray:
        """Return a feasible point at this scale, with the velocity that suits it."""
        x = np.concatenate([[depth_m], np.zeros(3), GRAVITY, depth_m * self._path])
        if self.is_inertial:
            x[VELOCITY] = np.linalg.lstsq(self.rows[:, VELOCITY], self.values - self.rows.dot(x), rcond=None)[0]
        return x

    def solve(self) -> Metric:
        """Follow the continuation method from each start, and keep the lowest minimum."""
        constraints, last = factor(self.A, np.zeros(len(self.A))), {}

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if x.tobytes() not in last:
                last[x.tobytes()] = self.residuals(x)
            return last[x.tobytes()]

        def fun(x: np.ndarray) -> float:
            return float(at(x)[0].dot(at(x)[0])) / 2 if x[SCALE] > 0 else math.inf

        def jac(x: np.ndarray) -> np.ndarray:
            return at(x)[0].dot(at(x)[1])

        def hess(x: np.ndarray) -> np.ndarray:
            return at(x)[1].T.dot(at(x)[1])

        starts, met = [self.start(share * self._prior[0]) for share in STARTS], np.zeros(len(self.A))
        reached = [follow(fun, jac, hess, x, met, constraints, TOLERANCE, MOST_ITERATIONS, 1e4) for x in starts]
        best, Z = min(reached, key=lambda each: each.fun), constraints.null
        x, freedom = best.x, max(len(at(best.x)[0]) - UNKNOWNS, 1)
        variance = _scale_variance(at(x)[1].dot(Z.T), Z[:, SCALE])
        sigma = math.sqrt(variance * max(2 * best.fun / freedom, 1.0)) / x[SCALE]
        for rival in reached:  # a minimum that is nearly as low is as likely
            sigma = max(sigma, abs(math.log(rival.x[SCALE] / x[SCALE])) / math.sqrt(1 + 2 * (rival.fun - best.fun)))
        up = -x[DOWN] / np.linalg.norm(x[DOWN])
        return Metric(x[SCALE], min(sigma, ANY_DEPTH_SIGMA), x[VELOCITY] if self.is_inertial else None, up)


def _scale_variance(J: np.ndarray, scale: np.ndarray) -> float:
    """Return the variance of scale . y, where the misfits in sigmas have the Jacobian J by y."""
    weights = np.linalg.lstsq(J.T, scale, rcond=1e-12)[0]
    return float(weights.dot(weights))
