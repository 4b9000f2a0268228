"""Every setting, declared once. ROS parameters, the settings file and the reference all follow from this."""

import dataclasses
import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from vio_nav.errors import InputError

METHODS = ("fused", "paper", "ins")
TOPIC_NAME = re.compile(r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
T = TypeVar("T")


@dataclass(frozen=True)
class Declaration:
    name: str
    default: Any
    description: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)

    def checked(self, value: object) -> Any:
        """`value` as this setting's type. An integer serves for a float."""
        if isinstance(self.default, bool):
            if not isinstance(value, bool):
                raise self._refusal(value, "true or false")
            return value
        if isinstance(self.default, str):
            return self._text(value)
        if isinstance(self.default, tuple):
            if not isinstance(value, list | tuple) or len(value) != len(self.default):
                raise self._refusal(value, f"a list of {len(self.default)} numbers")
            return tuple(self._number(item) for item in value)
        number = self._number(value)
        if isinstance(self.default, int) and not number.is_integer():
            raise self._refusal(value, "a whole number")
        return type(self.default)(number)

    def _text(self, value: object) -> str:
        if self.choices and value not in self.choices:
            raise self._refusal(value, f"one of {', '.join(self.choices)}")
        if not isinstance(value, str):
            raise self._refusal(value, "text")
        if self.name.startswith("topics.") and not TOPIC_NAME.fullmatch(value) and (value or self.default):
            raise self._refusal(value, "a ROS topic name")
        return value

    def _number(self, value: object) -> float:
        low, high = self.limits
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise self._refusal(value, f"a number from {low:g} to {high:g}")
        return float(value)

    def _refusal(self, value: object, wanted: str) -> InputError:
        return InputError(f"The setting {self.name} is {repr(value)[:80]}. It must be {wanted}.")


def setting(name: str, default: T, description: str, **rules: Any) -> T:
    declaration = Declaration(name, default, description, **rules)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


@dataclass(frozen=True)
class Settings:
    method: str = setting(
        "method", "fused", "fused corrects the sensors, paper is as published, ins uses no camera.", choices=METHODS
    )

    image_topic: str = setting("topics.image", "/camera/image_raw", "Image, or CompressedImage here or below it.")
    camera_info_topic: str = setting("topics.camera_info", "/camera/camera_info", "CameraInfo.")
    imu_topic: str = setting("topics.imu", "/imu/data", "Imu, with orientation.")
    velocity_topic: str = setting(
        "topics.velocity", "/ins/velocity", "TwistStamped, TwistWithCovarianceStamped or Odometry."
    )
    pressure_topic: str = setting("topics.pressure", "/baro/pressure", "FluidPressure.")
    gnss_topic: str = setting("topics.gnss", "", "Optional NavSatFix. Only its status is read: is the INS aided?")

    calibration_file: str = setting(
        "camera.calibration_file", "", "A ROS calibration YAML or a Kalibr camchain, used instead of CameraInfo."
    )
    mount_rpy_deg: tuple[float, float, float] = setting(
        "camera.mount_rpy_deg",
        (0.0, 0.0, 0.0),
        "Turn of the camera from straight down, about the body's fixed x, y and z axes in that order.",
        limits=(-360, 360),
    )
    camera_position_m: tuple[float, float, float] = setting(
        "camera.position_m", (0.0, 0.0, 0.0), "The camera's place in the body: forward, left, up.", limits=(-20, 20)
    )
    time_offset_s: float = setting(
        "camera.time_offset_s", 0.0, "Added to an image's stamp to give its time on the INS clock.", limits=(-1, 1)
    )
    working_size_px: int = setting(
        "camera.working_size_px", 1024, "Images with a longer side are scaled down to this.", limits=(160, 4096)
    )

    attitude_frame: str = setting(
        "ins.attitude_frame", "enu", "enu: a FLU body in ENU. ned: a FRD body in NED.", choices=("enu", "ned")
    )
    velocity_frame: str = setting(
        "ins.velocity_frame",
        "auto",
        "enu or ned in the world, flu or frd in the body. auto: a twist is enu, Odometry is in its child frame.",
        choices=("auto", "enu", "ned", "flu", "frd"),
    )
    velocity_independent: bool = setting(
        "ins.velocity_independent", True, "False if the velocity comes from a filter that fuses this node's output."
    )
    acceleration_error_mps2: float = setting(
        "ins.acceleration_error_mps2",
        0.02,
        "Sigma of the unaided INS's acceleration error. Used only where the velocity has no variance.",
        limits=(0.0001, 1),
    )

    odom_frame: str = setting("frames.odom", "odom", "Name of the world frame.")
    body_frame: str = setting("frames.body", "base_link", "Name of the body frame.")
    publish_tf: bool = setting("frames.publish_tf", False, "Broadcast the pose on /tf.")

    autopilot: str = setting(
        "autopilot", "none", "The autopilot to read from and feed.", choices=("none", "mavros", "mavlink", "px4")
    )
    mavlink_url: str = setting("mavlink.url", "", "A pymavlink connection string to send ODOMETRY to. Empty is off.")
    mavlink_inertial: bool = setting(
        "mavlink.inertial", False, "Take attitude, velocity and pressure from the MAVLink link, not from topics."
    )
    feed_max_sigma_m: float = setting(
        "feed.max_sigma_m", 100.0, "The autopilot feed stops above this horizontal sigma.", limits=(0.01, 100_000)
    )


_FIELDS = {field.metadata["declaration"].name: field for field in dataclasses.fields(Settings)}
DECLARATIONS: dict[str, Declaration] = {name: field.metadata["declaration"] for name, field in _FIELDS.items()}

# What `autopilot` changes of the defaults. A value that the user gives still wins.
PRESETS: dict[str, dict[str, object]] = {
    "none": {},
    "mavros": {
        "topics.imu": "/mavros/imu/data",
        "topics.velocity": "/mavros/local_position/velocity_local",
        "topics.pressure": "/mavros/imu/static_pressure",
        "topics.gnss": "/mavros/global_position/raw/fix",
        "ins.velocity_independent": False,
    },
    "mavlink": {"mavlink.url": "udpin:127.0.0.1:14540", "mavlink.inertial": True, "ins.velocity_independent": False},
    "px4": {"ins.velocity_independent": False},
}


def settings_from(values: Mapping[str, object]) -> Settings:
    """Validated settings from values by dotted name, such as {"camera.time_offset_s": 0.02}."""
    for name in values:
        if name not in DECLARATIONS:
            raise InputError(f"There is no setting {name[:80]!r}. The nearest is {_nearest_name(name[:80])}.")
    given = {name: DECLARATIONS[name].checked(value) for name, value in values.items()}
    merged: dict[str, Any] = {**PRESETS[given.get("autopilot", "none")], **given}
    settings = Settings(**{_FIELDS[name].name: value for name, value in merged.items()})
    if settings.mavlink_inertial and not settings.mavlink_url:
        raise InputError("mavlink.inertial is on, but mavlink.url is empty. Set the URL or turn mavlink.inertial off.")
    return settings


def values_of(settings: Settings) -> dict[str, Any]:
    """The inverse of `settings_from`."""
    return {name: getattr(settings, field.name) for name, field in _FIELDS.items()}


def _nearest_name(name: str) -> str:
    def likeness(known: str) -> float:
        return max(difflib.SequenceMatcher(None, name, form).ratio() for form in (known, known.split(".")[-1]))

    return max(DECLARATIONS, key=likeness)
