"""Real processes and a real ROS node, for tests over DDS."""

import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import contextmanager

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions

from vio_nav.messages.conversion import stamp_ns
from vio_nav.messages.typestore import STORE
from vio_nav.ros.runtime import message_class

PROGRAM = (sys.executable, "-m", "vio_nav")
OUTPUTS = {
    "/vio/pose": "geometry_msgs/msg/PoseStamped",
    "/vio/odometry": "nav_msgs/msg/Odometry",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
}


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


class Process:
    def __init__(self, command, ends_with=0, has_defect=False, **options):
        self._ends_with, self._has_defect = ends_with, has_defect
        self._file = tempfile.NamedTemporaryFile("a")  # noqa: SIM115
        self.popen = subprocess.Popen(list(map(str, command)), stdout=self._file, stderr=self._file, **options)

    @property
    def log(self):
        with open(self._file.name) as file:
            return file.read()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.popen.send_signal(signal.SIGINT)
        try:
            self.popen.wait(10)
        finally:
            self.popen.kill()
            print(self.log)
        assert self.popen.returncode == self._ends_with and ("Traceback" in self.log) == self._has_defect


@contextmanager
def node(parameters=None, program=PROGRAM, namespace=None, flags=(), **options):
    """The product's node. Leaving sends SIGINT, and asserts that it exits 0 with no traceback."""
    arguments = [part for name, value in (parameters or {}).items() for part in ("-p", f"{name}:={value}")]
    arguments += ["-r", f"__ns:={namespace}"] if namespace else []
    with Process([*program, "node", *flags, "--ros-args", *arguments], **options) as process:
        wait_until(lambda: "Ready" in process.log or process.popen.poll() is not None)
        yield process


def play(bag, *arguments):
    subprocess.run([*PROGRAM, "play", bag, *map(str, arguments)], check=True, timeout=120)


class Peer:
    """A node that records the product's outputs and can stand where the drivers would."""

    def __init__(self):
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("test_peer", context=self._context)
        self.received, self._publishers = defaultdict(list), {}
        for topic, type_name in OUTPUTS.items():
            self.listen(topic, type_name)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        while not self._stop.is_set():
            self._executor.spin_once(0.1)

    def close(self):
        self._stop.set()
        self._thread.join()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def listen(self, topic, type_name, qos=1000):
        """Reliable, unless `qos` says otherwise."""
        self.node.create_subscription(message_class(type_name), topic, self.received[topic].append, qos)
        return self.received[topic]

    def publisher(self, topic, type_name, qos=qos_profile_sensor_data):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(message_class(type_name), topic, qos)
        return self._publishers[topic]

    def wait_for_node(self):
        """DDS may take seconds to introduce two processes, and what the node publishes until then reaches nobody."""
        wait_until(lambda: self.received["/diagnostics"])
        wait_until(lambda: all(each.get_publisher_count() for each in self.node.subscriptions))

    def connect(self, entries):
        publishers = {self.publisher(entry.topic, entry.message.__msgtype__) for entry in entries}
        wait_until(lambda: all(publisher.get_subscription_count() for publisher in publishers))
        time.sleep(0.5)  # for the other side to match too

    def publish(self, entry):
        kind = entry.message.__msgtype__
        self.publisher(entry.topic, kind).publish(bytes(STORE.serialize_cdr(entry.message, kind)))

    def stream(self, entries, rate=2.0):
        self.connect(entries)
        for entry in in_real_time(entries, rate):
            self.publish(entry)

    def call(self, kind, name, **request):
        client = self.node.create_client(kind, name)
        assert client.wait_for_service(10)
        future = client.call_async(kind.Request(**request))
        wait_until(future.done)
        return future.result()

    def complaints(self):
        return " ".join(status.message for array in self.received["/diagnostics"] for status in array.status[1:])

    def status(self):
        arrays = self.received["/diagnostics"]
        return {pair.key: pair.value for pair in arrays[-1].status[0].values} if arrays else {}


def in_real_time(entries, rate=1.0):
    started = time.monotonic()
    for entry in entries:
        time.sleep(max(started + (entry.time_ns - entries[0].time_ns) / 1e9 / rate - time.monotonic(), 0))
        yield entry


def positions(messages):
    """By stamp in seconds, from PoseStamped or Odometry."""
    points = {stamp_ns(m) / 1e9: getattr(m.pose, "pose", m.pose).position for m in messages}
    return {t: (point.x, point.y, point.z) for t, point in points.items()}
