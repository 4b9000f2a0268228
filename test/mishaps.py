"""What goes wrong in real recordings, done to the entries of a simulated flight."""

import copy
import math
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from commands import run
from flying import START_S, flight_of
from scipy.spatial.transform import Rotation
from small_flight import IMAGE, IMU, INFO, VELOCITY, bag_of, changed, pixels, restamped, seconds, xyz

from vio_nav.messages.builders import build, jpeg, vector
from vio_nav.messages.conversion import stamp_ns

SCENARIO = {"legs": [[9, 9, 30, 0], [9, 9, 120, 0.8]], "camera.rate_hz": 8, "imu.rate_hz": 50, "ins.outage_s": 12}
FLIGHT = flight_of(SCENARIO)


class Scored(NamedTuple):
    worst_m: float
    is_honest: bool  # 95% of the errors are within three sigma and half a metre
    states: list[str]
    warnings: dict[str, str]
    verdict: str


def run_on(folder, recorded, settings=None):
    """`recorded` is a bag, or entries for one."""
    result = run(
        recorded if isinstance(recorded, Path) else bag_of(folder, recorded), folder / "out", settings=settings
    )
    table = np.genfromtxt(folder / "out/estimates.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    true = FLIGHT.path.position(table["t"] - START_S)[:, :2]
    errors = np.linalg.norm(result.poses[:, 1:3] - true + true[0], axis=1)
    is_honest = np.mean(errors < 3 * np.sqrt(np.maximum(table["var_x"], table["var_y"])) + 0.5) > 0.95
    warnings = {warning["kind"]: warning["cause"] for warning in result.summary["warnings"]}
    return Scored(errors.max(), is_honest, table["state"].tolist(), warnings, result.summary["verdict"])


def assert_right(scored, *warnings, within_m=1.2):
    assert scored.worst_m < within_m and scored.is_honest and set(scored.warnings) == set(warnings)
    assert set(scored.states[-20:]) == {"tracking"} and "Do not rely" not in scored.verdict


@cache
def _entries():
    return list(FLIGHT.entries())


def entries():
    return copy.deepcopy(_entries())


def filmed_by(flight):
    """With the images of another flight along the same path."""
    images = [entry for entry in flight.entries() if entry.topic in (IMAGE, INFO)]
    return sorted([e for e in entries() if e.topic not in (IMAGE, INFO)] + images, key=lambda entry: entry.time_ns)


def repainted(paint, among=None):
    def change(message):
        return jpeg(
            stamp_ns(message), cv2.imencode(".jpg", paint(pixels(message), stamp_ns(message) % 10**12 / 1e9))[1]
        )

    return changed(IMAGE, change, among=among or entries())


def mounted(*rpy_deg):
    return filmed_by(flight_of(SCENARIO | {"camera.mount_error_deg": list(rpy_deg)}))


def gimballed():
    """The camera follows the heading and stays level, while the IMU is the airframe's."""
    flight = flight_of(SCENARIO)
    flight.path.attitude = lambda t: Rotation.from_rotvec(FLIGHT.path.attitude(t).as_euler("xyz") * [0, 0, 1])
    return filmed_by(flight)


def rippled(amplitude_px=2.5, waves=2.6):
    u, v = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in (FLIGHT.camera.width, FLIGHT.camera.height)))

    def paint(image, t):
        phase = math.tau * (61.7 * t % 1 + waves * v / len(v))
        maps = u + amplitude_px * np.sin(phase), v + amplitude_px * np.cos(phase)
        return cv2.remap(image, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)

    return repainted(paint)


def mislabelled_fisheye():
    flight = flight_of(SCENARIO)
    flight.camera = replace(flight.camera, fx=210.0, fy=210.0, model="equidistant", distortion=(-0.02, 0.005, 0, 0))
    return changed(INFO, lambda message: setattr(message, "distortion_model", "plumb_bob"), among=filmed_by(flight))


def as_odometry(turn):
    """Odometry that names the body as its twist's frame. `turn` gives the twist from the ENU velocity."""

    def change(message):
        message.twist.twist.linear = vector(turn(*xyz(message.twist.twist.linear)))
        origin, identity = build("geometry_msgs/Point", 0, 0, 0), build("geometry_msgs/Quaternion", 0, 0, 0, 1)
        pose = build("geometry_msgs/PoseWithCovariance", build("geometry_msgs/Pose", origin, identity), np.zeros(36))
        return build("nav_msgs/Odometry", message.header, "base_link", pose, message.twist)

    return changed(VELOCITY, change, among=entries())


def shifted(topics, by_s, since_s=-math.inf):
    """The stamps alone move. Images that are stamped late from the start also arrive late."""
    delay_ns = round(1e9 * max(by_s, 0)) if since_s < 0 else 0
    return [
        restamped(entry, round(1e9 * by_s))._replace(time_ns=entry.time_ns + delay_ns)
        if entry.topic in topics and seconds(entry) > since_s
        else entry
        for entry in entries()
    ]


def stuck_orientation(among):
    identity = build("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
    return changed(IMU, lambda message: setattr(message, "orientation", identity), among=among)


def stale_buffers(count, start_s, end_s):
    recorded = entries()
    images = [entry for entry in recorded if entry.topic == IMAGE]
    ring = [entry.message.data for entry in images if seconds(entry) < start_s][-count:]
    for number, entry in enumerate(entry for entry in images if start_s <= seconds(entry) < end_s):
        entry.message.data = ring[number % count]
    return recorded
