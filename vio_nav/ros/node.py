"""The ROS 2 node: it wires the inputs, the estimator's thread, the outputs and the autopilot together."""

import threading
import time
from contextlib import ExitStack
from pathlib import Path

from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import Trigger

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, Inertial, State
from vio_nav.core.settings import NODE_NAME
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages.calibration import with_calibration_file
from vio_nav.messages.conversion import Converter, fix_of
from vio_nav.ros.autopilots import Autopilots
from vio_nav.ros.bridge import choose_unpacker
from vio_nav.ros.diagnostics import Diagnostics
from vio_nav.ros.health import Health
from vio_nav.ros.inputs import Inputs
from vio_nav.ros.outputs import Outputs
from vio_nav.ros.parameters import declare_settings
from vio_nav.ros.polling import Polled
from vio_nav.ros.worker import Worker

GRAPH_INTERVAL_S, REPORT_INTERVAL_S = 0.1, 1.0
FRAME_WAITS_POLL_S, FEED_POLL_S = 0.004, 0.02


def spin(config: Path | None, stop: threading.Event) -> None:
    with ExitStack() as cleanup:
        node = Node(NODE_NAME, automatically_declare_parameters_from_overrides=True)
        cleanup.callback(node.destroy_node)
        polled = Polled()
        wiring = Wiring(node, polled, config, cleanup)
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not stop.is_set():
            executor.spin_once(wiring.poll_s)
            polled.drain(node)


class Wiring:
    def __init__(self, node: Node, polled: Polled, config: Path | None, cleanup: ExitStack) -> None:
        self._diagnostics = Diagnostics(node)
        self._notices = notices = Notices(self._diagnostics.notice)
        settings, camera = with_calibration_file(declare_settings(node, config), notices)
        self._health, self._outputs = Health(node, settings, notices), Outputs(node, settings)
        self._estimator = Estimator(settings, notices)
        self._latest: Estimate | None = None
        self._latency_s = 0.0
        self._feed = None
        converter = Converter(settings, notices, camera, choose_unpacker())
        self._worker = Worker(self._estimator, converter, self._publish)
        cleanup.callback(self._worker.close)
        inputs = Inputs(node, polled, settings, converter, self._worker, self._add_sample, self._health, notices)
        if settings.autopilot != "none" or settings.mavlink_url:
            autopilots = Autopilots(node, polled, settings, self._add_sample, self._health, notices)
            self._feed = autopilots.feed
            cleanup.callback(autopilots.close)
            autopilots.start()
        node.create_service(Trigger, "vio/reset", self._reset)
        node.create_subscription(NavSatFix, "vio/set_position", self._set_position, 10)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # these must run while a replay's clock stands still
        node.create_timer(GRAPH_INTERVAL_S, inputs.follow_graph, clock=steady)
        node.create_timer(REPORT_INTERVAL_S, self._report, clock=steady)
        sources = ", ".join(dict.fromkeys(watched.source for watched in self._health.inputs.values()))
        node.get_logger().info(f"Ready, with method {settings.method}. Reading {sources}.")

    @property
    def poll_s(self) -> float:
        """How long inertial messages may lie unread. Each image has them read too."""
        if self._worker.is_short_of_samples:
            return FRAME_WAITS_POLL_S
        return FEED_POLL_S if self._feed else GRAPH_INTERVAL_S

    def _add_sample(self, sample: Inertial) -> None:
        self._worker.add_sample(sample)
        if self._feed:
            self._feed.add(sample, time.monotonic())

    def _publish(self, estimate: Estimate, image_arrival: float) -> None:
        odometry = self._outputs.publish_pose(estimate)
        self._latest, self._latency_s = estimate, time.monotonic() - image_arrival
        if self._feed:
            self._feed.update(estimate, time.monotonic())
        self._outputs.publish_status(odometry, self._status())
        estimator = self._estimator
        self._outputs.publish_debug_image(odometry, estimator.last_frame, estimator.tracks, estimate.state.value)

    def _status(self) -> dict[str, object]:
        """By the field names of VioStatus."""
        latest = self._latest
        return {
            "state": (latest.state if latest else State.STARTING).value,
            "features": latest.features if latest else 0,
            "inliers": latest.inliers if latest else 0,
            "solver_iterations": latest.solver_iterations if latest else 0,
            "processing_time_ms": round(1e3 * latest.processing_s, 2) if latest else 0.0,
            "latency_ms": round(1e3 * self._latency_s, 2),
            "resets": self._estimator.resets,
            "dropped_frames": self._worker.dropped,
            "skipped_images": self._estimator.skipped_images,
            "feed_active": self._feed is not None and not self._feed.reason,
            "feed_reason": self._feed.reason if self._feed else "no autopilot is set",
            "recognitions": self._estimator.recognitions,
            "economising": self._estimator.is_short_of_time,
        }

    def _report(self) -> None:
        self._health.check()
        self._diagnostics.publish(self._status())
        self._outputs.publish_path()

    def _set_position(self, message: NavSatFix) -> None:
        if fix := fix_of(message):
            self._worker.set_place(fix)
        else:
            cause = (
                f"The position {message.latitude:g}, {message.longitude:g} on vio/set_position is no place on Earth."
            )
            self._notices.add("set_position", cause, "Give the latitude and the longitude in degrees.")

    def _reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._worker.reset()
        response.success, response.message = True, "The next frame is the new origin."
        return response
