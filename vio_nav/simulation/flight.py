"""A simulated flight: its truth, and its sensors' messages in the order they would arrive."""

import heapq
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np

from vio_nav import rotations
from vio_nav.errors import InputError
from vio_nav.evaluation.trajectory import tum_line
from vio_nav.recording.bag_writer import Entry, bag_files, write_bag
from vio_nav.recording.conversion import pressure_at
from vio_nav.settings import Settings
from vio_nav.simulation import messages
from vio_nav.simulation.ground import HAZE, Ground, ray_mesh
from vio_nav.simulation.path import FlightPath
from vio_nav.simulation.scenario import Scenario
from vio_nav.simulation.sensors import read_sensors
from vio_nav.vision.camera import Camera

START_NS = 1_750_000_000 * 10**9
INERTIAL_DELAY_NS, IMAGE_DELAY_NS = 2_000_000, 25_000_000
MARGIN_S = 0.5  # of inertial data before the first image and after the last
DISTORTION = (-0.08, 0.02, 0.0005, -0.0003, 0.0)
PIXEL_NOISE, JPEG_QUALITY = 2.0, 85
FILES = [*bag_files("bag"), "truth.tum"]


class SimulatedFlight:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        *seeds, self._pixel_seed = np.random.SeedSequence(scenario.seed).spawn(4)
        for_path, for_ground, for_sensors = map(np.random.default_rng, seeds)
        width, height = scenario.width_px, scenario.height_px
        focal = width / 2 / math.tan(math.radians(scenario.field_of_view_deg) / 2)
        self.camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, "plumb_bob", DISTORTION)
        self.path = FlightPath(scenario, for_path)
        self.ground = Ground(1.1 * scenario.height_m / focal, scenario.height_m, scenario.relief_m, for_ground)
        self.readings = read_sensors(scenario, self.path, for_sensors)
        self.frame_times = np.arange(MARGIN_S, scenario.duration_s - MARGIN_S, 1 / scenario.frame_rate_hz)
        positions = self.path.position(self.frame_times)
        if (positions[:, 2] - self.ground.elevation(positions[:, :2])).min() < 1:
            raise InputError("The scenario flies into the ground. Raise height_m, or lower ground.relief_m.")

    def write(self, folder: Path, on_frame: Callable[[], object] = lambda: None) -> None:
        """Writes FILES."""
        write_bag(folder / "bag", self.entries(on_frame))
        t = self.frame_times
        poses = zip(t, self.path.position(t), self.path.attitude(t).as_quat(), strict=True)
        with (folder / "truth.tum").open("w") as file:
            file.writelines(tum_line(_stamp_ns(time), position, quaternion) for time, position, quaternion in poses)

    def entries(self, on_frame: Callable[[], object] = lambda: None) -> Iterator[Entry]:
        return heapq.merge(self._inertial(), self._visual(on_frame), key=lambda entry: entry.time_ns)

    def _inertial(self) -> Iterator[Entry]:
        r = self.readings
        for i, t in enumerate(r.t.tolist()):
            stamp = _stamp_ns(t)
            arrival = stamp + INERTIAL_DELAY_NS
            yield Entry(arrival, Settings.imu_topic, messages.imu(stamp, r.quat_xyzw[i], r.attitude_variance))
            yield Entry(
                arrival, Settings.velocity_topic, messages.velocity(stamp, r.velocity[i], r.velocity_variance[i])
            )
            yield Entry(arrival, Settings.pressure_topic, messages.pressure(stamp, pressure_at(r.altitude_m[i])))

    def _visual(self, on_frame: Callable[[], object]) -> Iterator[Entry]:
        scenario, rng, mesh = self.scenario, np.random.default_rng(self._pixel_seed), ray_mesh(self.camera)
        R_bc = rotations.matrix_from_rpy(np.radians(scenario.mount_error_deg)) @ rotations.BODY_FROM_DOWNWARD_CAMERA
        exposures = self.frame_times + scenario.time_offset_s
        poses = zip(self.path.position(exposures), self.path.attitude(exposures).as_matrix(), strict=True)
        for t, (position, R_wb) in zip(self.frame_times.tolist(), poses, strict=True):
            image = self.ground.render(mesh, self.camera, position, R_wb @ R_bc)
            if scenario.blind_s[0] <= t < scenario.blind_s[1]:
                image[:] = HAZE
            image = image * (1 + 0.08 * math.sin(t / 2)) + PIXEL_NOISE * rng.standard_normal(image.shape, np.float32)
            _, data = cv2.imencode(
                ".jpg", image.clip(0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
            )
            stamp = _stamp_ns(t)
            yield Entry(stamp + IMAGE_DELAY_NS, Settings.camera_info_topic, messages.camera_info(stamp, self.camera))
            yield Entry(stamp + IMAGE_DELAY_NS, f"{Settings.image_topic}/compressed", messages.jpeg(stamp, data))
            on_frame()


def _stamp_ns(t: float) -> int:
    return START_NS + round(t * 1e9)
