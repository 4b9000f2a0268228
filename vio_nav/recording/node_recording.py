"""Reads the settings and decisions that a recording of the node holds, so that a replay follows them.

Each of these topics has a std_msgs/String of JSON. docs/reference.md gives their forms.
"""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Aiding, Frame, Sample
from vio_nav.core.settings import DECLARATIONS, FILE_SETTINGS, Settings, settings_from, values_of
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.frame_rate import FrameReader, RateLimit, is_video
from vio_nav.messages.typestore import deserialised
from vio_nav.recording.bag import Bag
from vio_nav.recording.commands import Command
from vio_nav.recording.container import Record

SETTINGS, COMMANDS, UNDECODED, FEED_STATE = "/vio/settings", "/vio/commands", "/vio/undecoded", "/vio/feed_state"
AIDING = "/vio/aiding"  # PX4 says apart from its fixes whether it uses them
TEXT = "std_msgs/msg/String"
INPUTS = {role.setting for role in roles.roles_for(Settings())}


class FeedChange(NamedTuple):
    t: float  # on the estimates' clock
    reason: str  # why the feed is silent from then on; empty while it runs


def gist(reason: str) -> str:
    """Strip a reason of its figures, which change with every frame."""
    return re.sub(r"[\d.]+", "", reason)


def feed_changes(bag: Bag) -> list[FeedChange]:
    """List the starts and stops of the autopilot feed. Empty unless the node recorded the bag while it fed one."""
    changes = []
    for record in bag.records([FEED_STATE]) if bag.types.get(FEED_STATE) == TEXT else ():
        with suppress(InputError, TypeError, ValueError):
            t, reason = _content(record)
            changes.append(FeedChange(float(t), str(reason)))
    return changes


def flown_settings(bag: Bag) -> dict[str, Any]:
    """Return the settings that the node flew with, where they are not its defaults. Empty for any other bag."""
    if bag.types.get(SETTINGS) != TEXT or (first := next(bag.records([SETTINGS]), None)) is None:
        return {}
    values = _recorded_values(bag, first)
    values = {name: value for name, value in _content(first).items() if name in INPUTS} | values
    flown = settings_from(values)
    preset = values_of(settings_from({"autopilot": flown.autopilot})) | {"autopilot": Settings.autopilot}
    return {name: value for name, value in values_of(flown).items() if value != preset[name]}


def copy_stem(setting: str) -> str:
    """Name the copy, in a recording's folder, of the file that one of FILE_SETTINGS names. It keeps its suffix."""
    return setting.removeprefix("camera.").removesuffix("_file")


def topic_in_bag(topic: str) -> str:
    """Give a topic's name in a recording: that of its setting, whatever the node's namespace and remapping."""
    return "/" + topic.lstrip("~/")


class Replay:
    """Replays a bag's images at `camera.max_rate_hz`, and a node recording's settings and decisions too."""

    def __init__(self, bag: Bag, settings: Settings) -> None:
        first = next(bag.records([SETTINGS]), None) if bag.types.get(SETTINGS) == TEXT else None
        recorded = _recorded_values(bag, first) if first else {}
        self.settings = _merged(recorded, settings) if recorded else settings
        self._is_as_flown = recorded.get("camera.max_rate_hz") == self.settings.max_rate_hz
        self._bag, self.is_recording = bag, bool(recorded)

    def topics(self, image_topic: str) -> dict[str, roles.Role | None]:
        """List the topics to read beside the chosen ones. The node follows a camera from one transport to another."""
        if not self.is_recording:
            return {}
        camera = roles.camera_of(image_topic)
        images = [topic for topic, kind in self._bag.types.items() if kind in roles.IMAGE.types]
        own = [COMMANDS, AIDING, UNDECODED] if self._is_as_flown else [COMMANDS, AIDING]
        return dict.fromkeys(own) | {topic: roles.IMAGE for topic in images if roles.camera_of(topic) == camera}

    def reader(self, settings: Settings, converter: Converter, estimator: Estimator | None) -> "Reader":
        rate_hz = 0.0 if self._is_as_flown else settings.max_rate_hz
        return Reader(settings, converter, estimator, rate_hz, AIDING in self._bag.types)


class Reader:
    """Converts the messages of one pass over the bag. Its methods raise InputError for one that cannot be used."""

    def __init__(
        self, settings: Settings, converter: Converter, estimator: Estimator | None, rate_hz: float, has_aiding: bool
    ) -> None:
        self._converter, self._has_aiding = converter, has_aiding
        self._settings, self._estimator, self._rate_hz = settings, estimator, rate_hz
        self._frames, self._limit = FrameReader(converter), RateLimit()
        self._undecoded: int | None = None

    def samples(self, role: roles.Role, message: Any) -> Sequence[Sample]:
        if role is roles.IMAGE:
            return self._image(message)
        samples = self._converter.convert(role, message)
        return [each for each in samples if not isinstance(each, Aiding)] if self._has_aiding else samples

    def _image(self, message: Any) -> list[Frame]:
        stamp, undecoded, self._undecoded = stamp_ns(message), self._undecoded, None
        if stamp == undecoded and not is_video(message):
            return []  # its frame went ahead
        return self._frames.frames(message, stamp != undecoded and self._limit.takes(stamp / 1e9, self._rate_hz))

    def decision(self, record: Record) -> Sequence[Sample]:
        try:
            if record.topic == AIDING:
                t, is_aided = _content(record)
                return [Aiding(float(t), bool(is_aided))]
            if record.topic == UNDECODED:
                stamp, is_packet = _content(record)
                self._undecoded = int(stamp)
                return [] if is_packet else self._frames.undecoded(int(stamp))
            if self._estimator:
                command = Command(*_content(record))
                if command.name == "set_mount":  # the replay has had it from the start, or one of the user's
                    command = command._replace(value=(self._settings.mount_rpy_deg, self._settings.camera_position_m))
                if not (command.name == "set_antenna" and any(self._settings.gnss_position_m)):  # the user's wins
                    command.apply(self._estimator)
        except (TypeError, ValueError):
            raise _corrupt(record) from None
        return []


def _recorded_values(bag: Bag, record: Record) -> dict[str, Any]:
    content = _content(record)
    if not isinstance(content, dict):
        raise _corrupt(record)
    values = {name: value for name, value in content.items() if name in DECLARATIONS}  # a later release has more
    heard = {roles.camera_of(topic) for topic in bag.types}
    for name, value in list(values.items()):
        if name in INPUTS and roles.camera_of(str(value)) not in heard:
            del values[name]  # it was silent
        elif name in FILE_SETTINGS and value:
            values[name] = os.fspath((bag.path if bag.path.is_dir() else bag.path.parent) / Path(str(value)).name)
    return values


def _merged(recorded: dict[str, Any], settings: Settings) -> Settings:
    values, preset = values_of(settings), values_of(settings_from({"autopilot": settings.autopilot}))
    own = {name: value for name, value in values.items() if name in settings.given or value != preset[name]}
    for name in INPUTS - recorded.keys():  # the flight's own settings file may name a topic that was silent
        own.pop(name, None)
    if recorded.get("mavlink.inertial") or recorded.get("autopilot") == "px4":  # the recorder made those messages
        own |= {"ins.attitude_frame": Settings.attitude_frame, "ins.velocity_frame": Settings.velocity_frame}
    return settings_from(recorded | own)


def _content(record: Record) -> Any:
    try:
        return json.loads(deserialised(record.data, TEXT).data)
    except Exception:  # garbled bytes fail in many ways
        raise _corrupt(record) from None


def _corrupt(record: Record) -> InputError:
    return InputError(f"A message on {record.topic} is corrupt. Check the recorder's disk.")
