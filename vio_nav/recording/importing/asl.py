"""Converts a folder in the ASL layout of EuRoC and TUM-VI to the messages of a bag. The IMU is the body."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import Settings
from vio_nav.messages import builders, images
from vio_nav.messages.calibration import read_calibration, sensor_pose, with_mount
from vio_nav.recording import static_mount
from vio_nav.recording.bag_writer import Entry
from vio_nav.recording.importing.asl_table import read_column, read_numbers
from vio_nav.recording.sample_messages import ABSENT, IDENTITY

IMU_COLUMNS = [f"{quantity}_RS_S_{axis}" for quantity in "wa" for axis in "xyz"]
CALIBRATIONS = ("cam0/sensor.yaml", "../dso/camchain.yaml", "camchain.yaml", "../camchain.yaml")
IMU_MARGIN_NS = 10**9  # kept before the first image and after the last


def asl_root(paths: Sequence[Path]) -> Path | None:
    """Find the folder that holds cam0, if one of `paths` is that folder or holds it as mav0."""
    roots = [root for path in paths for root in (path / "mav0", path) if _is_root(root)]
    if roots and len(paths) > 1:
        raise InputError(f"{roots[0]} is a whole sequence. Give it alone, and any calibration with --calibration.")
    if not roots and len(paths) == 1 and (below := sorted(paths[0].glob("*/mav0"))):
        raise InputError(f"{paths[0]} holds sequences in the ASL layout. Give one of them, such as {below[0].parent}.")
    return roots[0].resolve() if roots else None


def _is_root(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("cam0/data", "cam0/data.csv", "imu0/data.csv"))


class AslSequence:
    """Reads a sequence's first camera and first IMU. Raises InputError if either cannot be used."""

    def __init__(self, root: Path, calibration_file: Path | None, notices: Notices) -> None:
        self._notices = notices
        self._camera, self._T_ic, shift_s = _calibration(root, calibration_file, notices)
        files = _image_files(root / "cam0", notices)
        if not (root / "imu0/data.csv").exists():
            raise InputError(f"There is no {root / 'imu0/data.csv'}. The IMU is needed: unpack the whole download.")
        stamps, readings = read_numbers(root / "imu0/data.csv", IMU_COLUMNS, notices)
        if shift_ns := round(1e9 * shift_s):
            notices.add(
                "time_shift", f"The calibration's time shift of {shift_s:+.4f} s was added to the images' stamps."
            )
        self.files = {at + shift_ns: file for at, file in files.items() if stamps[0] <= at + shift_ns <= stamps[-1]}
        if len(self.files) < 2:
            raise InputError(f"The images and the IMU in {root} do not overlap in time. Give those of one sequence.")
        if beyond := len(files) - len(self.files):
            notices.add("beyond_imu", f"Left out {beyond} images from before or after the IMU's record.")
        kept = (stamps >= min(self.files) - IMU_MARGIN_NS) & (stamps <= max(self.files) + IMU_MARGIN_NS)
        self._imu = stamps[kept].tolist(), readings[kept]

    def entries(self, on_frame: Callable[[], object]) -> Iterator[Entry]:
        """Give the bag's messages in time order. `on_frame` is called for each image that is written."""
        inertial = (
            Entry(stamp, Settings.imu_topic, builders.imu(stamp, IDENTITY, ABSENT, (reading[:3], reading[3:])))
            for stamp, reading in zip(*self._imu, strict=True)
        )
        start = min(self._imu[0][:1] + list(self.files))
        mount = builders.static_mount(start, rotations.xyzw_from_matrix(self._T_ic[:3, :3]), self._T_ic[:3, 3])
        yield Entry(start, static_mount.TOPIC, mount)
        yield from heapq.merge(inertial, self._visual(on_frame), key=lambda entry: entry.time_ns)

    def _visual(self, on_frame: Callable[[], object]) -> Iterator[Entry]:
        """Give each image file's own bytes, once it has been seen to decode."""
        for stamp, file in self.files.items():
            try:
                message = builders.compressed_image(stamp, np.fromfile(file, np.uint8))
                images.decode(message, self._camera, Settings.working_size_px)
            except (InputError, OSError) as error:
                cause = str(error).partition(". ")[0]
                self._notices.add(
                    "skipped:image", f"Left out {file}. {cause}.", "Check the download and its calibration."
                )
                continue
            on_frame()
            yield Entry(stamp + 1000, Settings.camera_info_topic, builders.camera_info(stamp, self._camera))
            yield Entry(stamp + 1000, f"{Settings.image_topic}/compressed", message)


def _calibration(root: Path, given: Path | None, notices: Notices) -> tuple[Camera, np.ndarray, float]:
    """Read the lens, the camera's pose in the IMU's frame and the time shift, from the first file that has each."""
    camera = None
    for path in filter(None, [given, *(root / name for name in CALIBRATIONS if (root / name).exists())]):
        found = read_calibration(path, notices=notices)
        camera = camera or found.camera
        if (T := found.T_bc) is not None:
            T = np.linalg.inv(sensor_pose(root / "imu0/sensor.yaml")) @ T if found.is_in_rig else T
            return camera, T, with_mount(Settings(), T, found.time_offset_s).time_offset_s  # which checks their ranges
    lacking = "does not say how the camera sits on the IMU (T_BS or T_cam_imu)" if camera else "is missing"
    raise InputError(
        f"The calibration of {root} {lacking}. Put it in cam0/sensor.yaml or ../dso/camchain.yaml, or give "
        "--calibration."
    )


def _image_files(folder: Path, notices: Notices) -> dict[int, Path]:
    """List the images that are there, by their stamps. With no data.csv, their names are the stamps."""
    present = {file.name: file for file in (folder / "data").glob("[!.]*")}
    if (folder / "data.csv").exists():
        listed = read_column(folder / "data.csv", "filename", _file_name, notices)
    else:
        listed = {int(file.stem): name for name, file in present.items() if file.stem.isdecimal()}
    files = {stamp: present[name] for stamp, name in sorted(listed.items()) if name in present}
    if len(files) < 2:
        raise InputError(f"{folder / 'data'} holds fewer than two of the sequence's images. Unpack the whole download.")
    if missing := len(listed) - len(files):
        notices.add("missing_images", f"{missing} of the {len(listed)} images in {folder / 'data.csv'} are not there.")
    return files


def _file_name(cell: str) -> str:
    if not cell.lower().endswith((".png", ".jpg", ".jpeg")):
        raise ValueError(cell)
    return cell.replace("\\", "/").rpartition("/")[2]
