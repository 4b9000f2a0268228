"""The node's links to an autopilot, and the thread that feeds them."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from vio_nav.autopilot.announcer import Announcer, Message
from vio_nav.autopilot.feed import PRESSED_RATE_HZ, RATE_HZ, Feed, Report
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import Heard
from vio_nav.autopilot.signing import read_key
from vio_nav.core.errors import Notices
from vio_nav.core.samples import Attitude, Fix, Height, Inertial, MagneticField, Velocity
from vio_nav.core.settings import Settings
from vio_nav.messages import roles
from vio_nav.ros.diagnostics import surviving
from vio_nav.ros.health import Health
from vio_nav.ros.mavros import MavrosLink, in_namespace
from vio_nav.ros.namespaces import LAYOUTS, RootSearch
from vio_nav.ros.polling import Polled
from vio_nav.ros.px4 import Px4Link
from vio_nav.ros.runtime import clock_ns_of

ROLES = {Attitude: roles.IMU, Velocity: roles.VELOCITY, Height: roles.PRESSURE}
GRAPH_INTERVAL_S = 0.5
PRESSED_PAUSE_S = 0.04  # between reads of a MAVLink link, on a processor that is short
TOLD_AFTER_S = 5.0  # for which a feed that has never run may be silent before the log says why


class Autopilots:
    def __init__(
        self,
        node: Node,
        polled: Polled,
        settings: Settings,
        on_sample: Callable[[Inertial, float], None],
        health: Health,
        notices: Notices,
        is_isolated: bool,
    ) -> None:
        """`on_sample` also gets the time.monotonic() at which the sample came."""
        self.feed = Feed(settings.feed_max_sigma_m, settings.feed_max_blind_s)
        self.listener: Callable[[Report | LocalPosition | GlobalPosition], None] = lambda _: None
        self._takes_field = settings.magnetometer_topic == Settings.magnetometer_topic
        if settings.mavlink_inertial and self._takes_field:
            settings = replace(settings, magnetometer_topic="")
        self._given, self._is_isolated = settings, is_isolated
        self.settings = _under(node.get_namespace(), settings)  # with the topics that the other inputs should read
        self._node, self._polled, self._on_sample = node, polled, on_sample
        self._health, self._notices = health, notices
        self._mavros: MavrosLink | None = None
        self._bridge: MavrosLink | Px4Link | None = None
        self._search: RootSearch | None = None
        self._connections: list[Any] = []  # MAVLink's, the feed's own first
        self._interval_s = 1 / RATE_HZ
        self._sigma_m = 0.0  # the last that was sent
        self._was_running, self._logged, self._logged_at = False, "", time.monotonic()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="feed", daemon=True)

    def start(self) -> None:
        node, settings = self._node, self.settings
        if "feed.max_sigma_m" not in settings.given:
            self._notices.add(
                "feed_limit",
                f"feed.max_sigma_m is not set, so a position with a sigma of up to {settings.feed_max_sigma_m:g} m "
                "is fed, and the autopilot may fly on it.",
                "Set it to the error that your site has room for, such as 10.",
            )
        if settings.autopilot in LAYOUTS:
            self._connect_bridge()
            if settings != _under("/", self._given) and not self._is_isolated:
                self._search = RootSearch(node, LAYOUTS[settings.autopilot])
            node.create_timer(GRAPH_INTERVAL_S, self._follow_graph, clock=Clock(clock_type=ClockType.STEADY_TIME))
        if settings.mavlink_url or settings.mavlink_status_url:
            self._connect_mavlink()
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(timeout=1.0)
        for connection in self._connections:
            connection.close()

    def economise(self, is_pressed: bool) -> None:
        self._interval_s = 1 / (PRESSED_RATE_HZ if is_pressed else RATE_HZ)
        for connection in self._connections:
            connection.pause_s = PRESSED_PAUSE_S * is_pressed

    def mend(self, role: roles.Role, message: Any) -> bool:
        """Call with each message of the other inputs. It may be changed in place. True if it must not be read."""
        return self._mavros is not None and self._mavros.mend(role, message)

    def _run(self) -> None:
        due = time.monotonic()
        announcer = Announcer(self._notices, due)
        while not self._closed.wait(max(due - time.monotonic(), 0.0)):
            due = max(due, time.monotonic() - self._interval_s / 2) + self._interval_s
            with surviving(self._notices, "feed"):
                if report := self.feed.tick(time.monotonic()):
                    self._sigma_m = report.estimate.horizontal_sigma
                    self.listener(report)
            with surviving(self._notices, "ground station"):
                self._log(self.feed.reason)
                if message := announcer.message(time.monotonic(), self.feed.reason, self._sigma_m, self.feed.is_heard):
                    self._say(message)
        self.feed.reason = "the node is shutting down"
        with surviving(self._notices, "ground station"):
            if message := announcer.farewell(self.feed.reason):
                self._say(message)

    def _log(self, reason: str) -> None:
        logger, now = self._node.get_logger(), time.monotonic()
        kind = "".join(letter for letter in reason if not letter.isdigit())
        if not reason and not self._was_running:
            logger.info("The autopilot feed is running.")
        elif reason and self._was_running:
            logger.warning(f"The autopilot feed has stopped: {reason}.")
        elif kind != self._logged and now - self._logged_at > TOLD_AFTER_S:
            logger.warning(f"The autopilot feed is silent: {reason}.")
        else:
            return
        self._was_running, self._logged, self._logged_at = not reason, kind, now

    def _say(self, message: Message) -> None:
        """On every link, since none can tell whether it reaches a ground station. The autopilot logs what it gets."""
        for link in (*self._connections, *([self._mavros] if self._mavros else [])):
            link.say(message)

    def _connect_bridge(self) -> None:
        """In place of the last, if there was one. It is the first of the feed's links."""
        node, settings, last = self._node, self.settings, self._bridge
        if settings.autopilot == "mavros":
            self._bridge = self._mavros = MavrosLink(
                node, self._polled, settings, self._receive, self.feed.expect_frame, self._notices
            )
        else:
            base = settings.autopilot_topics
            self._bridge = Px4Link(node, self._polled, base, self._receive, self._health, self._notices)
        self.feed.links[:1] = [self._bridge]
        if last:
            last.close()

    def _follow_graph(self) -> None:
        search = self._search
        if search and search.turns_to_root(time.monotonic()):
            self.settings = _under("/", self._given)
            self._connect_bridge()
        assert self._bridge
        if search and search.is_in_doubt:
            self._bridge.doubt = f"two autopilots, {search.root} and {search.own}: set topics.autopilot"
        self._bridge.follow_graph()

    def _connect_mavlink(self) -> None:
        from vio_nav.autopilot.mavlink_connection import Connection
        from vio_nav.autopilot.mavlink_link import MavlinkLink

        settings, link = self.settings, None
        key = read_key(settings.signing_key_file) if settings.signing_key_file else None
        if url := settings.mavlink_url:
            for role in ROLES.values() if settings.mavlink_inertial else ():
                self._health.watch(role, f"the MAVLink link {url}", ())
            receive = partial(self._receive, is_read=settings.mavlink_inertial)
            link = MavlinkLink(url, clock_ns_of(self._node), receive, settings.mavlink_inertial, self._notices, key)
            link.around_batch = self._polled.around_batch
            self._connections.append(link)
            self.feed.links.append(link)
        if url := settings.mavlink_status_url:
            self._connections.append(Connection(url, self._notices, "mavlink.status_url", "status_link", key, link))
            self._connections[-1].start()

    def _receive(self, sample: Heard, arrival: float | None = None, is_read: bool = True) -> None:
        """Of a link that is not read, only the autopilot's frame is taken."""
        if isinstance(sample, LocalPosition | GlobalPosition):
            self.feed.add(sample, time.monotonic())
            self.listener(sample)
            return
        if isinstance(sample, Fix):
            self.feed.expect_frame()
        if not is_read or (isinstance(sample, MagneticField) and not self._takes_field):
            return
        if type(sample) in ROLES:
            self._health.inputs[ROLES[type(sample)]].arrived(sample.t)
        self._on_sample(sample, arrival or self._polled.arrival)


def _under(namespace: str, settings: Settings) -> Settings:
    """With the bridge in this namespace, unless the settings say where it is."""
    if settings.autopilot == "px4":
        base = settings.autopilot_topics.rstrip("/") or f"{namespace.rstrip('/')}/fmu"
        return replace(settings, autopilot_topics=base)
    return in_namespace(settings, namespace) if settings.autopilot == "mavros" else settings
