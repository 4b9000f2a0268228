"""Simulates the errors of an unaided INS that flies east along the equator, level and at a steady speed."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

EARTH_RADIUS_M, EARTH_RATE_RPS, GRAVITY_MPS2 = 6_378_137.0, 7.292115e-5, 9.7803


class InsErrors(NamedTuple):
    position: np.ndarray  # (n, 2) east and north
    attitude: np.ndarray  # (n, 3) about east, north and up: the INS's attitude is exp(this) times the truth


def propagate(misalignment: np.ndarray, speed_mps: float, dt: float, count: int) -> InsErrors:
    """Propagate a first attitude error (3,), with perfect instruments and the height held by the barometer.

    A tilt leaks gravity into the velocity, and the velocity error tilts the platform back: the 84-minute Schuler
    oscillation. A heading error turns part of the Earth's and the flight's rotation into a tilt about east.
    """
    rate = EARTH_RATE_RPS + speed_mps / EARTH_RADIUS_M  # of the local frame, about north
    east, north, v_east, v_north, about_east, about_north, about_up = range(7)
    F = np.zeros((7, 7))
    F[east, v_east] = F[north, v_north] = 1
    F[v_east, about_north], F[v_north, about_east] = GRAVITY_MPS2, -GRAVITY_MPS2
    F[v_north, north] = -speed_mps * (rate + EARTH_RATE_RPS) / EARTH_RADIUS_M  # Coriolis, off the equator
    F[about_north, v_east], F[about_east, v_north] = -1 / EARTH_RADIUS_M, 1 / EARTH_RADIUS_M
    F[about_east, about_up], F[about_up, about_east] = -rate, rate
    F[about_up, north] = -rate / EARTH_RADIUS_M
    step, states = expm(F * dt), np.zeros((count, 7))
    states[0, about_east:] = misalignment
    for i in range(1, count):
        states[i] = step @ states[i - 1]
    return InsErrors(states[:, :2], states[:, about_east:])
