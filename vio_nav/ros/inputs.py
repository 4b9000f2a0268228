"""The node's subscriptions. They are best-effort, so that any driver matches."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Frame, Inertial
from vio_nav.core.settings import Settings
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.frame_rate import Gaps
from vio_nav.messages.roles import Role
from vio_nav.ros.health import Health, Watched
from vio_nav.ros.namespaces import Names
from vio_nav.ros.polling import Polled
from vio_nav.ros.runtime import message_class
from vio_nav.ros.transforms import Transforms
from vio_nav.ros.worker import LONGEST_QUEUE_S, MOST_IMAGES, Worker

if TYPE_CHECKING:  # it needs the bag libraries, which the node can do without
    from vio_nav.ros.recorder import Recorder

INERTIAL_QOS = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
CAMERA_QOS = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED_QOS = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def likeliest_velocity(topic: str) -> str:
    """Guess a velocity's type from its topic's name."""
    plain, with_covariance, odometry = roles.VELOCITY.types
    name = topic.rpartition("/")[2]
    if "odom" in name or "/odometry/" in topic:
        return odometry
    return with_covariance if "cov" in name or topic.endswith(Settings.velocity_topic[1:]) else plain


class Inputs:
    def __init__(
        self,
        node: Node,
        polled: Polled,
        settings: Settings,
        names: Names,
        converter: Converter,
        worker: Worker,
        on_sample: Callable[[Inertial, int], None],
        health: Health,
        notices: Notices,
        recorder: "Recorder | None",
    ) -> None:
        """`on_sample` also gets the stamp of the sample's message, in nanoseconds."""
        self._node, self._converter, self._worker, self._recorder = node, converter, worker, recorder
        self._early: deque[tuple[float, Any]] = deque(maxlen=MOST_IMAGES)  # images that came before the calibration
        self._on_sample, self._notices, self._polled = on_sample, notices, polled
        self.mend: Callable[[Role, Any], bool] = lambda role, message: False  # may change one, or hold it back
        self._watched: dict[Role, Watched] = {}
        self._by_type: dict[str, Any] = {}
        self._latched: Any = None
        self._transforms = Transforms(
            node, names, settings, converter, notices, worker.command, recorder.add if recorder else None
        )
        self._numbers: dict[type, int] = {}
        self._gaps, self._names = Gaps(), names
        self._named_by = settings, names.namespace
        for role in roles.roles_for(settings):
            if not (settings.has_inertial_link and role in (roles.IMU, roles.VELOCITY, roles.PRESSURE)):
                topic = names.topic(role, settings)
                self._watched[role] = health.watch(role, node.resolve_topic_name(topic))
                self._listen(role, topic)

    def follow_graph(self, settings: Settings) -> None:
        """Call a few times a second, with the settings as the autopilot's links have them now.

        A topic takes one type only, so a subscription of the wrong type gives way when the publisher shows.
        """
        self._names.follow_graph()
        self._transforms.follow()
        if (named_by := (settings, self._names.namespace)) != self._named_by:
            self._named_by = named_by
            self._move(settings)
        for role in (roles.VELOCITY, roles.IMAGE):
            watched = self._watched.get(role)
            if watched is None or not watched.is_silent(0.5):
                continue
            offered = {each.topic_type for each in self._node.get_publishers_info_by_topic(watched.source)}
            usable = [kind for kind in role.types if kind in offered]
            if usable and not any(self._reads(kind, watched.source) for kind in usable):
                self._unsubscribe(*role.types)
                self._subscribe(role, usable[0], watched.source)
        self._look_for_video()
        if self._converter.camera is None and self._latched is None:
            topic = self._watched[roles.CAMERA_INFO].source
            offers = [publisher.qos_profile for publisher in self._node.get_publishers_info_by_topic(topic)]
            if any(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers):  # sent once, before us
                kind, callback = message_class(roles.CAMERA_INFO.types[0]), partial(self._receive, roles.CAMERA_INFO)
                self._latched = self._node.create_subscription(
                    kind, topic, callback, LATCHED_QOS, callback_group=self._polled
                )
        elif self._converter.camera and self._latched:  # the plain subscription gets all that follow
            self._node.destroy_subscription(self._latched)
            self._latched = None
        image = self._watched[roles.IMAGE]
        if self._raw_is_arriving(image):  # a compressed subscription would make the driver encode for nothing
            self._unsubscribe(roles.COMPRESSED_IMAGE)
        elif roles.COMPRESSED_IMAGE not in self._by_type:
            self._subscribe(roles.IMAGE, roles.COMPRESSED_IMAGE, f"{image.source}/compressed")

    def _listen(self, role: Role, topic: str) -> None:
        """Subscribe before any publisher shows, so that its first messages are not lost. Video has to wait for one."""
        if role is not roles.IMAGE:
            self._subscribe(role, likeliest_velocity(topic) if role is roles.VELOCITY else role.types[0], topic)
        elif topic.endswith("/compressed"):
            self._subscribe(role, roles.COMPRESSED_IMAGE, topic)
        elif not topic.endswith(("/ffmpeg", "/foxglove")):
            self._subscribe(role, roles.RAW_IMAGE, topic)
            self._subscribe(role, roles.COMPRESSED_IMAGE, f"{self._watched[role].source}/compressed")

    def _move(self, settings: Settings) -> None:
        """Follow the camera or the bridge to the root."""
        for role, watched in self._watched.items():
            topic = self._names.topic(role, settings)
            if (source := self._node.resolve_topic_name(topic)) != watched.source:
                watched.source = source
                watched.wait_afresh()
                self._unsubscribe(*role.types)
                self._listen(role, topic)

    def _reads(self, type_name: str, topic: str) -> bool:
        return type_name in self._by_type and self._by_type[type_name].topic_name == topic

    def _look_for_video(self) -> None:
        image = self._watched[roles.IMAGE]
        for kind in (roles.FFMPEG_PACKET, roles.FOXGLOVE_VIDEO) if image.count == 0 else ():
            topic = image.source + roles.TRANSPORTS[kind]
            if kind not in self._by_type and image.silent_s > 1 and self._node.count_publishers(topic):
                self._subscribe(roles.IMAGE, kind, topic)

    def _receive_image(self, topic: str, message: Any, info: Mapping[str, int] | None = None) -> None:
        """Count the images that were lost before this one: by DDS's numbers, or where it gives none by the stamps."""
        number, kind = (info or {}).get("publication_sequence_number") or 0, type(message)
        missed, self._numbers[kind] = number - self._numbers.get(kind, number) - 1, number
        if not number:
            missed = self._gaps.missed_before(stamp_ns(message) / 1e9)
        if missed > 0 and self._node.count_publishers(topic) == 1:
            self._worker.count_lost(missed, is_in_dds=bool(number))
        self._receive(roles.IMAGE, message)

    def _raw_is_arriving(self, image: Watched) -> bool:
        return image.last_type == "Image" and not image.is_silent(image.patience_s)

    def _subscribe(self, role: Role, type_name: str, topic: str) -> None:
        qos = CAMERA_QOS if role in (roles.IMAGE, roles.CAMERA_INFO) else INERTIAL_QOS
        kind = message_class(type_name)
        if kind is None:
            package = type_name.partition("/")[0]
            self._notices.add(
                f"type:{package}", f"{topic} needs the package {package}.", "Install it, and start again."
            )
            return
        self._numbers.pop(kind, None)
        try:
            callback: Any = partial(self._receive, role)
            if role is roles.IMAGE:
                callback = partial(self._receive_image, self._node.resolve_topic_name(topic))
            subscription = self._node.create_subscription(kind, topic, callback, qos, callback_group=self._polled)
            self._by_type[type_name] = subscription
        except RuntimeError:
            raise InputError(
                f"{topic} cannot serve as {role.setting}: the node uses it with another type. Check the topic settings."
            ) from None

    def _unsubscribe(self, *type_names: str) -> None:
        for name in type_names:
            if name in self._by_type:
                self._node.destroy_subscription(self._by_type.pop(name))

    def _receive(self, role: Role, message: Any) -> None:
        watched, kind = self._watched[role], type(message).__name__
        if kind == "CompressedImage" and self._raw_is_arriving(watched):
            return
        is_held_back = self.mend(role, message)
        watched.arrived((stamp := stamp_ns(message)) / 1e9, kind)
        if is_held_back:
            return
        self._transforms.hear(role, message)
        if role is roles.IMAGE:
            self._early.append((self._polled.arrival, message))
            self._hand_over_images()
            return
        if self._recorder:
            self._recorder.add_input(role, message)
        try:
            samples = self._converter.convert(role, message)
        except InputError as error:
            self._notices.add(f"skipped:{role.name}", f"Skipped a message on {watched.source}.", str(error))
            return
        for sample in samples:
            if not isinstance(sample, Frame):
                self._on_sample(sample, stamp)
        if self._early:
            self._hand_over_images()

    def _hand_over_images(self) -> None:
        while self._early and self._converter.camera:
            arrival, message = self._early.popleft()
            if not self._early or time.monotonic() - arrival < LONGEST_QUEUE_S:
                is_decoded = self._worker.add_image(message, arrival)
                if self._recorder:
                    self._recorder.add_image(message, is_decoded)
