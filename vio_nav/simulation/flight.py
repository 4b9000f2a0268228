"""A simulated flight: its truth, and its sensors' messages in the order they would arrive."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.geodesy import Chart, Place
from vio_nav.core.settings import Settings
from vio_nav.messages import builders
from vio_nav.messages.conversion import pressure_at
from vio_nav.recording.bag_writer import Entry, bag_files, write_bag
from vio_nav.recording.trajectory import tum_line
from vio_nav.simulation.ground import HAZE, Ground, ray_mesh
from vio_nav.simulation.path import FlightPath
from vio_nav.simulation.raw_sensors import read_gnss, read_imu, read_magnetometer
from vio_nav.simulation.scenario import Scenario
from vio_nav.simulation.sensors import read_sensors

START_NS = 1_750_000_000 * 10**9
INERTIAL_DELAY_NS, IMAGE_DELAY_NS, FIX_DELAY_NS = 2_000_000, 25_000_000, 80_000_000
MARGIN_S = 0.5  # of inertial data before the first image and after the last
DISTORTION = (-0.08, 0.02, 0.0005, -0.0003, 0.0)
PIXEL_NOISE, JPEG_QUALITY = 2.0, 85
STANDING_M = 0.3
FILES = [*bag_files("bag"), "truth.tum"]


class SimulatedFlight:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        seeds = np.random.SeedSequence(scenario.seed).spawn(7)
        for_path, for_ground, for_sensors = map(np.random.default_rng, seeds[:3])
        self._pixel_seed, self._imu_seed, self._gnss_seed, self._magnetometer_seed = seeds[3:]
        width, height = scenario.width_px, scenario.height_px
        focal = width / 2 / math.tan(math.radians(scenario.field_of_view_deg) / 2)
        self.camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, "plumb_bob", DISTORTION)
        self.path = FlightPath(scenario, for_path)
        self.ground = Ground(
            1.1 * scenario.height_m / focal, scenario.height_m, scenario.relief_m, for_ground, scenario.scenery
        )
        if scenario.repeat_m:
            self.ground.repeat_every(scenario.repeat_m)
        if scenario.from_ground:
            self.path.start[2] = self.ground.elevation(np.zeros(2)) + STANDING_M
        self.readings = read_sensors(scenario, self.path, for_sensors)
        self.frame_times = np.arange(MARGIN_S, scenario.duration_s - MARGIN_S, 1 / scenario.frame_rate_hz)
        positions = self.path.position(self.frame_times)
        if (positions[:, 2] - self.ground.elevation(positions[:, :2])).min() < (
            STANDING_M / 3 if scenario.from_ground else 1
        ):
            raise InputError("The scenario flies into the ground. Raise height_m, or lower ground.relief_m.")

    def write(self, folder: Path, on_frame: Callable[[], object] = lambda: None) -> None:
        """Writes FILES."""
        write_bag(folder / "bag", self.entries(on_frame))
        t = self.frame_times
        poses = zip(t, self.path.position(t), self.path.attitude(t).as_quat(), strict=True)
        with (folder / "truth.tum").open("w") as file:
            file.writelines(tum_line(_stamp_ns(time), position, quaternion) for time, position, quaternion in poses)

    def entries(self, on_frame: Callable[[], object] = lambda: None) -> Iterator[Entry]:
        streams = self._inertial(), self._raw_imu(), self._magnetic(), self._fixes(), self._visual(on_frame)
        return heapq.merge(*streams, key=lambda entry: entry.time_ns)

    def _inertial(self) -> Iterator[Entry]:
        r = self.readings
        for i, t in enumerate(r.t.tolist()):
            stamp = _stamp_ns(t)
            arrival = stamp + INERTIAL_DELAY_NS
            if not self.scenario.imu_rate_hz:
                yield Entry(arrival, Settings.imu_topic, builders.imu(stamp, r.quat_xyzw[i], r.attitude_variance))
            if t < self.scenario.outage_s + self.scenario.coast_s:
                velocity = builders.velocity(stamp, r.velocity[i], r.velocity_variance[i])
                yield Entry(arrival, Settings.velocity_topic, velocity)
            yield Entry(arrival, Settings.pressure_topic, builders.pressure(stamp, pressure_at(r.altitude_m[i])))

    def _raw_imu(self) -> Iterator[Entry]:
        if not self.scenario.imu_rate_hz:
            return
        r, raw = self.readings, read_imu(self.scenario, self.path, np.random.default_rng(self._imu_seed))
        errors = (Rotation.from_quat(r.quat_xyzw) * self.path.attitude(r.t).inv())[np.searchsorted(r.t, raw.t)]
        attitudes = (errors * self.path.attitude(raw.t)).as_quat()
        for t, quaternion, rate, force in zip(raw.t.tolist(), attitudes, raw.rates, raw.forces, strict=True):
            message = builders.imu(_stamp_ns(t), quaternion, r.attitude_variance, (rate, force))
            yield Entry(_stamp_ns(t) + INERTIAL_DELAY_NS, Settings.imu_topic, message)

    def _magnetic(self) -> Iterator[Entry]:
        if not self.scenario.magnetometer_rate_hz:
            return
        rng = np.random.default_rng(self._magnetometer_seed)
        for t, tesla in zip(*read_magnetometer(self.scenario, self.path, rng), strict=True):
            message = builders.magnetic_field(_stamp_ns(t), tesla)
            yield Entry(_stamp_ns(t) + INERTIAL_DELAY_NS, Settings.magnetometer_topic, message)

    def _fixes(self) -> Iterator[Entry]:
        if not self.scenario.gnss_rate_hz:
            return
        chart = Chart(Place(*self.scenario.gnss_origin))
        for t, point in zip(*read_gnss(self.scenario, self.path, np.random.default_rng(self._gnss_seed)), strict=True):
            chart.follow(point)
            message = builders.fix(_stamp_ns(t), chart.place(point) if t < self.scenario.outage_s else None)
            yield Entry(_stamp_ns(t) + FIX_DELAY_NS, Settings.gnss_topic, message)

    def _visual(self, on_frame: Callable[[], object]) -> Iterator[Entry]:
        scenario, rng, mesh = self.scenario, np.random.default_rng(self._pixel_seed), ray_mesh(self.camera)
        R_bc = rotations.matrix_from_rpy(np.radians(scenario.mount_error_deg)) @ rotations.BODY_FROM_DOWNWARD_CAMERA
        exposures = self.frame_times + scenario.time_offset_s
        top, bottom = exposures - scenario.readout_s / 2, exposures + scenario.readout_s / 2
        turns = (self.path.attitude(bottom) * self.path.attitude(top).inv()).as_rotvec()
        sweeps = np.hstack([self.path.position(bottom) - self.path.position(top), turns])
        poses = zip(self.path.position(exposures), self.path.attitude(exposures).as_matrix(), sweeps, strict=True)
        zoom, legs = 1 + scenario.focal_error, _legs(self.camera) if scenario.legs_in_view else None
        told = replace(self.camera, fx=self.camera.fx * zoom, fy=self.camera.fy * zoom)
        for t, (position, R_wb, sweep) in zip(self.frame_times.tolist(), poses, strict=True):
            image = self.ground.render(
                mesh, self.camera, position, R_wb @ R_bc, sweep if scenario.readout_s else None, t
            )
            if scenario.blind_s[0] <= t < scenario.blind_s[1]:
                image[:] = HAZE
            if legs is not None:
                image = np.where(legs > 0, legs, image)
            image = image * (1 + 0.08 * math.sin(t / 2)) + PIXEL_NOISE * rng.standard_normal(image.shape, np.float32)
            _, data = cv2.imencode(
                ".jpg", image.clip(0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
            )
            stamp = _stamp_ns(t)
            yield Entry(stamp + IMAGE_DELAY_NS, Settings.camera_info_topic, builders.camera_info(stamp, told))
            yield Entry(stamp + IMAGE_DELAY_NS, f"{Settings.image_topic}/compressed", builders.jpeg(stamp, data))
            on_frame()


def _legs(camera: Camera) -> np.ndarray:
    """Their grey levels, and zero beside them."""
    y, x = np.mgrid[: camera.height, : camera.width]
    covered = np.abs(np.abs(x / camera.width - 0.5) - 0.42 + 0.15 * y / camera.height) < 0.05
    return covered * np.random.default_rng(0).choice(np.array([30, 110, 230], np.float32), y.shape)[y // 7, x // 7]


def _stamp_ns(t: float) -> int:
    return START_NS + round(t * 1e9)
