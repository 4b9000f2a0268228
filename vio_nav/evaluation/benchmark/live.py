"""The node as a real process over DDS: latency, drops and memory."""

import os
import signal
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from vio_nav.core.settings import Settings
from vio_nav.evaluation.benchmark import processes
from vio_nav.evaluation.benchmark.offline import simulated_cruise
from vio_nav.messages.builders import raw_image
from vio_nav.recording.bag_writer import Entry, write_bag

SECONDS_BY_RATE, INERTIAL_HZ, LONG_RATE = {30: 40, 90: 12}, 200, 4


def keep_on_loopback() -> None:
    """For this process and its children, in a domain of their own, so that no real vehicle hears them."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ["ROS_DOMAIN_ID"] = str(60 + os.getpid() % 40)


def measure_latency(scratch: Path) -> Iterator[str]:
    for frame_rate_hz, seconds in SECONDS_BY_RATE.items():
        flight, bag = simulated_cruise(seconds, frame_rate_hz, INERTIAL_HZ), scratch / f"raw_{frame_rate_hz}"
        write_bag(bag, map(_uncompressed, flight.entries()))
        latencies_ms, status, usage = _replay(bag, 1.0)
        sent = len(flight.frame_times)
        yield (
            f"Node at {frame_rate_hz} Hz, raw 752x480, inertial data at {INERTIAL_HZ} Hz: "
            f"{sent - len(latencies_ms)} of {sent} frames without a pose, {status.get('dropped_frames')} counted as "
            "dropped; latency median {:.0f}, 99th percentile {:.0f}, most {:.0f} ms; ".format(
                *np.percentile(latencies_ms or [np.nan], [50, 99, 100])
            )
            + f"{usage.cpu_s / seconds:.0%} of a core, peak {usage.peak_mb:.0f} MB"
        )


def measure_node_growth(bags: list[Path]) -> Iterator[str]:
    for bag in bags:
        latencies_ms, _, usage = _replay(bag, LONG_RATE)
        median = np.median(latencies_ms)
        yield f"node on {len(latencies_ms)} frames: peak {usage.peak_mb:.0f} MB, latency median {median:.1f} ms"


def _uncompressed(entry: Entry) -> Entry:
    if not entry.topic.endswith("/compressed"):
        return entry
    pixels = cv2.imdecode(entry.message.data, cv2.IMREAD_GRAYSCALE)
    assert pixels is not None
    return Entry(entry.time_ns, Settings.image_topic, raw_image(entry.message.header, pixels, "mono8"))


def _replay(bag: Path, rate: float) -> tuple[list[float], dict[str, str], processes.Usage]:
    from vio_nav.ros.timed_player import play_and_time

    node = processes.start("node", "--ros-args", "-p", "use_sim_time:=true", "--log-level", "error")
    try:
        latencies_ms, status = play_and_time(bag, rate)
    finally:
        peak_mb = processes.peak_mb(node.pid)
        node.send_signal(signal.SIGINT)
        usage = processes.finish(node)
    return latencies_ms, status, usage._replace(peak_mb=max(peak_mb, usage.peak_mb))
