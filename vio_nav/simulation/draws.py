"""Random flights and faults, each set by a seed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vio_nav.simulation.faults import RAMP_S, READINGS, Fault
from vio_nav.simulation.scenario import Leg, Scenario

DURATION_S = 60.0
PATTERNS = {"straight": 0.25, "grid": 0.25, "orbit": 0.2, "stops": 0.2, "hover": 0.1}
IMUS = {"both": 0.6, "raw": 0.25, "orientation": 0.15}
SENSOR_SHAPES, IMAGE_SHAPES = {"step": 0.4, "ramp": 0.4, "noise": 0.1, "stuck": 0.1}, {"step": 0.5, "ramp": 0.5}
FIXED_WING_MPS = 14.0
LEAST_SIZES = {
    "gyro": 0.002,
    "accelerometer": 0.04,
    "tilt": 0.3,
    "heading": 1.5,
    "velocity": 0.1,
    "barometer": 0.8,
    "gnss": 2.0,
    "magnetometer": 6e-7,
    "zoom": 0.006,
    "scene": 0.04,
}
SIZE_RANGE = 100.0  # the largest over the least
EARLIEST_S, LATEST_S, SHORTEST_FAULT_S = 3.0, 45.0, 3.0


class Draw(NamedTuple):
    seed: int
    pattern: str
    scenario: Scenario
    faults: tuple[Fault, ...]

    @property
    def has_unaided_scene_ramp(self) -> bool:
        """Whether the scene is still gathering speed when there are no fixes, which looks like an IMU's bias."""
        ramps = (fault for fault in self.faults if (fault.source, fault.shape) == ("scene", "ramp"))
        return any(fault.start_s + RAMP_S > self.scenario.outage_s for fault in ramps)


def draw(seed: int, fault_count: int = 0) -> Draw:
    """Draw a flight, which depends only on the seed, and faults of that many different sources."""
    rng = np.random.default_rng([seed, 0])
    pattern = _chosen(PATTERNS, rng)
    scenario = _with_sensors(_flight(seed, pattern, rng), rng)
    rng = np.random.default_rng([seed, 1, fault_count])
    ends = _source_ends(scenario)
    sources = rng.choice(list(ends), fault_count, replace=False).tolist()
    return Draw(seed, pattern, scenario, tuple(_fault(source, ends[source], rng) for source in sources))


def _flight(seed: int, pattern: str, rng: np.random.Generator) -> Scenario:
    speed_mps, height_m = rng.uniform(2, 22), _log_uniform(15, 150, rng)
    has_wings = speed_mps > FIXED_WING_MPS and pattern in ("straight", "orbit")
    return Scenario(
        tuple(_legs(pattern, speed_mps, rng)),
        seed=seed,
        aircraft="fixed_wing" if has_wings else "multirotor",
        height_m=height_m,
        relief_m=height_m * rng.uniform(0, 0.15),
    )


def _legs(pattern: str, speed: float, rng: np.random.Generator) -> list[Leg]:
    course, turn = rng.uniform(0, 360), float(rng.choice([-1, 1]))
    if pattern == "grid":
        quarters = (18.0, 0), (4.0, 1), (18.0, 2), (4.0, 1), (16.0, 0)
        return [Leg(seconds, speed, course + turn * 90 * quarter) for seconds, quarter in quarters]
    if pattern == "orbit":
        return [Leg(3.0, speed, course + turn * angle) for angle in range(0, 480, 24)]
    if pattern == "stops":
        speeds = (speed, 0.0, speed) * 2
        return [Leg(10.0, each, course + rng.uniform(-80, 80), rng.uniform(0, 1)) for each in speeds]
    if pattern == "hover":
        return [Leg(10.0, speed / 3, course), Leg(DURATION_S - 10, 0.0, course)]
    return [Leg(DURATION_S, speed, course)]


def _with_sensors(flight: Scenario, rng: np.random.Generator) -> Scenario:
    imu = _chosen(IMUS, rng)
    return replace(
        flight,
        width_px=384,
        height_px=288,
        frame_rate_hz=float(rng.choice([5, 8, 10, 15, 20])),
        mount_error_deg=tuple(rng.normal(0, 1.5, 3).tolist()),
        focal_error=rng.normal(0, 0.02),
        time_offset_s=rng.normal(0, 0.02),
        imu_rate_hz=0.0 if imu == "orientation" else 50.0,
        imu_orientation=imu != "raw",
        imu_error=_log_uniform(0.5, 3, rng),
        magnetometer_rate_hz=float(rng.choice([0, 5])),
        gnss_rate_hz=5.0,
        gnss_error_m=rng.uniform(0.5, 2),
        outage_s=rng.uniform(10, 35),
        ins_rate_hz=20.0,
        has_velocity=rng.random() < 0.6,
        coast_s=float(rng.choice([0, 5, DURATION_S])),
        reports_variance=rng.random() < 0.5,
        acceleration_error_mps2=rng.uniform(0.02, 0.15),
        heading_bias_deg=rng.normal(0, 3),
        tilt_error_deg=rng.uniform(0.2, 0.8),
        compass_error_deg=rng.uniform(0, 4),
        baro_suction=rng.uniform(0, 0.3),
    )


def _source_ends(scenario: Scenario) -> dict[str, float]:
    """Return the time at which each source that the aircraft has stops sending."""
    ends = dict.fromkeys(LEAST_SIZES, DURATION_S) | {"gnss": scenario.outage_s, "velocity": scenario.velocity_ends_s}
    if not scenario.imu_rate_hz:
        del ends["gyro"], ends["accelerometer"]
    if not scenario.imu_orientation:
        del ends["tilt"], ends["heading"]
    if not scenario.has_velocity:
        del ends["velocity"]
    if not scenario.magnetometer_rate_hz:
        del ends["magnetometer"]
    return ends


def _fault(source: str, end_s: float, rng: np.random.Generator) -> Fault:
    direction = rng.standard_normal(3)
    if source in ("heading", "barometer", "zoom"):
        direction = np.array([0.0, 0.0, 1.0])
    elif source in ("tilt", "velocity", "gnss", "scene"):
        direction[2] = 0
    return Fault(
        source,
        _chosen(SENSOR_SHAPES if source in READINGS else IMAGE_SHAPES, rng),
        LEAST_SIZES[source] * _log_uniform(1, SIZE_RANGE, rng),
        rng.uniform(EARLIEST_S, min(end_s - SHORTEST_FAULT_S, LATEST_S)),
        tuple((direction / np.linalg.norm(direction)).tolist()),
    )


def _chosen(shares: dict[str, float], rng: np.random.Generator) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def _log_uniform(least: float, most: float, rng: np.random.Generator) -> float:
    return float(least * (most / least) ** rng.random())
