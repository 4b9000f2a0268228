"""The ROS 2 node: it wires the inputs, the estimator's thread, the outputs and the autopilot together."""

import gc
import math
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.utilities import get_rmw_implementation_identifier
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import SetBool, Trigger

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, Inertial, State
from vio_nav.core.settings import NODE_NAME, Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages.calibration import with_calibration_file
from vio_nav.messages.conversion import Converter, fix_of
from vio_nav.recording.commands import Command
from vio_nav.recording.learnt_settings import LEARNT, learnt_settings
from vio_nav.ros.autopilots import Autopilots
from vio_nav.ros.diagnostics import Diagnostics, surviving
from vio_nav.ros.health import Health
from vio_nav.ros.inputs import Inputs
from vio_nav.ros.messages import choose_unpacker
from vio_nav.ros.namespaces import Names
from vio_nav.ros.outputs import Outputs
from vio_nav.ros.parameters import declare_settings
from vio_nav.ros.polling import Polled
from vio_nav.ros.poses import ImuPoses
from vio_nav.ros.runtime import clock_ns_of, warn_of_logout
from vio_nav.ros.worker import Worker
from vio_nav.synchronisation.alignment import LATEST_FRAME_S

if TYPE_CHECKING:
    from vio_nav.ros.recorder import Recorder

GRAPH_INTERVAL_S, REPORT_INTERVAL_S = 0.1, 1.0
FRAME_WAITS_POLL_S, FEED_POLL_S, PRESSED_POLL_S = 0.004, 0.02, 0.02  # the last is added to either
PUBLISH_STALL_S = 1.5
IMU_TYPES = ("sensor_msgs/msg/Imu", "px4_msgs/msg/SensorCombined", "px4_msgs/msg/VehicleAttitude")
QUICK_SWITCH_S = 0.0005  # between Python's threads: its usual 5 ms, a few times over, would be an IMU sample's latency


def spin(config: Path | None, stop: threading.Event, logs_progress: bool = False, is_isolated: bool = False) -> None:
    with ExitStack() as cleanup:
        node = Node(NODE_NAME, automatically_declare_parameters_from_overrides=True)
        cleanup.callback(node.destroy_node)
        wiring = Wiring(node, config, is_isolated, cleanup)
        if logs_progress:
            node.create_timer(REPORT_INTERVAL_S, wiring.log_progress, clock=Clock(clock_type=ClockType.STEADY_TIME))
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        gc.freeze()  # a search of all that start-up has made would stop every thread for several frames
        while not stop.is_set():
            wiring.polled.spin_once(node, executor, wiring.poll_s)
            wiring.follow()


class Wiring:
    def __init__(self, node: Node, config: Path | None, is_isolated: bool, cleanup: ExitStack) -> None:
        self._diagnostics, self._logger = Diagnostics(node), node.get_logger()
        self._notices = notices = Notices(self._diagnostics.notice)
        settings, camera = with_calibration_file(declare_settings(node, config), notices)
        self.polled = polled = Polled(node, notices)
        self._names = names = Names(node, settings, is_isolated, notices)
        self._estimator = Estimator(settings, notices)
        self._recorder = recorder = _recorder(node, names.with_body_frame(settings), notices, cleanup)
        self._health = Health(node, settings, notices)
        warn_of_logout(notices, get_rmw_implementation_identifier())
        self._outputs = Outputs(node, settings, names, recorder.add if recorder else None)
        self._imu_poses: ImuPoses | None = None
        if settings.output_rate_hz:
            self._imu_poses = ImuPoses(settings.output_rate_hz, self._outputs.publish_imu_pose, notices)
            polled.urgent = IMU_TYPES
            sys.setswitchinterval(QUICK_SWITCH_S)
        self._latest: Estimate | None = None
        self._latency_s = self._arrival = 0.0  # of the latest estimate's image
        self._feed, self._followed_at, self._predicted_t = None, 0.0, -math.inf
        converter = Converter(settings, notices, camera, choose_unpacker())
        self._worker = Worker(self._estimator, converter, self._publish)
        self._converter, self._learnt, self._learnt_t = converter, dict.fromkeys(LEARNT, ""), -math.inf
        self._worker.on_estimate, self._worker.on_prediction = self._take_estimate, self._publish_prediction
        cleanup.callback(self._worker.close)
        polled.around_batch = self._worker.batch
        self._polls_inertial = not settings.mavlink_inertial
        self._autopilots = autopilots = Autopilots(
            node, polled, settings, self._add_from_autopilot, self._health, notices, is_isolated
        )
        if recorder:
            self._worker.on_command, autopilots.listener = recorder.add_command, recorder.add_exchange
        self._inputs = Inputs(
            node,
            polled,
            autopilots.settings,
            names,
            converter,
            self._worker,
            lambda sample, stamp_ns: self._add_sample(sample, polled.arrival, stamp_ns),
            self._health,
            notices,
            recorder,
        )
        if settings.autopilot != "none" or settings.mavlink_url:
            self._feed, self._inputs.mend = autopilots.feed, autopilots.mend
            cleanup.callback(autopilots.close)
            autopilots.start()
        else:
            polled.adopt_clock(node)
        node.create_service(Trigger, "vio/reset", self._reset)
        node.create_service(SetBool, "vio/use_gnss", self._use_gnss)
        node.create_subscription(NavSatFix, "vio/set_position", self._set_position, 10)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # it must run while a replay's clock stands still
        node.create_timer(REPORT_INTERVAL_S, self._report, clock=steady)
        sources = ", ".join(dict.fromkeys(watched.source for watched in self._health.inputs.values()))
        node.get_logger().info(f"Ready, with method {settings.method}. Reading {sources}.")

    @property
    def poll_s(self) -> float:
        """How long inertial messages may lie unread. Each image has them read too."""
        poll_s = GRAPH_INTERVAL_S
        if self._polls_inertial and (self._feed or self._worker.wants_samples_soon):
            poll_s = FRAME_WAITS_POLL_S if self._worker.wants_samples_soon else FEED_POLL_S
            poll_s += PRESSED_POLL_S * self._worker.is_pressed
        return max(min(poll_s, self._worker.overdue_in_s), 0.0)

    def log_progress(self) -> None:
        if (latest := self._latest) and time.monotonic() - self._arrival < REPORT_INTERVAL_S:
            east, north, up = latest.position
            source = "with GNSS" if latest.located and latest.located.is_aided else "without GNSS"
            where = f"{east:.1f} m east, {north:.1f} north, {up:.1f} up, sigma {latest.horizontal_sigma:.1f}"
            self._logger.info(f"{latest.state.value}, {source}: {where}")

    def follow(self) -> None:
        """Call after each poll. A timer would wake the executor."""
        self._worker.serve_overdue()
        self.polled.thins = is_pressed = self._worker.is_pressed
        self._autopilots.economise(is_pressed)
        if self._recorder:
            self._recorder.economise(is_pressed)
        if time.monotonic() - self._followed_at > GRAPH_INTERVAL_S:
            self._followed_at = time.monotonic()
            self._inputs.follow_graph(self._autopilots.settings)
        if self._recorder and self._feed and (latest := self._latest):
            self._recorder.follow_feed(latest.t + time.monotonic() - self._arrival, self._feed.reason)

    def _add_from_autopilot(self, sample: Inertial, arrival: float) -> None:
        if self._recorder:
            self._recorder.add_sample(sample)
        self._add_sample(sample, arrival)

    def _add_sample(self, sample: Inertial, arrival: float, stamp_ns: int = 0) -> None:
        if self._imu_poses:
            self._imu_poses.add_sample(sample, stamp_ns)
        self._worker.add_sample(sample)
        if self._feed:
            self._feed.add(sample, arrival)

    def _publish(self, estimate: Estimate, image_arrival: float) -> None:
        self._latest, self._arrival = estimate, image_arrival
        if 0 <= self._predicted_t - estimate.t < LATEST_FRAME_S:  # a prediction has gone out ahead of it
            return
        self._predicted_t = -math.inf
        self._outputs.publish_pose(estimate)
        self._latency_s = time.monotonic() - image_arrival
        self._outputs.publish_status(estimate, self._status)
        if (frame := self._estimator.last_frame) and frame.stamp_ns == estimate.stamp_ns:
            self._outputs.publish_debug_image(frame, self._estimator.tracks, estimate.state.value)

    def _publish_prediction(self, estimate: Estimate, stalled_s: float) -> None:
        """The feed cannot wait. The topics keep to the frames' stamps until it is plain that none is coming."""
        self._hand_on(estimate)
        if stalled_s > PUBLISH_STALL_S:
            self._latest, self._arrival, self._predicted_t = estimate, time.monotonic(), estimate.t
            self._outputs.publish_pose(estimate)
            self._outputs.publish_status(estimate, self._status)

    def _take_estimate(self, estimate: Estimate) -> None:
        """Take each of the estimator's own on its thread, which alone may read the landmarks and the calibration."""
        self._hand_on(estimate)
        with surviving(self._notices, "landmarks"):
            self._outputs.publish_landmarks(estimate, self._estimator.landmarks)
        if abs(estimate.t - self._learnt_t) >= REPORT_INTERVAL_S:
            self._learnt_t = estimate.t
            with surviving(self._notices, "diagnostics"):
                learnt = learnt_settings(self._estimator, self._converter.frames.has_turned)
                self._learnt = {name: str(learnt[name].value) if name in learnt else "" for name in LEARNT}

    def _hand_on(self, estimate: Estimate) -> None:
        """Give an estimate to those that carry it on. The feed does not depend on ROS's publishers, nor they on it."""
        if self._imu_poses:
            self._imu_poses.add_own(estimate)
        if self._feed:
            with surviving(self._notices, "feed"):
                self._feed.update(estimate, time.monotonic())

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

    def _details(self) -> dict[str, object]:
        """What /diagnostics has beside the status."""
        latest, recorder = self._latest, self._recorder
        offset_m = latest.gnss_offset_m if latest else None
        return {
            "use_gnss": self._estimator.use_gnss,
            "gnss_offset_m": "" if offset_m is None else round(offset_m, 2),
            "excluded": ", ".join(latest.excluded if latest else ()),
            "moving_scene": bool(latest and latest.moving_scene),
            "rate_limit_hz": round(self._worker.rate_hz, 1),
            "undecoded_frames": self._worker.undecoded,
            "recording": (recorder and recorder.folder) or "",
            "recorded_mb": round(recorder.size_bytes / 1e6, 1) if recorder else 0,
            "record_dropped": recorder.dropped if recorder else 0,
            "extrapolated_poses": self._worker.poses.extrapolator.count,
            **self._learnt,
        }

    def _report(self) -> None:
        self._diagnostics.prefix = f"{self._names.namespace}/".lstrip("/")
        self._health.check()
        if self._recorder:
            self._recorder.check()
        with surviving(self._notices, "diagnostics"):
            message = self._diagnostics.publish(self._status() | self._details())
            if self._recorder:
                self._recorder.add("/diagnostics", message)
        with surviving(self._notices, "path"):
            self._outputs.publish_path()

    def _set_position(self, message: NavSatFix) -> None:
        if fix := fix_of(message):
            self._worker.command(Command("set_place", (fix.place, fix.variance)))
        else:
            cause = (
                f"The position {message.latitude:g}, {message.longitude:g} on vio/set_position is no place on Earth."
            )
            self._notices.add("set_position", cause, "Give the latitude and the longitude in degrees.")

    def _reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._worker.command(Command("reset"))
        response.success, response.message = True, "The next frame is the new origin."
        return response

    def _use_gnss(self, request: SetBool.Request, response: SetBool.Response) -> SetBool.Response:
        self._worker.command(Command("use_gnss", request.data))
        withheld = "The fixes are withheld. gnss_offset_m on /diagnostics says how far they are from the estimate."
        response.success, response.message = True, "The fixes are used." if request.data else withheld
        self._logger.info(response.message)
        return response


def _recorder(node: Node, settings: Settings, notices: Notices, cleanup: ExitStack) -> "Recorder | None":
    if not settings.record_folder:
        return None
    from vio_nav.ros.recorder import Recorder

    recorder = Recorder(settings, clock_ns_of(node), notices)
    cleanup.callback(recorder.close)
    if recorder.folder:
        node.get_logger().info(f"Recording to {recorder.folder}.")
    return recorder
