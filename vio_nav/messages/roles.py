"""The inputs of the estimator: what each is called, which setting names its topic, and the types that fit it."""

from typing import NamedTuple

from vio_nav.core.settings import Settings, values_of

RAW_IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
FFMPEG_PACKET, FOXGLOVE_VIDEO = "ffmpeg_image_transport_msgs/msg/FFMPEGPacket", "foxglove_msgs/msg/CompressedVideo"
TRANSPORTS = {COMPRESSED_IMAGE: "/compressed", FFMPEG_PACKET: "/ffmpeg", FOXGLOVE_VIDEO: "/foxglove"}  # below a topic


class Role(NamedTuple):
    name: str
    types: tuple[str, ...]

    @property
    def setting(self) -> str:
        return f"topics.{self.name}"

    @property
    def type_names(self) -> str:
        return " or ".join(kind.split("/")[-1] for kind in self.types)

    def topic(self, settings: Settings) -> str:
        return str(values_of(settings)[self.setting])


IMAGE = Role("image", (RAW_IMAGE, *TRANSPORTS))
CAMERA_INFO = Role("camera_info", ("sensor_msgs/msg/CameraInfo",))
IMU = Role("imu", ("sensor_msgs/msg/Imu",))
VELOCITY = Role(
    "velocity",
    ("geometry_msgs/msg/TwistStamped", "geometry_msgs/msg/TwistWithCovarianceStamped", "nav_msgs/msg/Odometry"),
)
PRESSURE = Role("pressure", ("sensor_msgs/msg/FluidPressure",))
GNSS = Role("gnss", ("sensor_msgs/msg/NavSatFix",))
RANGE = Role("range", ("sensor_msgs/msg/Range",))
MAGNETOMETER = Role("magnetometer", ("sensor_msgs/msg/MagneticField",))
EXTRAS = (GNSS, RANGE, MAGNETOMETER)  # whose absence is not worth a word


def camera_of(topic: str) -> str:
    """Strip the transport, such as /compressed, from an image topic."""
    return next((topic.removesuffix(end) for end in TRANSPORTS.values() if topic.endswith(end)), topic)


def is_optional(role: Role, settings: Settings) -> bool:
    return role in EXTRAS or (role in (VELOCITY, PRESSURE) and settings.method == "fused")


def roles_for(settings: Settings) -> list[Role]:
    roles = [IMAGE, CAMERA_INFO, IMU, VELOCITY, PRESSURE, *EXTRAS]
    unused = {
        CAMERA_INFO: bool(settings.calibration_file),
        GNSS: not settings.gnss_topic,
        RANGE: not settings.range_topic,
        MAGNETOMETER: not settings.magnetometer_topic,
    }
    return [role for role in roles if not unused.get(role)]
