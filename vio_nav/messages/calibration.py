"""Reads camera calibrations: CameraInfo, and the files of ROS, Kalibr, EuRoC and VINS."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import Settings, settings_from, values_of
from vio_nav.core.text_files import LARGEST_YAML_BYTES, read_text, read_yaml

MODEL_NAMES = {"": "plumb_bob", "none": "plumb_bob", "radtan": "plumb_bob", "equi": "equidistant"}
MODEL_NAMES |= {"fisheye": "equidistant", "kannala_brandt": "equidistant", "radial-tangential": "plumb_bob"}
MODEL_NAMES |= {"pinhole": "plumb_bob"}
OFF_CENTRE, SAME_SCALE = 0.12, 0.08  # shares of the image's half size


class Calibration(NamedTuple):
    """What a calibration file says of a camera."""

    camera: Camera
    T_bc: np.ndarray | None = None  # (4, 4), which places the camera in the IMU's frame
    time_offset_s: Any = 0.0  # t_imu - t_camera, as the file gives it
    is_in_rig: bool = False  # T_bc is an ASL T_BS: in a frame of the rig, in which the IMU has a pose of its own


def camera_from_info(message: Any, topic: str = "", notices: Notices | None = None) -> Camera:
    """Convert a CameraInfo to the camera of the images on `topic`, after the region of interest and the binning."""
    camera = _camera(message.width, message.height, message.k, message.distortion_model, message.d)
    camera, roi = _as_published(camera, message.p, topic), message.roi
    if (roi.width or camera.width, roi.height or camera.height) == (camera.width, camera.height):
        camera = _rescaled(camera, notices or Notices())
    elif roi.width and roi.height:
        cx, cy = camera.cx - roi.x_offset, camera.cy - roi.y_offset
        camera = replace(camera, width=roi.width, height=roi.height, cx=cx, cy=cy)
    across, down = max(message.binning_x, 1), max(message.binning_y, 1)
    if across * down == 1:
        return camera
    width, height = camera.width // across, camera.height // down
    if not width * height:
        raise InputError(f"CameraInfo's binning of {across}x{down} leaves no image. Correct the camera driver.")
    return replace(camera, width=width * across, height=height * down).resized(width, height)


def _as_published(camera: Camera, projection: Any, topic: str) -> Camera:
    """Adapt the calibration of the raw image to the images that `topic` carries, which may be rectified."""
    if "image_rect" in topic and any(camera.distortion):
        has_own = len(projection) == 12 and projection[0] > 0
        matrix = np.reshape(projection, (3, 4))[:, :3] if has_own else camera.matrix
        camera = _camera(camera.width, camera.height, matrix.ravel(), "plumb_bob", ())
    return camera


def _rescaled(camera: Camera, notices: Notices) -> Camera:
    """Rescale a calibration that was made for another image size, as a principal point far off centre shows."""
    made_for = max(2 * camera.cx + 1, 1), max(2 * camera.cy + 1, 1)
    across, down = camera.width / made_for[0], camera.height / made_for[1]
    misses, remedy = sorted((abs(across - 1), abs(down - 1))), "Calibrate the lens at this resolution."
    if misses[0] < OFF_CENTRE or (across - 1) * (down - 1) < 0:
        if misses[1] > 2 * OFF_CENTRE:
            cause = f"The calibration's centre is that of an image of about {made_for[0]:.0f}x{made_for[1]:.0f}."
            notices.add("stale_calibration", cause, f"{remedy} Ignore this if the image is cropped off centre.")
        return camera
    if abs(across / down - 1) < SAME_SCALE:
        scale = (across + down) / 2
        cx, cy = (camera.cx + 0.5) * scale - 0.5, (camera.cy + 0.5) * scale - 0.5
    else:  # a mode of another shape mostly keeps one side of the view, and crops the other evenly
        scale, cx, cy = max(across, down), (camera.width - 1) / 2, (camera.height - 1) / 2
    cause = f"The calibration's focal length and centre are those of an image {1 / scale:.2f} times this size"
    notices.add("stale_calibration", f"{cause}, and were scaled.", remedy)
    return replace(camera, fx=camera.fx * scale, fy=camera.fy * scale, cx=cx, cy=cy)


def with_calibration_file(settings: Settings, notices: Notices | None = None) -> tuple[Settings, Camera | None]:
    """Read `camera.calibration_file`. Returns the settings with its mount and time offset, and its camera.

    A mount or time offset in the settings wins.
    """
    if not settings.calibration_file:
        return settings, None
    path = Path(os.path.expanduser(settings.calibration_file.removeprefix("file://")))
    found = read_calibration(path, settings.image_topic, notices)
    if found.T_bc is not None or found.time_offset_s != 0:
        settings = with_mount(settings, found.T_bc, found.time_offset_s)
    return settings, found.camera


def read_calibration(path: Path, image_topic: str = "", notices: Notices | None = None) -> Calibration:
    """Read a calibration file of any known form. `image_topic` chooses among a camchain's cameras."""
    text = read_text(path, LARGEST_YAML_BYTES)
    if not text.strip():
        raise InputError(f"The calibration file {path} is empty. Save it again from the calibration tool.")
    content = _from_ini(text) if re.search(r"^\s*\[image\]", text, re.MULTILINE | re.IGNORECASE) else read_yaml(path)
    found = _described(content, path, image_topic)
    camera = found.camera
    if min(camera.width, camera.height) <= 0:
        raise InputError(
            f"The calibration file {path} is for an image of {camera.width}x{camera.height}. Correct its size."
        )
    projection = content.get("projection_matrix", [])
    try:
        camera = _rescaled(_as_published(camera, _numbers(projection), image_topic), notices or Notices())
    except (KeyError, TypeError, ValueError):
        raise InputError(f"The calibration file {path} has a malformed projection_matrix. Correct it.") from None
    return found._replace(camera=camera)


def sensor_pose(path: Path) -> np.ndarray:
    """Read T_BS (4, 4) from a sensor.yaml of the ASL layout. With no such file or entry it is the identity."""
    entry = read_yaml(path).get("T_BS") if path.exists() else None
    try:
        return np.eye(4) if entry is None else _rigid(_numbers(entry))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"T_BS in {path} is not a 4x4 matrix of a rotation and a translation. Correct it.") from None


def _described(content: dict[Any, Any], path: Path, image_topic: str) -> Calibration:
    try:
        if "camera_matrix" in content:
            size = int(content["image_width"]), int(content["image_height"])
            coefficients = _numbers(content.get("distortion_coefficients", []))
            model = content.get("distortion_model") or ""
            return Calibration(_camera(*size, _numbers(content["camera_matrix"]), model, coefficients))
        if "cam0" in content:
            return _from_kalibr(content, image_topic)
        if "intrinsics" in content:  # EuRoC's sensor.yaml, or one camera of a camchain
            return _from_kalibr({"cam0": content}, image_topic)
        if "projection_parameters" in content:
            return _from_vins(content)
    except KeyError as error:
        raise InputError(
            f"The calibration file {path} lacks {error}. Save it again from the calibration tool."
        ) from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"The calibration file {path} has a malformed entry: {error}. Correct it.") from None
    raise InputError(
        f"{path} is neither a ROS camera calibration (camera_matrix) nor a Kalibr camchain (cam0), nor EuRoC's or "
        "VINS's."
    )


def _from_ini(text: str) -> dict[str, Any]:
    """Parse the first camera of ROS's .ini format, in which each name has its numbers on the lines below it."""
    found: dict[str, list[str]] = {}
    numbers: list[str] = []
    for line in (line.partition("#")[0].strip().lower() for line in text.splitlines()):
        if line[:1].isalpha():
            numbers = [] if line in found else found.setdefault(line, [])
        elif not line.startswith("["):
            numbers += line.split()
    content: dict[str, Any] = {f"image_{side}": found[side][0] for side in ("width", "height") if found.get(side)}
    names = {
        "camera matrix": "camera_matrix",
        "distortion": "distortion_coefficients",
        "projection": "projection_matrix",
    }
    return content | {name: found.get(section, []) for section, name in names.items()}


def _from_kalibr(chain: dict[str, Any], image_topic: str) -> Calibration:
    topic, cameras = (
        image_topic.removesuffix("/compressed"),
        [each for each in chain.values() if isinstance(each, dict)],
    )
    entry = next((each for each in cameras if each.get("rostopic") == topic and "intrinsics" in each), chain["cam0"])
    if str(entry.get("camera_model") or "pinhole").strip().lower() != "pinhole":
        raise InputError(
            f"The Kalibr camera model {entry['camera_model']} is not supported. Use pinhole-radtan or pinhole-equi."
        )
    fx, fy, cx, cy = _numbers(entry["intrinsics"])
    width, height = map(int, entry["resolution"])
    coefficients = _numbers(entry.get("distortion_coeffs", entry.get("distortion_coefficients", [])))
    camera = _camera(width, height, [fx, 0, cx, 0, fy, cy, 0, 0, 1], entry.get("distortion_model") or "", coefficients)
    name = next((name for name in ("T_cam_imu", "T_imu_cam", "T_BS") if name in entry), None)
    T = _rigid(_numbers(entry[name])) if name else None
    T_bc = np.linalg.inv(T) if T is not None and name == "T_cam_imu" else T
    return Calibration(camera, T_bc, entry.get("timeshift_cam_imu", 0.0), name == "T_BS")


def _from_vins(content: dict[str, Any]) -> Calibration:
    model, p, T_bc = str(content.get("model_type") or "pinhole").strip().lower(), content["projection_parameters"], None
    if model == "kannala_brandt":
        matrix, coefficients = [p["mu"], 0, p["u0"], 0, p["mv"], p["v0"], 0, 0, 1], [p[f"k{n}"] for n in range(2, 6)]
    elif model == "pinhole":
        matrix, d = [p["fx"], 0, p["cx"], 0, p["fy"], p["cy"], 0, 0, 1], content["distortion_parameters"]
        coefficients = [d["k1"], d["k2"], d["p1"], d["p2"]]
    else:
        raise InputError(f"The VINS camera model {model[:40]} is not supported. Use PINHOLE or KANNALA_BRANDT.")
    if "body_T_cam0" in content:
        T_bc = _rigid(_numbers(content["body_T_cam0"]))
    elif "extrinsicRotation" in content and content.get("estimate_extrinsic") != 2:  # 2 says that it is unknown
        top = np.column_stack(
            [_numbers(content["extrinsicRotation"]).reshape(3, 3), _numbers(content["extrinsicTranslation"])]
        )
        T_bc = _rigid(np.append(top, [0, 0, 0, 1]))
    camera = _camera(int(content["image_width"]), int(content["image_height"]), matrix, model, coefficients)
    return Calibration(camera, T_bc, content.get("td", 0.0))


def with_mount(settings: Settings, T_bc: np.ndarray | None, time_offset_s: object) -> Settings:
    """Fill in the mount and time offset that the settings lack.

    `T_bc` (4, 4) is the camera's pose in the IMU's axes.
    """
    found: dict[str, Any] = {"camera.time_offset_s": time_offset_s}
    if T_bc is not None:
        T_bc = rotations.FLU_FROM_FRD @ T_bc[:3] if settings.attitude_frame == "ned" else T_bc[:3]
        turn = rotations.rpy_from_matrix(T_bc[:, :3] @ rotations.BODY_FROM_DOWNWARD_CAMERA.T)
        found |= {"camera.mount_rpy_deg": np.degrees(turn).tolist(), "camera.position_m": T_bc[:, 3].tolist()}
    values = values_of(settings)
    mounted = settings_from(values | {name: value for name, value in found.items() if not np.any(values[name])})
    return replace(mounted, given=settings.given)


def _rigid(numbers: np.ndarray) -> np.ndarray:
    T = numbers.reshape(4, 4)
    if (
        not np.isfinite(T).all()
        or not np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.01)
        or np.linalg.det(T) <= 0
    ):
        raise ValueError("the camera's transform is not a rotation and a translation")
    return T


def _numbers(entry: Any) -> np.ndarray:
    return np.array(entry["data"] if isinstance(entry, dict) else entry, dtype=float).ravel()


def _camera(width: int, height: int, matrix: Any, model: str, coefficients: Any) -> Camera:
    fx, _, cx, _, fy, cy, _, _, _ = map(float, matrix)
    model = model.strip().lower()
    return Camera(width, height, fx, fy, cx, cy, MODEL_NAMES.get(model, model), tuple(map(float, coefficients)))
