"""Camera calibrations: CameraInfo, a ROS calibration YAML, or a Kalibr camchain."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav import rotations
from vio_nav.errors import InputError
from vio_nav.settings import Settings, settings_from, values_of
from vio_nav.text_files import read_yaml
from vio_nav.vision.camera import Camera

MODEL_NAMES = {"": "plumb_bob", "none": "plumb_bob", "radtan": "plumb_bob", "equi": "equidistant"}
MODEL_NAMES |= {"fisheye": "equidistant"}


def camera_from_info(message: Any) -> Camera:
    """The camera of the images as published, after the region of interest and the binning."""
    camera = _camera(message.width, message.height, message.k, message.distortion_model, message.d)
    roi = message.roi
    if roi.width and roi.height:
        cx, cy = camera.cx - roi.x_offset, camera.cy - roi.y_offset
        camera = replace(camera, width=roi.width, height=roi.height, cx=cx, cy=cy)
    across, down = max(message.binning_x, 1), max(message.binning_y, 1)
    if across * down == 1:
        return camera
    width, height = camera.width // across, camera.height // down
    return replace(camera, width=width * across, height=height * down).resized(width, height)


def with_calibration_file(settings: Settings) -> tuple[Settings, Camera | None]:
    """The camera of `camera.calibration_file`, and the settings with the mount and time offset that it gives.

    A mount or time offset in the settings wins.
    """
    if not settings.calibration_file:
        return settings, None
    path = Path(os.path.expanduser(settings.calibration_file.removeprefix("file://")))
    content = read_yaml(path)
    try:
        if "camera_matrix" in content:
            size = int(content["image_width"]), int(content["image_height"])
            coefficients = _numbers(content.get("distortion_coefficients", []))
            model = content.get("distortion_model") or ""
            return settings, _camera(*size, _numbers(content["camera_matrix"]), model, coefficients)
        if "cam0" in content:
            return _from_kalibr(content, settings)
    except KeyError as error:
        raise InputError(
            f"The calibration file {path} lacks {error}. Save it again from the calibration tool."
        ) from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"The calibration file {path} has a malformed entry: {error}. Correct it.") from None
    raise InputError(f"{path} is neither a ROS camera calibration (camera_matrix) nor a Kalibr camchain (cam0).")


def _from_kalibr(chain: dict[str, Any], settings: Settings) -> tuple[Settings, Camera]:
    topic = settings.image_topic.removesuffix("/compressed")
    entry = next((camera for camera in chain.values() if camera.get("rostopic") == topic), chain["cam0"])
    if entry.get("camera_model", "pinhole") != "pinhole":
        raise InputError(
            f"The Kalibr camera model {entry['camera_model']} is not supported. Use pinhole-radtan or pinhole-equi."
        )
    fx, fy, cx, cy = _numbers(entry["intrinsics"])
    width, height = map(int, entry["resolution"])
    matrix, coefficients = [fx, 0, cx, 0, fy, cy, 0, 0, 1], _numbers(entry.get("distortion_coeffs", []))
    camera = _camera(width, height, matrix, entry.get("distortion_model") or "", coefficients)

    found: dict[str, Any] = {"camera.time_offset_s": entry.get("timeshift_cam_imu", 0.0)}  # t_imu = t_cam + shift
    if "T_cam_imu" in entry or "T_imu_cam" in entry:
        T = _numbers(entry.get("T_cam_imu") or entry["T_imu_cam"]).reshape(4, 4)
        if not np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.01) or np.linalg.det(T) < 0:
            raise ValueError("the camera's transform is not a rotation and a translation")
        T_bc = (np.linalg.inv(T) if "T_cam_imu" in entry else T)[:3]
        T_bc = rotations.FLU_FROM_FRD @ T_bc if settings.attitude_frame == "ned" else T_bc
        turn = rotations.rpy_from_matrix(T_bc[:, :3] @ rotations.BODY_FROM_DOWNWARD_CAMERA.T)
        found |= {"camera.mount_rpy_deg": np.degrees(turn).tolist(), "camera.position_m": T_bc[:, 3].tolist()}
    values = values_of(settings)
    return settings_from(values | {name: value for name, value in found.items() if not np.any(values[name])}), camera


def _numbers(entry: Any) -> np.ndarray:
    return np.array(entry["data"] if isinstance(entry, dict) else entry, dtype=float).ravel()


def _camera(width: int, height: int, matrix: Any, model: str, coefficients: Any) -> Camera:
    fx, _, cx, _, fy, cy, _, _, _ = map(float, matrix)
    model = model.strip().lower()
    return Camera(width, height, fx, fy, cx, cy, MODEL_NAMES.get(model, model), tuple(map(float, coefficients)))
