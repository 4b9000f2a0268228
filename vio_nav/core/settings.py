"""Every setting, declared once. ROS parameters, the settings file and the reference all follow from this."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from vio_nav.core.declarations import checked_fields, declarations_of, setting
from vio_nav.core.errors import InputError
from vio_nav.core.text_files import flattened, read_yaml

LONGEST_TIME_OFFSET_S = 1
METHODS = ("fused", "paper", "ins")
NODE_NAME = "vio_nav"
FILE_SETTINGS = ("camera.calibration_file", "camera.mask_file")
KEY_SETTING = "mavlink.signing_key_file"  # unlike those, its file never goes into a recording


@dataclass(frozen=True)
class Settings:
    method: str = setting(
        "method", "fused", "fused corrects the sensors, paper is as published, ins uses no camera.", choices=METHODS
    )

    image_topic: str = setting("topics.image", "/camera/image_raw", "Image, or CompressedImage here or below it.")
    camera_info_topic: str = setting("topics.camera_info", "/camera/camera_info", "CameraInfo.")
    imu_topic: str = setting("topics.imu", "/imu/data", "Imu: orientation, or rates and accelerations, or both.")
    velocity_topic: str = setting(
        "topics.velocity", "/ins/velocity", "Optional TwistStamped, TwistWithCovarianceStamped or Odometry."
    )
    pressure_topic: str = setting("topics.pressure", "/baro/pressure", "Optional FluidPressure.")
    gnss_topic: str = setting("topics.gnss", "/gnss/fix", "Optional NavSatFix. Empty is off.")
    range_topic: str = setting(
        "topics.range", "/range", "Optional Range, of a rangefinder that looks down. Empty is off."
    )

    calibration_file: str = setting(
        "camera.calibration_file", "", "A calibration from ROS, Kalibr, EuRoC or VINS, used instead of CameraInfo."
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
        "camera.time_offset_s",
        0.0,
        "Added to an image's stamp to give its time on the INS clock.",
        limits=(-LONGEST_TIME_OFFSET_S, LONGEST_TIME_OFFSET_S),
    )
    working_size_px: int = setting(
        "camera.working_size_px", 1024, "Images with a longer side are scaled down to this.", limits=(160, 4096)
    )
    mask_file: str = setting("camera.mask_file", "", "An image that is black where the camera's view is to be ignored.")

    attitude_frame: str = setting(
        "ins.attitude_frame", "enu", "enu: a FLU body in ENU. ned: a FRD body in NED.", choices=("enu", "ned")
    )
    velocity_frame: str = setting(
        "ins.velocity_frame",
        "auto",
        "enu, ned or end (east, north, down) in the world, flu or frd in the body. auto: a twist is enu, Odometry "
        "is in its child frame.",
        choices=("auto", "enu", "ned", "flu", "frd", "end"),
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

    start_position: tuple[float, float, float] = setting(
        "start.position",
        (0.0, 0.0, 0.0),
        "Latitude, longitude and altitude at the first frame. All zero is unknown.",
        limits=(-1000, 20_000),
    )
    start_heading_deg: float = setting(
        "start.heading_deg",
        -1.0,
        "Compass heading at the start, for an Imu with no orientation. Negative is unknown.",
        limits=(-1, 360),
    )

    recognition: bool = setting("recognition", True, "Correct the position by ground that was seen before.")

    odom_frame: str = setting("frames.odom", "odom", "Name of the world frame.")
    body_frame: str = setting("frames.body", "base_link", "Name of the body frame.")
    publish_tf: bool = setting(
        "frames.publish_tf", False, "Broadcast the pose on /tf, and the camera's frame on /tf_static."
    )
    map_frame: str = setting("frames.map", "", "Name of the frame that is fixed to the Earth, for /tf. Empty is off.")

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
    feed_max_blind_s: float = setting(
        "feed.max_blind_s", 20.0, "For how long the IMU alone may carry the feed.", limits=(0, 600)
    )

    magnetometer_topic: str = setting("topics.magnetometer", "/imu/mag", "Optional MagneticField. Empty is off.")
    max_rate_hz: float = setting(
        "camera.max_rate_hz",
        0.0,
        "Frames beyond this rate are not decoded, and get a predicted pose. Zero is no limit.",
        limits=(0, 1000),
    )

    record_folder: str = setting("record.folder", "", "The node writes a bag into a new folder here. Empty is off.")
    record_max_gb: float = setting(
        "record.max_size_gb", 16.0, "A recording ends at this size, and the flight goes on.", limits=(0.0001, 100_000)
    )

    autopilot_topics: str = setting(
        "topics.autopilot",
        "",
        "Namespace of MAVROS's or PX4's topics. Empty is mavros or fmu, in the node's namespace or else at the root.",
    )
    mavlink_status_url: str = setting(
        "mavlink.status_url",
        "",
        "A second MAVLink link, only for messages to the pilot's ground station. Empty is off.",
    )

    focal_scale: float = setting(
        "camera.focal_scale", 1.0, "The true focal length over the calibration's, for fused.", limits=(0.5, 2)
    )
    readout_s: float = setting(
        "camera.readout_s", 0.0, "From the top row's exposure to the bottom row's, for fused.", limits=(-0.2, 0.2)
    )

    signing_key_file: str = setting(
        "mavlink.signing_key_file", "", "A file with the key or passphrase for MAVLink 2 signing. Empty is off."
    )

    gnss_position_m: tuple[float, float, float] = setting(
        "gnss.position_m", (0.0, 0.0, 0.0), "The GNSS antenna's place in the body: forward, left, up.", limits=(-20, 20)
    )

    output_rate_hz: float = setting(
        "output.rate_hz", 0.0, "vio/odometry_imu follows the IMU up to this rate. Zero is off.", limits=(0, 1000)
    )

    # The names that were set outright. They win over those of a recording, even with the default's value.
    given: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    @property
    def has_inertial_link(self) -> bool:
        """Whether the inertial data come by the autopilot's link, in the body frame, and not by the topics."""
        return self.mavlink_inertial or self.autopilot == "px4"


DECLARATIONS = {declaration.name: declaration for declaration in declarations_of(Settings).values()}

# What `autopilot` changes of the defaults. A value that the user gives still wins.
PRESETS: dict[str, dict[str, object]] = {
    "none": {},
    "mavros": {
        "topics.imu": "/mavros/imu/data",
        "topics.velocity": "/mavros/local_position/velocity_local",
        "topics.pressure": "/mavros/imu/static_pressure",
        "topics.gnss": "/mavros/global_position/raw/fix",
        "topics.magnetometer": "/mavros/imu/mag",
        "ins.velocity_independent": False,
    },
    "mavlink": {"mavlink.url": "udpin:127.0.0.1:14540", "mavlink.inertial": True, "ins.velocity_independent": False},
    "px4": {"ins.velocity_independent": False},
}


def settings_from(values: Mapping[str, object]) -> Settings:
    """Make validated settings from values by dotted name, such as {"camera.time_offset_s": 0.02}."""
    given = checked_fields(Settings, values)
    settings = Settings(
        **{**checked_fields(Settings, PRESETS[given.get("autopilot", "none")]), **given}, given=frozenset(values)
    )
    latitude, longitude, _ = settings.start_position
    if abs(latitude) > 90 or abs(longitude) > 180:
        raise InputError(
            f"start.position has the latitude {latitude:g} and the longitude {longitude:g}. Give degrees in that "
            "order, within 90 and 180."
        )
    if settings.mavlink_inertial and not settings.mavlink_url:
        raise InputError("mavlink.inertial is on, but mavlink.url is empty. Set the URL or turn mavlink.inertial off.")
    if settings.autopilot == "mavlink" and not settings.mavlink_url:
        raise InputError("autopilot is mavlink, but mavlink.url is empty. Set the URL.")
    return settings


def values_of(settings: Settings) -> dict[str, Any]:
    """Give the settings' values by dotted name. This is the inverse of `settings_from`."""
    return {declaration.name: getattr(settings, name) for name, declaration in declarations_of(Settings).items()}


def read_settings_file(path: Path, node_name: str = "") -> dict[str, object]:
    """Read values by dotted name from a ROS parameter file, or from the same YAML without its two wrapping levels.

    `node_name` is a running node's full name. Without one, the section for vio_nav in any namespace serves.
    """
    values = flattened(read_yaml(path), path)
    sections: dict[str, dict[str, object]] = {}
    for key, value in values.items():
        node, wrapped, name = key.partition("ros__parameters.")
        if not wrapped and not key.endswith("ros__parameters"):
            node, name = "", key
        if name:
            sections.setdefault(node.rstrip("."), {})[name] = value
    meant = [section for section in sections if _is_for(section, node_name)]
    if sections and not meant:
        wanted = node_name.lstrip("/") or NODE_NAME
        raise InputError(f"{path} has parameters for {', '.join(sections)} only. Put them under `{wanted}:`.")
    named = [section for section in meant if section and "*" not in section]
    if len(named) > 1 and not node_name:
        raise InputError(f"{path} has parameters for several nodes: {', '.join(named)}. Give a file with one.")
    in_order = sorted(meant, key=lambda section: (section in named, section != NODE_NAME))  # the narrowest last
    chosen = {name: value for section in in_order for name, value in sections[section].items()}
    for name in (*FILE_SETTINGS, KEY_SETTING):
        file = chosen.get(name)
        if file and isinstance(file, str) and os.path.isfile(path.parent / file):
            chosen[name] = str(path.parent / file)
    return chosen


def _is_for(section: str, node_name: str) -> bool:
    pattern = "/" + section.replace(".", "/").lstrip("/")
    if not node_name:
        return pattern.rpartition("/")[2] in ("", "*", "**", NODE_NAME)
    return not section or fnmatchcase(node_name, pattern.replace("/**", "*")) or section == node_name.split("/")[-1]


def load_settings(path: Path | None, overrides: Mapping[str, object] | None = None) -> Settings:
    values = read_settings_file(path) if path else {}
    values.pop("use_sim_time", None)  # ROS's own
    if "/" not in (key := str(values.get(KEY_SETTING))) and not os.path.isfile(key):
        values.pop(KEY_SETTING, None)  # it may be the passphrase itself, and results list the settings
    return settings_from({**values, **(overrides or {})})
