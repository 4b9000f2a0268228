"""Chooses which of a bag's topics serves each input."""

import re
from collections.abc import Callable

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import Settings, settings_from
from vio_nav.messages import roles
from vio_nav.messages.roles import Role

NOT_A_SENSOR = re.compile(r"(^|/)vio/|odometry/out$|cmd_vel|setpoint|diff_pressure$|compressedDepth$|/vision_speed/")
MAVROS_CHOICE = {
    roles.IMU: "/imu/data",
    roles.VELOCITY: "/local_position/velocity_local",
    roles.GNSS: "/global_position/raw/fix",
}


def choose_topics(
    types: dict[str, str], settings: Settings, usable: Callable[[Role, str], bool], notices: Notices
) -> dict[Role, str]:
    """Choose a topic for each input.

    `types` is by topic. `usable` looks into a topic, and is asked only where several have the right type.
    """
    defaults = settings_from({"autopilot": settings.autopilot})
    chosen: dict[Role, str] = {}
    refusals = []
    for role in roles.roles_for(settings):
        asked = role.topic(settings)
        fitting = sorted(topic for topic, kind in types.items() if kind in role.types)
        names = ["/" + asked.lstrip("/") + end for end in ("", *roles.TRANSPORTS.values())]
        exact = [topic for topic in fitting if "/" + topic.lstrip("/") in names]
        is_default = asked == role.topic(defaults)
        candidates = exact[:1] or (_narrowed(role, fitting, chosen, usable) if is_default else [])
        if len(candidates) == 1:
            chosen[role] = candidates[0]
            if not exact:
                notices.add(f"topic:{role.name}", f"Using {candidates[0]} for {role.setting}: it is the one that fits.")
            continue
        refusal, is_extra = _refusal(role, asked, candidates, fitting), role in roles.EXTRAS
        if not (is_default and roles.is_optional(role, settings)) or (candidates and not is_extra):
            refusals.append(refusal)
        elif fitting or not is_extra:
            notices.add(f"topic:{role.name}", f"Running without {role.name}. {refusal}")
    if refusals:
        raise InputError(" ".join(refusals))
    return chosen


def _narrowed(role: Role, topics: list[str], chosen: dict[Role, str], usable: Callable[[Role, str], bool]) -> list[str]:
    topics = [topic for topic in topics if not NOT_A_SENSOR.search(topic)]
    if role is roles.IMAGE:  # the raw and the compressed stream of one camera
        return [topic for topic in topics if roles.camera_of(topic) not in set(topics) - {topic}]
    if role is roles.RANGE:  # nothing says that another one looks down
        return [topic for topic in topics if re.search(r"rangefinder|down|altim|lidar_?lite", topic)]
    if role is roles.CAMERA_INFO:
        beside = roles.camera_of(chosen.get(roles.IMAGE, "")).rpartition("/")[0] + "/camera_info"
        return [beside] if beside in topics else topics
    if len(topics) > 1:
        topics = [topic for topic in topics if usable(role, topic)] or topics
    for topic in topics:  # one MAVROS publishes the same data in several forms
        namespace = topic.removesuffix(MAVROS_CHOICE.get(role, ""))
        if namespace != topic and "mavros" in namespace and all(other.startswith(f"{namespace}/") for other in topics):
            return [topic]
    return topics


def _refusal(role: Role, asked: str, candidates: list[str], fitting: list[str]) -> str:
    if candidates:
        return f"Several topics fit {role.name}: {', '.join(candidates)}. Set {role.setting} to one of them."
    others = f"Set {role.setting} to one of: {', '.join(fitting)}." if fitting else "Record one."
    if role is roles.CAMERA_INFO:
        others += " Or give the calibration with camera.calibration_file."
    return f"The {role.name} topic {asked} ({role.type_names}) is missing from the bag. {others}"
