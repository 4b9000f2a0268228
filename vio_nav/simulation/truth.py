"""The part of a simulated flight that needs no rendering: its path, camera, geometry and sensor readings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.declarations import checked_fields
from vio_nav.core.geodesy import Chart, Place
from vio_nav.core.settings import Settings
from vio_nav.simulation.path import STEP_S, FlightPath
from vio_nav.simulation.raw_sensors import RawReadings, read_gnss, read_imu, read_magnetometer
from vio_nav.simulation.scenario import Scenario
from vio_nav.simulation.sensors import read_sensors
from vio_nav.simulation.structures import Structures, hall, outdoors

START_NS = 1_750_000_000 * 10**9
START_S = START_NS / 1e9
INERTIAL_DELAY_NS, IMAGE_DELAY_NS, FIX_DELAY_NS = 2_000_000, 25_000_000, 80_000_000
MARGIN_S = 0.5  # of inertial data before the first image and after the last
DISTORTION = (-0.08, 0.02, 0.0005, -0.0003, 0.0)
STANDING_M = 0.3
STREAMS = "path", "ground", "ins", "pixels", "imu", "gnss", "magnetometer", "layout", "faults"  # of random numbers
LAYOUTS = {"obstacles": outdoors, "hall": hall}


class FlightTruth:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        width, height = scenario.width_px, scenario.height_px
        focal = width / 2 / math.tan(math.radians(scenario.field_of_view_deg) / 2)
        self.camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, "plumb_bob", DISTORTION)
        self.R_bc = rotations.matrix_from_rpy(np.radians(scenario.mount_error_deg)) @ (
            rotations.matrix_from_rpy(np.radians(scenario.mount_rpy_deg)) @ rotations.BODY_FROM_DOWNWARD_CAMERA
        )
        self.path = FlightPath(scenario, self.rng("path"))
        if scenario.from_ground:
            self.path.start[2] = self.elevation(np.zeros(2)) + STANDING_M
        self.readings = read_sensors(scenario, self.path, self.rng("ins"))
        self.frame_times = np.arange(MARGIN_S, scenario.duration_s - MARGIN_S, 1 / scenario.frame_rate_hz)

    def rng(self, stream: str) -> np.random.Generator:
        """Return a generator at the start of one of the independent STREAMS."""
        return np.random.default_rng(np.random.SeedSequence(self.scenario.seed, spawn_key=(STREAMS.index(stream),)))

    def elevation(self, east_north: np.ndarray) -> np.ndarray:
        """Return the ground's height. It is level here: hills come with the rendered terrain."""
        return np.zeros(east_north.shape[:-1])

    @cached_property
    def structures(self) -> Structures | None:
        """The walls and obstacles, or None over open terrain."""
        if (lay_out := LAYOUTS.get(self.scenario.world)) is None:
            return None
        points = self.path.position(np.arange(0, self.scenario.duration_s + STEP_S, STEP_S))
        return lay_out(points, self.scenario.spacing_m, self.scenario.clearance_m, self.rng("layout"))

    def told_settings(self) -> dict[str, object]:
        """Return the settings that a user of this aircraft would give, by dotted name."""
        told: dict[str, object] = {}
        if self.scenario.tilt_deg:
            told["camera.mount_rpy_deg"] = list(self.scenario.mount_rpy_deg)
        if not (self.scenario.imu_orientation or (self.scenario.gnss_rate_hz and self.scenario.outage_s)):
            yaw_deg = self.path.attitude(self.frame_times[:1]).as_euler("xyz", degrees=True)[0, 2]
            told["start.heading_deg"] = round(float(90 - yaw_deg) % 360, 2)
        return told

    def configured(self, settings: Settings) -> Settings:
        """Return `settings` with `told_settings` put in."""
        return replace(settings, **checked_fields(Settings, self.told_settings()))

    def imu_readings(self) -> tuple[RawReadings, np.ndarray]:
        """Return the raw IMU's readings, and the INS's attitude (n, 4) at each."""
        r, raw = self.readings, read_imu(self.scenario, self.path, self.rng("imu"))
        errors = (Rotation.from_quat(r.quat_xyzw) * self.path.attitude(r.t).inv())[np.searchsorted(r.t, raw.t)]
        return raw, (errors * self.path.attitude(raw.t)).as_quat()

    def magnetometer_readings(self) -> tuple[np.ndarray, np.ndarray]:
        return read_magnetometer(self.scenario, self.path, self.rng("magnetometer"))

    def fixes(self) -> Iterator[tuple[float, Place | None]]:
        """Yield the receiver's times and places, which are None from the outage on."""
        chart = Chart(Place(*self.scenario.gnss_origin))
        for t, point in zip(*read_gnss(self.scenario, self.path, self.rng("gnss")), strict=True):
            chart.follow(point)
            yield t, chart.place(point) if t < self.scenario.outage_s else None


def stamp_ns_at(t: float) -> int:
    """Return the stamp of a time from the start of a flight."""
    return START_NS + round(t * 1e9)
