"""Measures the cost of `vio-nav run`, beside that of the simplest ORB odometry on the same frames."""

import json
import math
import os
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.image_size import MOST_PIXELS
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.benchmark import processes
from vio_nav.evaluation.metrics import Scores, score
from vio_nav.messages import images, roles
from vio_nav.recording.flight import Flight
from vio_nav.recording.trajectory import read_trajectory
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.scenario import scenario_from

YARDSTICK_FEATURES = 1000
TURN_S = 0.25


@contextmanager
def one_core() -> Iterator[None]:
    """Pin this process, and the children that it starts meanwhile, to one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def measure_run(flight: Flight, run_arguments: list[object], truth: Path | None, scratch: Path) -> Iterator[str]:
    with one_core():
        run = processes.start("run", flight.bag.path, "--out", scratch / "run", *run_arguments)
        yardstick, peak_mb = _by_turns(_yardstick_s(flight), run)
        usage = processes.finish(run)
        stages, waits_s = _stages(flight)
    frames = json.loads((scratch / "run/summary.json").read_text())["frames"]
    yield f"CPU time for a frame, over {frames} frames with a pose of {flight.frame_count}:"
    for name, seconds in stages.items():
        yield f"  {name:26}{1e3 * seconds / frames:7.2f} ms"
    yield f"  {'the whole run process':26}{1e3 * usage.cpu_s / frames:7.2f} ms, start-up and report included"
    yield f"  {'the yardstick':26}{1e3 * yardstick / frames:7.2f} ms"
    yield f"Ratio to the yardstick: {usage.cpu_s / yardstick:.2f}"
    median, high, most = 1e3 * np.percentile(waits_s, [50, 99, 100])
    yield f"Wait for a pose on a free core: median {median:.0f}, 99th percentile {high:.0f}, most {most:.0f} ms"
    yield f"Peak memory of run: {max(peak_mb, usage.peak_mb):.0f} MB"
    scores: Scores | None = None
    if truth:
        scores = score(read_trajectory(scratch / "run/trajectory.tum", Notices()), read_trajectory(truth, Notices()))
    yield f"Drift: {scores.drift_text if scores else 'unknown without --truth'}"


def _by_turns(times_s: Iterator[float], process: "subprocess.Popen[bytes]") -> tuple[float, float]:
    """Alternate the baseline's work with a process. Returns the sum of `times_s` and the process's peak memory.

    A computer's speed varies, so the two sides of a ratio take turns.
    """
    total_s = turn_s = peak_mb = 0.0
    try:
        os.kill(process.pid, signal.SIGSTOP)
        for seconds in times_s:
            total_s, turn_s = total_s + seconds, turn_s + seconds
            if turn_s > TURN_S:
                os.kill(process.pid, signal.SIGCONT)
                time.sleep(turn_s)
                os.kill(process.pid, signal.SIGSTOP)
                turn_s, peak_mb = 0.0, max(peak_mb, processes.peak_mb(process.pid))
    finally:
        os.kill(process.pid, signal.SIGCONT)
    return total_s, peak_mb


def _yardstick_s(flight: Flight) -> Iterator[float]:
    """Yield each image's CPU time for decoding, 1000 ORB features, and a match with the previous image's."""
    orb, matcher = cv2.ORB.create(YARDSTICK_FEATURES), cv2.BFMatcher(cv2.NORM_HAMMING)
    previous = None
    for record in flight.bag.records([flight.topics[roles.IMAGE]]):
        try:
            message = flight.message(record)
            started = time.process_time()
            image = _full_size_grey(message, flight)
        except InputError:
            continue
        if image is not None:
            _, descriptors = orb.detectAndCompute(image, None)
            if descriptors is not None and previous is not None:
                matcher.knnMatch(descriptors, previous, k=2)
            previous = descriptors
        yield time.process_time() - started


def _full_size_grey(message: Any, flight: Flight) -> np.ndarray | None:
    if hasattr(message, "format"):
        return cv2.imdecode(message.data, cv2.IMREAD_GRAYSCALE) if len(message.data) else None
    assert flight.camera is not None
    return images.decode(message, flight.camera, MOST_PIXELS)[0]


def _stages(flight: Flight) -> tuple[dict[str, float], list[float]]:
    """Return each stage's CPU time, and how long each pose would wait for the estimator if the samples came live."""
    estimator, waits_s = Estimator(flight.settings), []
    estimator.stopwatch.is_on = True
    samples, started = flight.samples(estimator), time.thread_time()
    arrival, idle_s = -math.inf, -math.inf  # the live clock is the CPU time, plus the time spent idle
    while True:
        free_at = time.thread_time()
        with estimator.stopwatch.stage("reading and decoding"):
            if (sample := next(samples, None)) is None:
                break
        arrival = max(arrival, sample.t)
        idle_s = max(idle_s, arrival - free_at)
        estimator.add(sample)
        waits_s += [time.thread_time() + idle_s - arrival for _ in estimator.estimates()]
    stages = dict(estimator.stopwatch.seconds)
    stages["alignment and the rest"] = time.thread_time() - started - sum(stages.values())
    return stages, waits_s or [math.nan]


def simulated(
    legs: Sequence[Sequence[float]], frame_rate_hz: float, inertial_hz: float, size: tuple[int, int] = (752, 480)
) -> SimulatedFlight:
    """Simulate a flight with every sensor, and GNSS for the first 20 s."""
    camera = {
        "camera.width_px": size[0],
        "camera.height_px": size[1],
        "camera.rate_hz": frame_rate_hz,
        "camera.field_of_view_deg": 78,
    }
    sensors = {"ins.rate_hz": inertial_hz, "imu.rate_hz": inertial_hz, "gnss.rate_hz": 5}
    return SimulatedFlight(scenario_from({"aircraft": "fixed_wing", "height_m": 120, "legs": legs} | camera | sensors))
