"""The node as a real process over DDS: latency, drops and memory."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.evaluation.benchmark import processes
from vio_nav.evaluation.benchmark.offline import simulated
from vio_nav.evaluation.metrics import score
from vio_nav.messages import roles
from vio_nav.messages.builders import raw_image
from vio_nav.recording.bag_writer import Entry, write_bag
from vio_nav.recording.flight import Flight
from vio_nav.recording.trajectory import Trajectory, read_trajectory
from vio_nav.ros.timed_player import Played, play_and_time

SECONDS_BY_RATE, INERTIAL_HZ, LONG_RATE = {30: 40, 90: 12}, 200, 6
STARVED_SHARE, STARVED_HZ = 0.25, 15


def keep_on_loopback() -> None:
    """For this process and its children, in a domain of their own, so that no real vehicle hears them."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ["ROS_DOMAIN_ID"] = str(60 + os.getpid() % 40)


def measure_latency(scratch: Path) -> Iterator[str]:
    for frame_rate_hz, seconds in SECONDS_BY_RATE.items():
        flight, bag = simulated([[seconds, 20, 30, 0]], frame_rate_hz, INERTIAL_HZ), scratch / f"raw_{frame_rate_hz}"
        write_bag(bag, map(_uncompressed, flight.entries()))
        (latencies_ms, status, _), usage = _replay(bag, 1.0)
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
        (latencies_ms, _, _), usage = _replay(bag, LONG_RATE)
        median = np.median(latencies_ms)
        yield f"node over {bag.parent.name}: peak {usage.peak_mb:.0f} MB, latency median {median:.1f} ms"


def measure_starved(flight: Flight, arguments: list[object], truth: Path | None) -> Iterator[str]:
    """The bag, played so that its images come at STARVED_HZ."""
    times = [record.time_ns / 1e9 for record in islice(flight.bag.records([flight.topics[roles.IMAGE]]), 100)]
    rate = STARVED_HZ * float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    (latencies_ms, status, poses), _ = _replay(flight.bag.path, rate, STARVED_SHARE, arguments)
    drift = "unknown without --truth"
    if truth and len(poses) > 1:
        table = np.array(poses)
        drift = score(Trajectory(table[:, 0], table[:, 1:], None), read_trajectory(truth, Notices())).drift_text
    yield (
        f"Node held to {STARVED_SHARE:.0%} of a core, images at {STARVED_HZ} Hz: {len(poses)} poses for "
        f"{flight.frame_count} frames, latency median {np.median(latencies_ms or [np.nan]):.0f} ms, economising at the "
        f"end: {status.get('economising')}; drift {drift}"
    )


def _uncompressed(entry: Entry) -> Entry:
    if not entry.topic.endswith("/compressed"):
        return entry
    pixels = cv2.imdecode(entry.message.data, cv2.IMREAD_GRAYSCALE)
    assert pixels is not None
    return Entry(entry.time_ns, Settings.image_topic, raw_image(entry.message.header, pixels, "mono8"))


def _replay(
    bag: Path, rate: float, share: float | None = None, arguments: Sequence[object] = ()
) -> tuple[Played, processes.Usage]:
    node = processes.start("node", *arguments, "--ros-args", "-p", "use_sim_time:=true", "--log-level", "error")
    try:
        with processes.held_to(node, share) if share else nullcontext():
            played = play_and_time(bag, rate)
    finally:
        peak_mb = processes.peak_mb(node.pid)
        node.send_signal(signal.SIGINT)
        usage = processes.finish(node)
    return played, usage._replace(peak_mb=max(peak_mb, usage.peak_mb))
