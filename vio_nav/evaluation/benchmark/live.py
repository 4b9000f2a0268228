"""The node as a real process over DDS: latency, drops and memory."""

import os
import shutil
import signal
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.evaluation.benchmark import processes
from vio_nav.evaluation.benchmark.offline import simulated
from vio_nav.evaluation.metrics import score
from vio_nav.messages import roles
from vio_nav.messages.builders import build, raw_image
from vio_nav.recording.bag_writer import Entry, write_bag
from vio_nav.recording.flight import Flight
from vio_nav.recording.trajectory import Trajectory, read_trajectory
from vio_nav.ros.timed_player import Played, play_and_time
from vio_nav.simulation.flight import JPEG_QUALITY

INERTIAL_HZ, LONG_RATE = 200, 6
STARVED_SHARE, STARVED_HZ = 0.25, 15
JPEG = "colour JPEG"


class Case(NamedTuple):
    rate_hz: int
    seconds: int
    size: tuple[int, int] = (752, 480)
    encoding: str = "mono8"
    share: float | None = None  # of a core


IMU_RATE_CASE = Case(30, 30)
CASES = {
    "live": (Case(30, 40), Case(90, 12)),
    "1080p": (Case(30, 15, (1920, 1080), "bgr8"), Case(30, 15, (1920, 1080), JPEG)),
    "quarter": (Case(30, 60, share=STARVED_SHARE),),
}


def keep_on_loopback() -> None:
    """For this process and its children, in a domain of their own, so that no real vehicle hears them."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ["ROS_DOMAIN_ID"] = str(60 + os.getpid() % 40)


def measure_latency(scratch: Path, cases: Sequence[Case]) -> Iterator[str]:
    for case in cases:
        flight, bag = simulated([[case.seconds, 20, 30, 0]], case.rate_hz, INERTIAL_HZ, case.size), scratch / "live"
        write_bag(bag, (_encoded(entry, case.encoding) for entry in flight.entries()))
        (latencies_ms, status, *_), usage = _replay(bag, 1.0, case.share)
        shutil.rmtree(bag)
        sent, (median, high, most) = len(flight.frame_times), np.percentile(latencies_ms or [np.nan], [50, 99, 100])
        held = f" held to {case.share:.0%} of a core," if case.share else ""
        yield (
            f"Node{held} at {case.rate_hz} Hz, {case.encoding} {case.size[0]}x{case.size[1]}, inertial data at "
            f"{INERTIAL_HZ} Hz: {sent - len(latencies_ms)} of {sent} frames without a pose, "
            f"{status.get('dropped_frames')} counted as dropped, {status.get('undecoded_frames')} not decoded, "
            f"{status.get('extrapolated_poses')} extrapolated; latency "
            f"median {median:.0f}, 99th percentile {high:.0f}, most {most:.0f} ms; "
            f"{usage.cpu_s / case.seconds:.0%} of a core, peak {usage.peak_mb:.0f} MB"
        )


def measure_imu_rate(scratch: Path, case: Case = IMU_RATE_CASE) -> Iterator[str]:
    """Play one flight to a node without /vio/odometry_imu, and to one with it."""
    flight, bag = simulated([[case.seconds, 20, 30, 0]], case.rate_hz, INERTIAL_HZ, case.size), scratch / "imu"
    write_bag(bag, (_encoded(entry, case.encoding) for entry in flight.entries()))
    (config := scratch / "imu.yaml").write_text(f"output.rate_hz: {INERTIAL_HZ}\n")
    (_, without), (played, usage) = _replay(bag, 1.0), _replay(bag, 1.0, arguments=["--config", config])
    shutil.rmtree(bag)
    median, high, most = np.percentile(played.imu_latencies_ms or [np.nan], [50, 99, 100])
    yield (
        f"/vio/odometry_imu at {INERTIAL_HZ} Hz, beside images at {case.rate_hz} Hz: {len(played.imu_latencies_ms)} "
        f"poses for {case.seconds * INERTIAL_HZ} samples; latency median {median:.1f}, 99th percentile {high:.1f}, "
        f"most {most:.0f} ms; {usage.cpu_s / case.seconds:.0%} of a core, and {without.cpu_s / case.seconds:.0%} "
        "without it"
    )


def measure_node_growth(bags: list[Path]) -> Iterator[str]:
    for bag in bags:
        (latencies_ms, *_), usage = _replay(bag, LONG_RATE)
        median = np.median(latencies_ms)
        yield f"node over {bag.parent.name}: peak {usage.peak_mb:.0f} MB, latency median {median:.1f} ms"


def measure_starved(flight: Flight, arguments: list[object], truth: Path | None) -> Iterator[str]:
    """The bag, played so that its images come at STARVED_HZ."""
    times = [record.time_ns / 1e9 for record in islice(flight.bag.records([flight.topics[roles.IMAGE]]), 100)]
    rate = STARVED_HZ * float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    (latencies_ms, status, poses, _), _ = _replay(flight.bag.path, rate, STARVED_SHARE, arguments)
    drift = "unknown without --truth"
    if truth and len(poses) > 1:
        table = np.array(poses)
        drift = score(Trajectory(table[:, 0], table[:, 1:], None), read_trajectory(truth, Notices())).drift_text
    yield (
        f"Node held to {STARVED_SHARE:.0%} of a core, images at {STARVED_HZ} Hz: {len(poses)} poses for "
        f"{flight.frame_count} frames, latency median {np.median(latencies_ms or [np.nan]):.0f} ms, "
        f"{status.get('undecoded_frames')} not decoded; drift {drift}"
    )


def _encoded(entry: Entry, encoding: str) -> Entry:
    """The simulator's images are grey JPEG. A tint that varies gives the colour planes something to hold."""
    if not entry.topic.endswith("/compressed"):
        return entry
    head, pixels = entry.message.header, cv2.imdecode(entry.message.data, cv2.IMREAD_GRAYSCALE)
    assert pixels is not None
    if encoding != "mono8":
        pixels = cv2.applyColorMap(pixels, cv2.COLORMAP_PINK)
    if encoding != JPEG:
        return Entry(entry.time_ns, Settings.image_topic, raw_image(head, pixels, encoding))
    data = cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].ravel()
    return entry._replace(message=build("sensor_msgs/CompressedImage", head, "bgr8; jpeg compressed bgr8", data))


def _replay(
    bag: Path, rate: float, share: float | None = None, arguments: Sequence[object] = ()
) -> tuple[Played, processes.Usage]:
    node = processes.start("node", *arguments, "--ros-args", "-p", "use_sim_time:=true", "--log-level", "error")
    try:
        played = play_and_time(bag, rate, (lambda: processes.held_to(node, share)) if share else nullcontext)
    finally:
        peak_mb = processes.peak_mb(node.pid)
        node.send_signal(signal.SIGINT)
        usage = processes.finish(node)
    return played, usage._replace(peak_mb=max(peak_mb, usage.peak_mb))
