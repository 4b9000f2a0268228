"""Starting and stopping ROS in a process."""

import importlib
import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vio_nav.core.errors import InputError, Notices

LAST_SYSTEM_UID = 999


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


def warn_of_logout(notices: Notices, middleware: str, root: Path = Path("/")) -> None:
    """Warn a system service whose shared memory logind will delete when its user's last session ends."""
    with suppress(ImportError, OSError, KeyError):  # there is no systemd, or the user has no name
        import pwd

        user, systemd = pwd.getpwuid(os.getuid()), root / "etc/systemd"
        if "fastrtps" not in middleware or user.pw_uid <= LAST_SYSTEM_UID:
            return
        is_service = re.search(r"/system\.slice/.*\.service$", (root / "proc/self/cgroup").read_text(), re.MULTILINE)
        files = [*systemd.glob("logind.conf"), *sorted(systemd.glob("logind.conf.d/*.conf"))]
        values = [each for file in files for each in re.findall(r"(?m)^\s*RemoveIPC\s*=\s*(\w+)", file.read_text())]
        is_kept = bool(values) and values[-1].lower() in ("no", "false", "off", "0")
        if is_service and not is_kept and not (root / "var/lib/systemd/linger" / user.pw_name).exists():
            notices.add(
                "logout",
                f"When {user.pw_name} logs out, systemd will delete DDS's shared memory, and the images will stop.",
                f"Run: sudo loginctl enable-linger {user.pw_name}",
            )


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
