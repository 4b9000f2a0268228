"""What every kind of source comes down to, and how that is written."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.samples import Attitude, Frame, Inertial, Vector
from vio_nav.core.settings import Settings
from vio_nav.messages import builders
from vio_nav.recording import photo_names, static_mount
from vio_nav.recording.bag_writer import Entry
from vio_nav.recording.sample_messages import entries_of

SIZE_PX, JPEG_QUALITY = Settings.working_size_px, 93
REORDERED_WITHIN = 2000  # samples: a log is written roughly in time order
NADIR_FROM_GIMBAL = rotations.matrix_from_rpy(np.array([0, math.pi / 2, 0]))  # a gimbal's x is its camera's axis


class Source(NamedTuple):
    frames: Iterable[Frame]
    samples: Iterable[Inertial]
    R_bc: np.ndarray | None = None  # where the camera does not sit as by default
    names: Mapping[int, str] | None = None  # of the photos' files, by stamp


Counted = Callable[[Iterable[Frame], int], Iterator[Frame]]  # passes so many frames on, and shows the progress


def reduced(stamp_ns: int, image: np.ndarray, camera: Camera, size_px: int = SIZE_PX) -> Frame:
    """By default at the size that the estimator works at. `camera` may be for any size of the same view."""
    scale = min(size_px / max(camera.width, camera.height), 1.0)
    camera = camera.resized(round(camera.width * scale), round(camera.height * scale))
    if image.shape != (camera.height, camera.width):
        image = cv2.resize(image, (camera.width, camera.height), interpolation=cv2.INTER_AREA)
    return Frame(stamp_ns, image, camera)


def attitude_of(
    t: float, roll_pitch_yaw_deg: Iterable[float], is_gimbal: bool, variance: Vector | None = None
) -> Attitude:
    """From aviation's angles. Straight down, a gimbal's roll and yaw are one turn, and a matrix adds them."""
    R = rotations.matrix_from_rpy(np.radians(list(roll_pitch_yaw_deg))) @ (
        NADIR_FROM_GIMBAL if is_gimbal else np.eye(3)
    )
    return Attitude(t, rotations.swap_enu_ned_xyzw(rotations.xyzw_from_matrix(R)), variance)


def entries(source: Source) -> Iterator[Entry]:
    inertial = _in_order(entries_of(source.samples))
    return heapq.merge(inertial, _visual(source), key=lambda entry: entry.time_ns)


def _visual(source: Source) -> Iterator[Entry]:
    for number, (stamp, image, camera) in enumerate(source.frames):
        if number == 0 and source.R_bc is not None:
            yield Entry(
                stamp, static_mount.TOPIC, builders.static_mount(stamp, rotations.xyzw_from_matrix(source.R_bc))
            )
        data = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1]
        if source.names:
            yield photo_names.entry(stamp, source.names[stamp])
        yield Entry(stamp + 1000, Settings.camera_info_topic, builders.camera_info(stamp, camera))
        yield Entry(stamp + 1000, f"{Settings.image_topic}/compressed", builders.jpeg(stamp, data))


def _in_order(found: Iterable[Entry]) -> Iterator[Entry]:
    heap: list[tuple[int, int, Entry]] = []
    for number, entry in enumerate(found):
        heapq.heappush(heap, (entry.time_ns, number, entry))
        if len(heap) > REORDERED_WITHIN:
            yield heapq.heappop(heap)[2]
    yield from (entry for _, _, entry in sorted(heap))
