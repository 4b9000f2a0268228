"""The flight recorder. Its callers only append to a queue: one thread serialises, writes and waits for the disk."""

import errno
import json
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rclpy.serialization import serialize_message

from vio_nav.autopilot.feed import Report
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Aiding, Inertial
from vio_nav.core.settings import FILE_SETTINGS, KEY_SETTING, Settings, values_of
from vio_nav.messages import builders, roles
from vio_nav.messages.conversion import stamp_ns
from vio_nav.messages.frame_rate import is_video
from vio_nav.messages.typestore import STORE
from vio_nav.recording import node_recording
from vio_nav.recording.commands import Command
from vio_nav.recording.growing_bag import GrowingBag, write_durably
from vio_nav.recording.sample_messages import TOPICS, message_of
from vio_nav.ros import messages
from vio_nav.ros.polling import type_name

WRITE_EVERY_S, SYNC_EVERY_S, CLOSE_WITHIN_S = 0.1, 0.5, 4.0
PRESSED_SLACK = 3  # times these, and the longest backlog, on a processor that is short: large batches cost less
LONGEST_BACKLOG_S, MOST_IMAGE_BYTES = 1.0, 128 << 20  # an undecoded image is dropped at half of these
MOST_MESSAGES, HEADROOM_BYTES = 50_000, 20_000  # the latter is for the end of the file
WRONG_FOLDER = (errno.EEXIST, errno.ENOTDIR, errno.ENOENT, errno.EACCES, errno.ENAMETOOLONG)


class _Item(NamedTuple):
    queued_at: float
    time_ns: int  # zero until a replay's clock runs
    topic: str  # empty for a sample, which has the topic of its kind
    content: Any  # a message, a function that makes one, a sample, or text
    image_bytes: int = 0


class Recorder:
    def __init__(self, settings: Settings, clock_ns: Callable[[], int], notices: Notices) -> None:
        """Raises InputError if record.folder can be no folder of ours. A disk that fails only gets a warning."""
        self.dropped = self.size_bytes = 0
        self.folder: Path | None = None
        self._slack = 1
        self._settings, self._clock_ns, self._notices = settings, clock_ns, notices
        self._values = values_of(settings) | {"record.folder": "", KEY_SETTING: ""}
        for role, default in TOPICS.items():  # a link to the autopilot supplies some that are turned off
            self._values[role.setting] = node_recording.topic_in_bag(role.topic(settings) or default)
        self._queue: deque[_Item] = deque()
        self._bytes_in = self._bytes_out = self._told_dropped = 0
        self._ended, self._feed_gist = "", "-"  # the former says why
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        try:
            self.folder = _new_folder(Path(os.path.expanduser(settings.record_folder)))
        except OSError as error:
            if error.errno in WRONG_FOLDER:
                raise InputError(
                    f"Cannot record in {settings.record_folder}: {error.strerror}. Choose another record.folder."
                ) from None
            self._ended = str(error.strerror)
            return
        self._thread.start()

    def economise(self, is_pressed: bool) -> None:
        self._slack = PRESSED_SLACK if is_pressed else 1

    def add(self, topic: str, message: Any) -> None:
        """`message` must not change afterwards. It may be a function that makes it, on the recorder's thread."""
        self._append(topic, message, self._clock_ns())

    def add_input(self, role: roles.Role, message: Any) -> None:
        self._append(self._values[role.setting], message, self._clock_ns() or stamp_ns(message))

    def add_sample(self, sample: Inertial) -> None:
        """For one that came by no topic."""
        if isinstance(sample, Aiding) and self._settings.autopilot == "px4":
            self.add(node_recording.AIDING, json.dumps([sample.t, bool(sample.aided)]))
        else:
            self._append("", sample, self._clock_ns())

    def add_exchange(self, said: Report | LocalPosition | GlobalPosition) -> None:
        """What the feed sent, and the autopilot's own position, to which it is tied."""
        if isinstance(said, Report):
            self.add("/vio/feed", partial(messages.odometry, said.estimate, "autopilot", self._settings.body_frame))
        elif isinstance(said, GlobalPosition):
            self.add("/vio/autopilot/global", partial(builders.fix, round(said.t * 1e9), said.place))
        else:
            self.add("/vio/autopilot/local", partial(_point, said))

    def add_image(self, message: Any, is_decoded: bool | None) -> None:
        """`is_decoded` is None for an image of which the estimator did not hear, and so a replay must not.

        Images go first when the disk is slow. Their stamps stay, so a replay still has a pose for each.
        """
        time_ns, share = self._clock_ns() or stamp_ns(message), 1.0 if is_decoded or is_video(message) else 0.5
        has_room = (
            self._backlog_s() < share * self._slack * LONGEST_BACKLOG_S
            and self._bytes_in - self._bytes_out < share * MOST_IMAGE_BYTES
        )
        if not (is_decoded and has_room):
            decision = json.dumps([stamp_ns(message), is_decoded is None or (has_room and is_video(message))])
            self._append(node_recording.UNDECODED, decision, time_ns)
        if not has_room:
            self.dropped += 1
            return
        topic = roles.camera_of(self._values[roles.IMAGE.setting]) + roles.TRANSPORTS.get(_type_name(message), "")
        self._append(topic, message, time_ns, len(message.data))

    def add_command(self, command: Command) -> None:
        self.add(node_recording.COMMANDS, json.dumps(command))

    def follow_feed(self, t: float, reason: str) -> None:
        if (gist := node_recording.gist(reason)) != self._feed_gist:
            self._feed_gist = gist
            self.add(node_recording.FEED_STATE, json.dumps([t, reason]))

    def check(self) -> None:
        """Adds a notice if something is wrong now."""
        if self._ended:
            cause = f"The recording has ended: {self._ended}. {self.dropped} messages were dropped. The flight goes on."
            self._notices.add("recorder", cause, "Free the disk, or change record.folder or record.max_size_gb.")
        elif self.dropped > self._told_dropped:
            cause = f"The recording cannot keep up: {self.dropped} messages were dropped, images first."
            self._notices.add("recorder", cause, "Use a faster disk, free a core, or publish compressed images.")
        self._told_dropped = self.dropped

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(CLOSE_WITHIN_S)

    def _append(self, topic: str, content: Any, time_ns: int, image_bytes: int = 0) -> None:
        if self._ended or len(self._queue) >= MOST_MESSAGES:
            self.dropped += 1
            return
        if image_bytes:
            self._bytes_in += image_bytes
        self._queue.append(_Item(time.monotonic(), time_ns, topic, content, image_bytes))

    def _backlog_s(self) -> float:
        with suppress(IndexError):
            return time.monotonic() - self._queue[0].queued_at
        return 0.0

    def _run(self) -> None:
        assert self.folder
        bag = None
        try:
            self._copy_files(self.folder)
            bag = GrowingBag(self.folder)
            self._write_all(bag)
            bag.close()
        except Exception as error:
            self._ended = self._ended or getattr(error, "strerror", None) or repr(error)
            if bag:
                bag.abandon()
        self.dropped += len(self._queue)
        self._queue.clear()

    def _copy_files(self, folder: Path) -> None:
        """The calibration and the mask, so that the folder replays on any computer."""
        for name in FILE_SETTINGS:
            if self._values[name]:
                source = Path(os.path.expanduser(self._values[name].removeprefix("file://")))
                self._values[name] = node_recording.copy_stem(name) + source.suffix
                write_durably(folder / self._values[name], source.read_bytes())

    def _write_all(self, bag: GrowingBag) -> None:
        untimed, synced_at = [_Item(0.0, 0, node_recording.SETTINGS, json.dumps(self._values))], time.monotonic()
        is_last = False
        while not (is_last or self._ended):
            is_last = self._closed.wait(self._slack * WRITE_EVERY_S)
            for _ in range(len(self._queue)):
                item = self._queue.popleft()
                if item.time_ns or item.topic == node_recording.COMMANDS:
                    untimed.append(item)
                while item.time_ns and untimed and not self._ended:
                    self._write(bag, untimed.pop(0), item.time_ns)
                self._bytes_out += item.image_bytes
            bag.flush()
            if time.monotonic() - synced_at > self._slack * SYNC_EVERY_S:
                synced_at = time.monotonic()
                bag.sync()
        self.dropped += len(untimed) * bool(self._ended)

    def _write(self, bag: GrowingBag, item: _Item, time_ns: int) -> None:
        topic, message = item.topic, item.content() if callable(item.content) else item.content
        if isinstance(message, str):
            message = builders.build("std_msgs/String", message)
        elif not topic:
            if (made := message_of(message)) is None:
                return
            topic, message = self._values[made[0].setting], made[1]
            message.header.frame_id = self._settings.body_frame
        kind = _type_name(message)
        is_ours = hasattr(message, "__msgtype__")
        data = bytes(STORE.serialize_cdr(message, kind)) if is_ours else serialize_message(message)
        if bag.size_bytes + len(data) + HEADROOM_BYTES > 1e9 * self._settings.record_max_gb:
            self._ended = f"it has reached record.max_size_gb, {self._settings.record_max_gb:g}"
            self.dropped += 1
            return
        bag.write(time_ns, topic, kind, data)
        self.size_bytes = bag.size_bytes


def _point(local: LocalPosition) -> Any:
    point = builders.build("geometry_msgs/Point", *map(float, local.enu))
    return builders.build("geometry_msgs/PointStamped", builders.header(round(local.t * 1e9), "autopilot"), point)


def _type_name(message: Any) -> str:
    return getattr(message, "__msgtype__", None) or type_name(message.__class__)


def _new_folder(parent: Path) -> Path:
    """Numbered as well as dated, since a board without a clock of its own starts at the same time every day."""
    parent.mkdir(parents=True, exist_ok=True)
    found = (re.match(r"flight_(\d+)_", name) for name in os.listdir(parent))
    number = max((int(match[1]) for match in found if match), default=0)
    while True:
        number += 1
        folder = parent / f"flight_{number:04}_{time.strftime('%Y%m%d_%H%M%S', time.gmtime())}"
        with suppress(FileExistsError):  # another node took it
            folder.mkdir()
            return folder
