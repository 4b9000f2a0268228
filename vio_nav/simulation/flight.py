"""A simulated flight: its truth, and its sensors' messages in the order they would arrive."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import cv2
import numpy as np
import yaml

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.settings import NODE_NAME, Settings
from vio_nav.messages import builders
from vio_nav.messages.conversion import pressure_at
from vio_nav.recording.bag_writer import Entry, bag_files, write_bag
from vio_nav.recording.trajectory import tum_line
from vio_nav.simulation.ground import HAZE, Ground, ray_mesh
from vio_nav.simulation.scenario import Scenario
from vio_nav.simulation.structure_view import StructureView
from vio_nav.simulation.truth import (
    FIX_DELAY_NS,
    IMAGE_DELAY_NS,
    INERTIAL_DELAY_NS,
    STANDING_M,
    FlightTruth,
    stamp_ns_at,
)
from vio_nav.simulation.truth import START_NS as START_NS

PIXEL_NOISE, JPEG_QUALITY = 2.0, 85
TEXELS_PER_SPACING = 400  # of a built scene's texture
NO_ORIENTATION = np.array([-1.0, 0, 0])  # the variance by which an Imu message says so
FILES, SETTINGS_FILE = [*bag_files("bag"), "truth.tum"], "settings.yaml"

Renderer = Callable[[np.ndarray, np.ndarray, np.ndarray | None, float], np.ndarray]  # of position, R_wc, sweep, time


class SimulatedFlight(FlightTruth):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        positions = self.path.position(self.frame_times)
        least_m = STANDING_M / 3 if scenario.from_ground or scenario.world != "terrain" else 1
        if (positions[:, 2] - self.elevation(positions[:, :2])).min() < least_m:
            raise InputError("The scenario flies into the ground. Raise height_m, or lower ground.relief_m.")

    @cached_property
    def ground(self) -> Ground:
        """The open terrain."""
        s = self.scenario
        ground = Ground(1.1 * s.height_m / self.camera.focal, s.height_m, s.relief_m, self.rng("ground"), s.scenery)
        if s.repeat_m:
            ground.repeat_every(s.repeat_m)
        return ground

    def elevation(self, east_north: np.ndarray) -> np.ndarray:
        return self.ground.elevation(east_north) if self.scenario.world == "terrain" else super().elevation(east_north)

    def write(self, folder: Path, on_frame: Callable[[], object] = lambda: None) -> None:
        """Write FILES, and SETTINGS_FILE if the flight needs any settings."""
        write_bag(folder / "bag", self.entries(on_frame))
        t = self.frame_times
        poses = zip(t, self.path.position(t), self.path.attitude(t).as_quat(), strict=True)
        with (folder / "truth.tum").open("w") as file:
            file.writelines(tum_line(stamp_ns_at(time), position, quaternion) for time, position, quaternion in poses)
        if told := self.told_settings():
            parameters = {NODE_NAME: {"ros__parameters": told}}
            (folder / SETTINGS_FILE).write_text(yaml.safe_dump(parameters, default_flow_style=None))

    def entries(self, on_frame: Callable[[], object] = lambda: None) -> Iterator[Entry]:
        streams = self._inertial(), self._raw_imu(), self._magnetic(), self._fixes(), self._visual(on_frame)
        return heapq.merge(*streams, key=lambda entry: entry.time_ns)

    def _inertial(self) -> Iterator[Entry]:
        r = self.readings
        for i, t in enumerate(r.t.tolist()):
            stamp = stamp_ns_at(t)
            arrival = stamp + INERTIAL_DELAY_NS
            if not self.scenario.imu_rate_hz:
                yield Entry(arrival, Settings.imu_topic, builders.imu(stamp, r.quat_xyzw[i], r.attitude_variance))
            if t < self.scenario.velocity_ends_s:
                velocity = builders.velocity(stamp, r.velocity[i], r.velocity_variance[i])
                yield Entry(arrival, Settings.velocity_topic, velocity)
            if self.scenario.has_baro:
                yield Entry(arrival, Settings.pressure_topic, builders.pressure(stamp, pressure_at(r.altitude_m[i])))

    def _raw_imu(self) -> Iterator[Entry]:
        if not self.scenario.imu_rate_hz:
            return
        (raw, attitudes), variance = self.imu_readings(), self.readings.attitude_variance
        if not self.scenario.imu_orientation:
            attitudes, variance = np.zeros_like(attitudes), NO_ORIENTATION
        for t, quaternion, rate, force in zip(raw.t.tolist(), attitudes, raw.rates, raw.forces, strict=True):
            message = builders.imu(stamp_ns_at(t), quaternion, variance, (rate, force))
            yield Entry(stamp_ns_at(t) + INERTIAL_DELAY_NS, Settings.imu_topic, message)

    def _magnetic(self) -> Iterator[Entry]:
        if not self.scenario.magnetometer_rate_hz:
            return
        for t, tesla in zip(*self.magnetometer_readings(), strict=True):
            message = builders.magnetic_field(stamp_ns_at(t), tesla)
            yield Entry(stamp_ns_at(t) + INERTIAL_DELAY_NS, Settings.magnetometer_topic, message)

    def _fixes(self) -> Iterator[Entry]:
        if not self.scenario.gnss_rate_hz:
            return
        for t, place in self.fixes():
            message = builders.fix(stamp_ns_at(t), place)
            yield Entry(stamp_ns_at(t) + FIX_DELAY_NS, Settings.gnss_topic, message)

    def _renderer(self) -> Renderer:
        if self.structures is None:
            return partial(self.ground.render, ray_mesh(self.camera), self.camera)
        texel_m = self.scenario.spacing_m / TEXELS_PER_SPACING
        view = StructureView(self.structures, self.camera, texel_m, self.rng("ground"))
        return lambda position, R_wc, sweep, t: view.render(position, R_wc, sweep)

    def _visual(self, on_frame: Callable[[], object]) -> Iterator[Entry]:
        scenario, rng, render = self.scenario, self.rng("pixels"), self._renderer()
        exposures = self.frame_times + scenario.time_offset_s
        top, bottom = exposures - scenario.readout_s / 2, exposures + scenario.readout_s / 2
        turns = (self.path.attitude(bottom) * self.path.attitude(top).inv()).as_rotvec()
        sweeps = np.hstack([self.path.position(bottom) - self.path.position(top), turns])
        poses = zip(self.path.position(exposures), self.path.attitude(exposures).as_matrix(), sweeps, strict=True)
        zoom, legs = 1 + scenario.focal_error, _legs(self.camera) if scenario.legs_in_view else None
        told = replace(self.camera, fx=self.camera.fx * zoom, fy=self.camera.fy * zoom)
        for t, (position, R_wb, sweep) in zip(self.frame_times.tolist(), poses, strict=True):
            image = render(position, R_wb @ self.R_bc, sweep if scenario.readout_s else None, t)
            if scenario.blind_s[0] <= t < scenario.blind_s[1]:
                image[:] = HAZE
            if legs is not None:
                image = np.where(legs > 0, legs, image)
            image = image * (1 + 0.08 * math.sin(t / 2)) + PIXEL_NOISE * rng.standard_normal(image.shape, np.float32)
            _, data = cv2.imencode(
                ".jpg", image.clip(0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
            )
            stamp = stamp_ns_at(t)
            yield Entry(stamp + IMAGE_DELAY_NS, Settings.camera_info_topic, builders.camera_info(stamp, told))
            yield Entry(stamp + IMAGE_DELAY_NS, f"{Settings.image_topic}/compressed", builders.jpeg(stamp, data))
            on_frame()


def _legs(camera: Camera) -> np.ndarray:
    """Draw the aircraft's legs as grey levels, with zero beside them."""
    y, x = np.mgrid[: camera.height, : camera.width]
    covered = np.abs(np.abs(x / camera.width - 0.5) - 0.42 + 0.15 * y / camera.height) < 0.05
    return covered * np.random.default_rng(0).choice(np.array([30, 110, 230], np.float32), y.shape)[y // 7, x // 7]
