"""What is wrong with the node's inputs and connections, found from arrivals and from the ROS graph."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, qos_check_compatible

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings, settings_from
from vio_nav.messages import roles
from vio_nav.messages.roles import Role

SILENT_AFTER_S = 3.0
LARGEST_SKEW_S, LONGEST_OPENING_S = 2.0, 60.0
SHARED_TOPICS = {"/rosout", "/parameter_events", "/diagnostics"}


class Watched:
    """Arrivals of one input."""

    def __init__(self, health: "Health", role: Role, source: str, types: Sequence[str]) -> None:
        self.role, self.source, self.types = role, source, types
        self.count, self.last_type = 0, ""
        self.stamp_s = math.nan
        self.skew_s = 0.0  # of its stamps from the attitude's
        self.patience_s = SILENT_AFTER_S
        self._health, self._arrived_at, self._interval_s = health, time.monotonic(), 0.0

    def arrived(self, stamp_s: float, type_name: str = "") -> None:
        now = time.monotonic()
        if self.count:  # photos that are regularly seconds apart are not a silence
            self.patience_s = max(SILENT_AFTER_S, 2 * min(now - self._arrived_at, self._interval_s))
            self._interval_s = now - self._arrived_at
        self.count, self.last_type, self.stamp_s, self._arrived_at = self.count + 1, type_name, stamp_s, now
        attitude = self._health.inputs.get(roles.IMU)
        if attitude and not attitude.is_silent(0.5):
            self.skew_s = stamp_s - attitude.stamp_s

    def wait_afresh(self) -> None:
        self._arrived_at = time.monotonic()

    def is_silent(self, for_s: float) -> bool:
        return self.count == 0 or self.silent_s > for_s

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._arrived_at


class Health:
    def __init__(self, node: Node, settings: Settings, notices: Notices) -> None:
        self._settings, self._started_at = settings, time.monotonic()
        self.inputs: dict[Role, Watched] = {}
        self._node, self._notices, self._lacks_clock = node, notices, False

    def watch(self, role: Role, source: str, types: Sequence[str] | None = None) -> Watched:
        """`source` is a topic, or words for a source outside ROS, whose `types` are then empty."""
        self.inputs[role] = Watched(self, role, source, role.types if types is None else types)
        return self.inputs[role]

    def check(self) -> None:
        """Adds a notice for each thing that is wrong now."""
        if self._waits_for_replay():
            for watched in self.inputs.values():
                watched.wait_afresh()
        for watched in self.inputs.values():
            needs_more = watched.role is not roles.CAMERA_INFO or watched.count == 0
            if needs_more and watched.silent_s > watched.patience_s:
                self._report_silence(watched)
            elif needs_more and abs(watched.skew_s) > LARGEST_SKEW_S:
                self._notices.add(
                    f"clocks:{watched.role.name}",
                    f"Clock mismatch: stamps on {watched.source} are {watched.skew_s:+.1f} s from those on "
                    f"{self.inputs[roles.IMU].source}.",
                    "Make both drivers stamp with the same clock.",
                )
        for topic, other, reason in self._incompatible():
            self._notices.add(
                f"qos:{topic}",
                f"Incompatible QoS on {topic} with the node {other}: {reason}",
                "Give that node the default, volatile QoS on this topic.",
            )
        self._check_sim_time()

    def _waits_for_replay(self) -> bool:
        """A player can take a while to open a large bag, and nothing is wrong until its clock runs."""
        is_simulated = self._node.get_parameter("use_sim_time").value
        has_begun = self._node.get_clock().now().nanoseconds or any(each.count for each in self.inputs.values())
        return bool(is_simulated and not has_begun and time.monotonic() - self._started_at < LONGEST_OPENING_S)

    def _was_asked_for(self, role: Role) -> bool:
        return role.topic(self._settings) != role.topic(settings_from({"autopilot": self._settings.autopilot}))

    def _report_silence(self, watched: Watched) -> None:
        cause = f"The {watched.role.name} input is silent: nothing on {watched.source} for {watched.silent_s:.0f} s."
        remedy = f"Start its driver, or set {watched.role.setting}."
        if watched.types != watched.role.types:
            remedy = "Check the link to the autopilot, and that it sends this."
        elif watched.role is roles.CAMERA_INFO:
            remedy = f"Publish it, or set {watched.role.setting} or camera.calibration_file."
        if roles.is_optional(watched.role, self._settings) and not self._was_asked_for(watched.role):
            if watched.role in roles.EXTRAS:
                return
            remedy = ""  # it can be done without, so this is only a note
        others = []
        for topic, types in self._node.get_topic_names_and_types() if watched.types else []:
            if topic == watched.source:
                offered = {publisher.topic_type for publisher in self._node.get_publishers_info_by_topic(topic)}
                if offered and offered.isdisjoint(watched.types):
                    cause += f" It is published as {', '.join(offered)}, not as {' or '.join(watched.types)}."
            elif not set(types).isdisjoint(watched.types):
                publishers = self._node.get_publishers_info_by_topic(topic)
                others += [topic] * any(publisher.node_name != self._node.get_name() for publisher in publishers)
        if others:
            cause += f" Other topics of that type: {', '.join(others)}."
        self._notices.add(f"silent:{watched.role.name}", cause, remedy)

    def _incompatible(self) -> Iterator[tuple[str, str, str]]:
        """(topic, the other node, why) for each connection that DDS will not make."""
        node = self._node
        topics = {own.topic_name for own in node.publishers} | {own.topic_name for own in node.subscriptions}
        for topic in topics - SHARED_TOPICS:  # our own profiles come from the graph too, with DDS's defaults filled in
            ends = node.get_publishers_info_by_topic(topic), node.get_subscriptions_info_by_topic(topic)
            for writer, reader in itertools.product(*ends):
                others = [end.node_name for end in (writer, reader) if end.node_name != node.get_name()]
                compatibility, reason = qos_check_compatible(writer.qos_profile, reader.qos_profile)
                if len(others) == 1 and compatibility == QoSCompatibility.ERROR:
                    yield topic, others[0], reason.replace("ERROR: ", " ").strip(" ;") + "."

    def _check_sim_time(self) -> None:
        """A player that ends takes its clock away a moment after its last message, so one check proves nothing."""
        attitude, lacked_clock, self._lacks_clock = self.inputs.get(roles.IMU), self._lacks_clock, False
        if attitude is None or attitude.is_silent(0.5):
            return
        has_clock = self._node.count_publishers(self._node.resolve_topic_name("/clock")) > 0
        uses_clock, self._lacks_clock = self._node.get_parameter("use_sim_time").value, not has_clock
        if uses_clock and lacked_clock and not has_clock:
            cause = "use_sim_time is set, but nothing publishes /clock."
            self._notices.add("sim_time", cause, "Turn it off, or play the bag with its clock.")
        elif not uses_clock and abs(time.time() - attitude.stamp_s) > 5 * LARGEST_SKEW_S:
            cause = (
                f"Stamps on {attitude.source} are {attitude.stamp_s - time.time():+.0f} s from this computer's clock"
            )
            remedy = "For a replay, set use_sim_time:=true. Otherwise synchronise the clocks."
            self._notices.add("sim_time", cause + (", and /clock is published." if has_clock else "."), remedy)
