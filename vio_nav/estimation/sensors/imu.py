"""The gyro and the accelerometer. They are not measured against the state: they carry it."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import ATTITUDE, EYE, GRAVITY, POSITION, VELOCITY, Layout, Nominal, Transition
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.estimation.synchronisation.history import ImuSpan

# The sizes are those of a consumer MEMS unit after an autopilot's own calibration.
GYRO_BIAS_SIGMA, FORCE_BIAS_SIGMA, SCALE_SIGMA = 0.01, 0.2, 0.01  # rad/s, m/s^2, share
GYRO_BIAS_WALK, FORCE_BIAS_WALK = 5e-5**2, 2e-3**2  # a second, as the unit warms
LEAST_GYRO_NOISE, LEAST_FORCE_NOISE = 2e-4**2, 5e-3**2  # rad^2/s and (m/s)^2/s; vibration is measured, and adds
MANOEUVRE_NOISE = 0.002**2  # seconds, times the squared rate or acceleration: axes that are not quite square
ROUGHNESS_TIME_S = 1.0
FAULTY_GYRO_WALK, FAULTY_FORCE_WALK = 0.03**2, 0.7**2  # a second: the bias of a faulty unit may be anything
LONGEST_HOLD_S = 0.15  # of a reading, beyond which the sensor is too slow to carry the state


class Carried(NamedTuple):
    R_wb: np.ndarray  # at the end
    travel: np.ndarray
    delta_v: np.ndarray  # the change of velocity
    attitudes: np.ndarray  # (n, 3, 3) in the middle of each interval


class Imu(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.gyro_bias, self._gyro_scale = layout.add([GYRO_BIAS_SIGMA] * 3), layout.add([SCALE_SIGMA] * 3)
        self._force_bias, self._force_scale = layout.add([FORCE_BIAS_SIGMA] * 3), layout.add([SCALE_SIGMA] * 3)
        # Nothing is compared with these two. They are suspected when the sources that are disagree with them.
        self.gyro_monitor, self.force_monitor = Monitor(math.inf), Monitor(math.inf)
        self.noise_scale = 1.0  # by vision's innovations
        self.hold_s = 0.0  # for which the accelerometer typically repeats a reading
        self._force, self._force_age_s, self._hold_noise = np.zeros(3), 0.0, np.zeros(3)
        self._roughness: np.ndarray | None = None  # noise densities of the rates (3) and the forces (3)

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        for monitor, bias, walk, faulty_walk in (
            (self.gyro_monitor, self.gyro_bias, GYRO_BIAS_WALK, FAULTY_GYRO_WALK),
            (self.force_monitor, self._force_bias, FORCE_BIAS_WALK, FAULTY_FORCE_WALK),
        ):
            step.walk[bias] = step.dt * (faulty_walk if monitor.is_faulty else walk * self.noise_scale)

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        """No update, only the way back: a faulty unit agrees while its bias could be that of a sound one."""
        for monitor, bias, sigma in (
            (self.gyro_monitor, self.gyro_bias, GYRO_BIAS_SIGMA),
            (self.force_monitor, self._force_bias, FORCE_BIAS_SIGMA),
        ):
            if monitor.is_faulty and motion.imu is not None:
                slack = np.minimum(np.sqrt(np.abs(covariance.diagonal()[bias])), 3 * sigma)
                monitor.record(motion.t, bool((np.abs(now.x[bias]) < 3 * sigma + slack).all()))
        return []

    @property
    def is_held(self) -> bool:
        """A quiet unit repeats its readings too, but then steps by no more than its resolution."""
        return self.hold_s > LONGEST_HOLD_S and bool(self._hold_noise.max() > 10 * LEAST_FORCE_NOISE)

    def rate(self, reading: np.ndarray, x: np.ndarray) -> np.ndarray:
        return reading * (1 - x[self._gyro_scale]) - x[self.gyro_bias]

    def integrate(self, span: ImuSpan, now: Nominal) -> Carried:
        """From `now` over the span, which may run backwards."""
        x, dt = now.x, span.dt
        attitudes, R_wb = rotations.integrated(now.R_wb, self.rate(span.rates, x) * dt[:, None])
        forces = span.forces * (1 - x[self._force_scale]) - x[self._force_bias]
        accelerations = np.matmul(attitudes, forces[:, :, None])[:, :, 0] + GRAVITY
        elapsed = dt.cumsum()
        left = elapsed[-1] - elapsed + dt / 2
        return Carried(
            R_wb, now.velocity * elapsed[-1] + (dt * left).dot(accelerations), dt.dot(accelerations), attitudes
        )

    def carry(self, step: Transition, span: ImuSpan, now: Nominal, moves: bool = True) -> Carried:
        """Fill in the attitude's rows of the step, and unless `moves` is off those of position and velocity."""
        carried, F, dt = self.integrate(span, now), step.F, step.dt

        def summed(matrices: np.ndarray) -> np.ndarray:
            return -span.dt.dot(matrices.reshape(-1, 9)).reshape(3, 3)

        F[ATTITUDE, self.gyro_bias] = by_bias = summed(carried.attitudes)
        F[ATTITUDE, self._gyro_scale] = summed(carried.attitudes * span.rates[:, None])
        gyro_noise, force_noise = self._noise(span, dt, carried)
        step.Q[ATTITUDE, ATTITUDE] += gyro_noise * dt
        if moves:
            by_turn = -rotations.skew(carried.delta_v - GRAVITY * dt)
            F[VELOCITY, ATTITUDE], F[VELOCITY, self.gyro_bias] = by_turn, by_turn.dot(by_bias) / 2
            F[VELOCITY, self._gyro_scale] = by_turn.dot(F[ATTITUDE, self._gyro_scale]) / 2
            F[VELOCITY, self._force_bias] = by_bias
            F[VELOCITY, self._force_scale] = summed(carried.attitudes * span.forces[:, None])
            F[POSITION, ATTITUDE.start :], F[POSITION, VELOCITY] = F[VELOCITY, ATTITUDE.start :] * (dt / 2), EYE * dt
            step.add_velocity_noise(force_noise * dt)
        return carried

    def _noise(self, span: ImuSpan, dt: float, carried: Carried) -> tuple[np.ndarray, np.ndarray]:
        """The gyro's noise density as a matrix, and the accelerometer's for each axis, both in the world frame."""
        if self._roughness is None:
            self._roughness = span.roughness
        self._roughness = self._roughness - (span.roughness - self._roughness) * math.expm1(-dt / ROUGHNESS_TIME_S)
        rate, acceleration, R = span.dt.dot(span.rates) / dt, carried.delta_v / dt, carried.R_wb
        gyro = self._roughness[:3] + (LEAST_GYRO_NOISE + MANOEUVRE_NOISE * rate.dot(rate)) * self.noise_scale
        force = (LEAST_FORCE_NOISE + MANOEUVRE_NOISE * acceleration.dot(acceleration)) * self.noise_scale
        return (R * gyro).dot(R.T), (R * R).dot(self._roughness[3:] + self._held_noise(span)) + force

    def _held_noise(self, span: ImuSpan) -> np.ndarray:
        """A reading that is repeated for a time T, and then steps by d, adds the noise density d^2 T / 2."""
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
