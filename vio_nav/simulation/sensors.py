"""Simulates what a MEMS INS and a barometer report along a path."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from vio_nav.simulation.noise import wander
from vio_nav.simulation.path import GRAVITY_MPS2, FlightPath
from vio_nav.simulation.scenario import Scenario

VELOCITY_NOISE_MPS, VELOCITY_NOISE_TIME_S = 0.04, 1.5
ACCELERATION_TIME_S, ATTITUDE_TIME_S, BARO_TIME_S = 90.0, 40.0, 150.0
GROUND_ALTITUDE_M = 300.0


class Readings(NamedTuple):
    t: np.ndarray
    quat_xyzw: np.ndarray
    attitude_variance: np.ndarray  # (3,)
    velocity: np.ndarray
    velocity_variance: np.ndarray
    altitude_m: np.ndarray


def read_sensors(scenario: Scenario, path: FlightPath, rng: np.random.Generator) -> Readings:
    dt = 1 / scenario.ins_rate_hz
    t = np.arange(0, scenario.duration_s + dt, dt)
    attitude_sigma = np.radians(scenario.tilt_error_deg) * np.array([1, 1, 2])
    attitude_error = attitude_sigma * wander(rng, len(t), dt, ATTITUDE_TIME_S)
    attitude_error[:, 2] += np.radians(scenario.heading_bias_deg)
    heading = path.attitude(t).as_euler("xyz")[:, 2] + scenario.seed
    attitude_error[:, 2] += np.radians(scenario.compass_error_deg) * (0.8 * np.sin(heading) + 0.4 * np.cos(2 * heading))

    acceleration_error = scenario.acceleration_error_mps2 * wander(rng, len(t), dt, ACCELERATION_TIME_S)
    drift = np.cumsum(acceleration_error * (t > scenario.outage_s)[:, None], axis=0) * dt
    noise = VELOCITY_NOISE_MPS * wander(rng, len(t), dt, VELOCITY_NOISE_TIME_S)
    unaided = np.maximum(t - scenario.outage_s, 0) / ACCELERATION_TIME_S
    drift_variance = 2 * (scenario.acceleration_error_mps2 * ACCELERATION_TIME_S) ** 2 * (unaided + np.expm1(-unaided))

    baro_error = scenario.baro_drift_m * wander(rng, len(t), dt, BARO_TIME_S, 1)[:, 0]
    baro_error += rng.normal(0, scenario.baro_noise_m, len(t))
    baro_error -= scenario.baro_suction * (path.velocity(t) ** 2).sum(axis=1) / (2 * GRAVITY_MPS2)
    return Readings(
        t=t,
        quat_xyzw=(Rotation.from_rotvec(attitude_error) * path.attitude(t)).as_quat(),
        attitude_variance=((2 * attitude_sigma) ** 2 + np.radians([0.1, 0.1, 2.5]) ** 2) * scenario.reports_variance,
        velocity=path.velocity(t) + drift + noise,
        velocity_variance=(VELOCITY_NOISE_MPS**2 + drift_variance) * scenario.reports_variance,
        altitude_m=GROUND_ALTITUDE_M + path.position(t)[:, 2] + baro_error,
    )
