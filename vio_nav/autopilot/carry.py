"""An estimate, extrapolated to the moment of sending by the best that has been measured since."""

from dataclasses import replace

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Estimate
from vio_nav.estimation.state import GRAVITY
from vio_nav.estimation.synchronisation.history import History

VELOCITY_SIGMA_MPS = 0.1
ACCELERATION_SIGMA_MPS2 = 0.4  # of an IMU whose biases are not taken out
STEADY_S = 0.3  # for how long the estimate's acceleration is taken to last, where the IMU has not told
MANOEUVRE_WALK = 1.5**2  # m^2/s^3, of a velocity that is held
INERTIAL_SOURCES = frozenset({"imu", "gyro", "accelerometer"})


def is_integrable(history: History, estimate: Estimate) -> bool:
    """Whether rates and accelerations can carry it to the newest attitude."""
    return _is_trusted(estimate) and history.imu_span(estimate.t, history.attitudes.newest) is not None


def carried_by(history: History, estimate: Estimate, covariance: np.ndarray, t: float) -> Estimate:
    """`covariance` is of the position. The attitude is the autopilot's own, since it would take a better heading for a
    turn of our whole frame.
    """
    age, measured_t = t - estimate.t, min(t, history.attitudes.newest)
    R_ins = history.attitude(measured_t)
    rate = history.angular_velocity(measured_t, R_ins)
    travel, velocity, position_variance, velocity_variance = _motion(history, estimate, t)
    velocity_covariance = estimate.velocity_covariance + VELOCITY_SIGMA_MPS**2 * np.eye(3)
    return replace(
        estimate,
        stamp_ns=estimate.stamp_ns + round(age * 1e9),
        position=estimate.position + travel,
        R_wb=rotations.exp(rate * (t - measured_t)) @ R_ins,
        velocity=velocity,
        angular_velocity=rate,
        position_covariance=covariance + age**2 * velocity_covariance + position_variance * np.eye(3),
        velocity_covariance=velocity_covariance + velocity_variance * np.eye(3),
    )


def _is_trusted(estimate: Estimate) -> bool:
    return estimate.is_inertial and INERTIAL_SOURCES.isdisjoint(estimate.excluded)


def _motion(history: History, estimate: Estimate, t: float) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The travel until t, the velocity then, and the variance that each gains on the way."""
    age, velocity = t - estimate.t, estimate.velocity
    if _is_trusted(estimate) and (span := history.imu_span(estimate.t, t)):
        R_wb, _ = rotations.integrated(estimate.R_wb, span.rates * span.dt[:, None])
        changes = (np.einsum("nij,nj->ni", R_wb, span.forces) + GRAVITY) * span.dt[:, None]
        travel = age * velocity + (age - span.dt.cumsum() + span.dt / 2) @ changes
        variance = (ACCELERATION_SIGMA_MPS2 * age) ** 2
        return travel, velocity + changes.sum(axis=0), variance * age**2 / 4, variance
    if estimate.is_inertial or estimate.loop_closed:
        steady_s = min(age, STEADY_S) if estimate.is_inertial else 0.0
        change, held_s = estimate.acceleration * steady_s, abs(age - steady_s)
        variance = MANOEUVRE_WALK * held_s
        return age * velocity + change * (age - steady_s / 2), velocity + change, variance * held_s**2 / 3, variance
    correction = velocity - estimate.ins_velocity
    return history.travel(estimate.t, t) + age * correction, history.velocity(t) + correction, 0.0, 0.0
