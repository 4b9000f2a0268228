"""Starting and stopping ROS in a process."""

import importlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from vio_nav.core.errors import InputError


def require_ros() -> None:
    try:
        importlib.import_module("rclpy.signals")
    except ImportError as error:
        raise InputError(
            f"This command needs ROS 2 ({error}). Source your ROS installation or, on a machine that has none, "
            'run pip install ".[ros]" in a virtual environment.'
        ) from None


@contextmanager
def ros_running(ros_arguments: Sequence[str]) -> Iterator[threading.Event]:
    """Gives an event that Ctrl-C or SIGTERM sets, so that the work ends between two steps and never inside one."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    require_ros()
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(args=["vio-nav", "--ros-args", *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS did not start: {error}. Check the arguments after --ros-args.") from None
    try:
        yield stop
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)  # launch passes a Ctrl-C on, so a second one may come
        rclpy.try_shutdown()


def clock_ns_of(node: Any) -> Callable[[], int]:
    """The clock of the node's stamps. rclpy's own costs as much as the message that it would time."""
    clock = node.get_clock()
    return (lambda: int(clock.now().nanoseconds)) if node.get_parameter("use_sim_time").value else time.time_ns


def message_class(type_name: str) -> Any:
    """From a name such as sensor_msgs/msg/Imu. None if that package is not installed."""
    package, _, name = type_name.partition("/msg/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name, None) if package.isidentifier() else None
    except ImportError:
        return None
