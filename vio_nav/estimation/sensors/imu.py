"""The gyro and the accelerometer. They are not measured against the state: they carry it."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import ATTITUDE, EYE, GRAVITY, POSITION, VELOCITY, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion
from vio_nav.synchronisation.history import ImuSpan

# The sizes are those of a consumer MEMS unit, whose gyro nobody may have zeroed.
GYRO_BIAS_SIGMA, FORCE_BIAS_SIGMA, SCALE_SIGMA = 0.05, 0.2, 0.01  # rad/s, m/s^2, share
CROSS_AXIS_SIGMA = 0.004  # the share of one axis that another reads
GYRO_BIAS_WALK, FORCE_BIAS_WALK = 5e-5**2, 2e-3**2  # a second, as the unit warms
GYRO_STRAIN, FORCE_STRAIN = 1e-3**2, 1e-2**2  # the same, times the squared rate or acceleration: manoeuvres shift them
LEAST_GYRO_NOISE, LEAST_FORCE_NOISE = 2e-4**2, 5e-3**2  # rad^2/s and (m/s)^2/s; vibration is measured, and adds
MANOEUVRE_NOISE = 0.002**2  # seconds, times the squared rate or acceleration: what no linear model holds
ROUGHNESS_TIME_S = 1.0
NOISE_SCALES = 0.03, 30.0  # the least and the most by which vision's innovations may multiply the noise densities
FIRST_FREEDOM, MOST_FREEDOM = 4.0, 30.0  # degrees of freedom that the first scales count for, and that are remembered
LONGEST_HOLD_S = 0.15  # of a reading, beyond which the sensor is too slow to carry the state


class Carried(NamedTuple):
    R_wb: np.ndarray  # at the end
    travel: np.ndarray
    delta_v: np.ndarray  # the change of velocity
    attitudes: np.ndarray  # (n, 3, 3) in the middle of each interval


class Imu(Sensor):
    def __init__(self, layout: Layout) -> None:
        gains = np.where(EYE, SCALE_SIGMA, CROSS_AXIS_SIGMA).ravel()  # of a matrix, row by row
        self.gyro_bias, self._gyro_scale = layout.add([GYRO_BIAS_SIGMA] * 3), layout.add(gains)
        self._force_bias, self._force_scale = layout.add([FORCE_BIAS_SIGMA] * 3), layout.add(gains)
        self._noise_scales, self._freedom = np.ones(2), np.full(2, FIRST_FREEDOM)  # the accelerometer's and the gyro's
        self.hold_s = 0.0  # for which the accelerometer typically repeats a reading
        self._force, self._force_age_s, self._hold_noise = np.zeros(3), 0.0, np.zeros(3)
        self._roughness: np.ndarray | None = None  # noise densities of the rates (3) and the forces (3)

    @property
    def biases(self) -> dict[str, slice]:
        return {"gyro": self.gyro_bias, "accelerometer": self._force_bias}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.walk[self.gyro_bias] = step.dt * (GYRO_BIAS_WALK + GYRO_STRAIN * now.rate.dot(now.rate))
        step.walk[self._force_bias] = step.dt * (
            FORCE_BIAS_WALK + FORCE_STRAIN * now.acceleration.dot(now.acceleration)
        )

    def learn_noise(self, nis: np.ndarray, freedom: np.ndarray) -> None:
        """Scale the noise by a keyframe's innovations of travel and of rotation, given as (2,) each.

        The samples' roughness overstates it where the airframe truly shakes, and understates it behind a filter.
        """
        freedom = np.clip(freedom, 0.0, 3.0)
        self._freedom = np.minimum(self._freedom + freedom, MOST_FREEDOM)
        excess = np.clip(nis, 0.0, 4 * freedom) - freedom
        self._noise_scales = np.clip(self._noise_scales * np.exp(excess / self._freedom), *NOISE_SCALES)

    @property
    def is_held(self) -> bool:
        """Whether readings are repeated for too long.

        A quiet unit repeats them too, but then steps by no more than its resolution.
        """
        return self.hold_s > LONGEST_HOLD_S and bool(self._hold_noise.max() > 10 * LEAST_FORCE_NOISE)

    def rate(self, reading: np.ndarray, x: np.ndarray) -> np.ndarray:
        return reading - reading.dot(x[self._gyro_scale].reshape(3, 3).T) - x[self.gyro_bias]

    def integrate(self, span: ImuSpan, now: Nominal) -> Carried:
        """Integrate from `now` over the span, which may run backwards."""
        x, dt = now.x, span.dt
        attitudes, R_wb = rotations.integrated(now.R_wb, self.rate(span.rates, x) * dt[:, None])
        forces = span.forces - span.forces.dot(x[self._force_scale].reshape(3, 3).T) - x[self._force_bias]
        accelerations = np.matmul(attitudes, forces[:, :, None])[:, :, 0] + GRAVITY
        elapsed = dt.cumsum()
        left = elapsed[-1] - elapsed + dt / 2
        return Carried(
            R_wb, now.velocity * elapsed[-1] + (dt * left).dot(accelerations), dt.dot(accelerations), attitudes
        )

    def carry(self, step: Transition, span: ImuSpan, now: Nominal, moves: bool = True) -> Carried:
        """Fill in the attitude's rows of the step, and unless `moves` is off those of position and velocity."""
        carried, F, dt = self.integrate(span, now), step.F, step.dt
        weighted = carried.attitudes.reshape(-1, 9).T * -span.dt
        F[ATTITUDE, self.gyro_bias] = by_bias = np.add.reduce(weighted, axis=1).reshape(3, 3)
        F[ATTITUDE, self._gyro_scale] = weighted.dot(span.rates).reshape(3, 9)
        gyro_noise, force_noise = self._noise(span, dt, carried)
        step.Q[ATTITUDE, ATTITUDE] += gyro_noise * dt
        if moves:
            by_turn = -rotations.skew(carried.delta_v - GRAVITY * dt)
            F[VELOCITY, ATTITUDE], F[VELOCITY, self.gyro_bias] = by_turn, by_turn.dot(by_bias) / 2
            F[VELOCITY, self._gyro_scale] = by_turn.dot(F[ATTITUDE, self._gyro_scale]) / 2
            F[VELOCITY, self._force_bias] = by_bias
            F[VELOCITY, self._force_scale] = weighted.dot(span.forces).reshape(3, 9)
            F[POSITION, ATTITUDE.start :], F[POSITION, VELOCITY] = F[VELOCITY, ATTITUDE.start :] * (dt / 2), EYE * dt
            F[POSITION, ATTITUDE] = -rotations.skew(carried.travel - (now.velocity + GRAVITY * (dt / 2)) * dt)
            step.add_velocity_noise(force_noise * dt)
        return carried

    def _noise(self, span: ImuSpan, dt: float, carried: Carried) -> tuple[np.ndarray, np.ndarray]:
        """Return the gyro's noise density as a matrix, and the accelerometer's for each axis, in the world frame."""
        if self._roughness is None:
            self._roughness = span.roughness
        self._roughness = self._roughness - (span.roughness - self._roughness) * math.expm1(-dt / ROUGHNESS_TIME_S)
        rate, acceleration, R = span.dt.dot(span.rates) / dt, carried.delta_v / dt, carried.R_wb
        force_scale, gyro_scale = self._noise_scales.tolist()
        gyro = (
            gyro_scale * (self._roughness[:3] + MANOEUVRE_NOISE * rate.dot(rate))
            + max(gyro_scale, 1) * LEAST_GYRO_NOISE
        )
        force = force_scale * (self._roughness[3:] + MANOEUVRE_NOISE * acceleration.dot(acceleration))
        return (R * gyro).dot(R.T), (R * R).dot(force + self._held_noise(span)) + max(
            force_scale, 1
        ) * LEAST_FORCE_NOISE

    def _held_noise(self, span: ImuSpan) -> np.ndarray:
        """Return the noise density d^2 T / 2 of readings that are repeated for a time T, and then step by d."""
        is_same = (span.forces[1:] == span.forces[:-1]).all(axis=1)
        dt, step = float(span.dt.sum()), span.forces[-1] - self._force
        if not (is_same.any() or self.hold_s) or not self._force.any():
            self._force = span.forces[-1]
            return self._hold_noise
        self._force_age_s += dt
        if step.any():
            hold_s = self._force_age_s / max((len(is_same) - np.count_nonzero(is_same)) / 2, 1) * is_same.any()
            share = -math.expm1(-self._force_age_s / (3 * ROUGHNESS_TIME_S))
            self.hold_s += share * (hold_s - self.hold_s)
            self._hold_noise = self._hold_noise + share * (step**2 * hold_s / 2 - self._hold_noise)
            self._force, self._force_age_s = span.forces[-1], 0.0
        return self._hold_noise
