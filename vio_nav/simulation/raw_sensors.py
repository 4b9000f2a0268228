"""Simulates what a gyro, an accelerometer, a magnetometer and a GNSS receiver report along a path.

The errors follow other laws than the estimator assumes: heavy tails, slow swings, skewed axes and steps.
"""

from typing import NamedTuple

import numpy as np

from vio_nav.simulation.path import GRAVITY_MPS2, FlightPath
from vio_nav.simulation.scenario import Scenario

GYRO = 0.004, 0.003, 0.0004  # rad/s: the noise of a sample at 100 Hz, the bias, and its swing
ACCELEROMETER = 0.12, 0.1, 0.02
SKEW = 0.003  # of the axes, and of their scales
GNSS_NOISE_M, GNSS_STEP_S = 0.1, 25.0  # a satellite rises or sets this often
EARTH_FIELD_UT = 48.0


class RawReadings(NamedTuple):
    t: np.ndarray
    rates: np.ndarray
    forces: np.ndarray


def read_imu(scenario: Scenario, path: FlightPath, rng: np.random.Generator) -> RawReadings:
    t, h = np.arange(0, scenario.duration_s, 1 / scenario.imu_rate_hz), 1e-3
    rates = (path.attitude(t - h).inv() * path.attitude(t + h)).as_rotvec() / (2 * h)
    acceleration = (path.velocity(t + h) - path.velocity(t - h)) / (2 * h)
    forces = path.attitude(t).inv().apply(acceleration + np.array([0, 0, GRAVITY_MPS2]))

    def sensed(true: np.ndarray, noise: float, bias: float, swing: float) -> np.ndarray:
        white = noise * np.sqrt(scenario.imu_rate_hz / 200) * rng.standard_t(4, true.shape)
        error = white + rng.uniform(-1.7, 1.7, 3) * bias + swing * _swings(t, rng) + true @ rng.normal(0, SKEW, (3, 3))
        return np.asarray(true + scenario.imu_error * error)

    rates, forces, direction = sensed(rates, *GYRO), sensed(forces, *ACCELEROMETER), rng.standard_normal(3)
    return RawReadings(t, rates + scenario.gyro_offset_rps * direction / np.linalg.norm(direction), forces)


def read_magnetometer(scenario: Scenario, path: FlightPath, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the magnetometer. Returns its times, and the field in the body, in tesla."""
    t = np.arange(0, scenario.duration_s, 1 / scenario.magnetometer_rate_hz)
    east_of_north, dip = np.radians([scenario.declination_deg, scenario.inclination_deg])
    direction = [np.cos(dip) * np.sin(east_of_north), np.cos(dip) * np.cos(east_of_north), -np.sin(dip)]
    noise = scenario.magnetometer_noise_ut * np.sqrt(0.5) * rng.standard_t(4, (len(t), 3))
    return t, 1e-6 * (EARTH_FIELD_UT * path.attitude(t).inv().apply(direction) + scenario.hard_iron_ut + noise)


def read_gnss(scenario: Scenario, path: FlightPath, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the GNSS receiver. Returns its times, and the metres from gnss.origin."""
    t = np.arange(0, scenario.duration_s, 1 / scenario.gnss_rate_hz)
    steps = rng.normal(0, 0.3, (int(t[-1] / GNSS_STEP_S) + 1, 3))[(t / GNSS_STEP_S).astype(int)]
    error = scenario.gnss_error_m * (0.6 * rng.normal(size=3) + 0.5 * _swings(t, rng) + steps)
    return t, path.position(t) + (error + GNSS_NOISE_M * rng.standard_t(4, (len(t), 3))) * [1, 1, 2]


def _swings(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw oscillations (n, 3) of unit sigma."""
    return np.asarray(np.sqrt(2) * np.sin(2 * np.pi * (t[:, None] / rng.uniform(90, 400, 3) + rng.random(3))))
