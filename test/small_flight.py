"""One small flight, and the means to record it in other forms."""

import copy
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
from commands import run
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Frame
from vio_nav.core.settings import settings_from
from vio_nav.messages import builders
from vio_nav.messages.conversion import stamp_ns
from vio_nav.recording.bag_writer import write_bag
from vio_nav.recording.flight import Flight
from vio_nav.simulation.flight import START_NS, SimulatedFlight
from vio_nav.simulation.scenario import scenario_from

IMAGE, RAW, INFO = "/camera/image_raw/compressed", "/camera/image_raw", "/camera/camera_info"
IMU, VELOCITY, PRESSURE = "/imu/data", "/ins/velocity", "/baro/pressure"
SCENARIO = {
    "legs": [[4, 8, 20, 0], [5, 8, 100, 0.5]],
    "height_m": 40,
    "ground.relief_m": 3,
    "camera.width_px": 384,
    "camera.height_px": 288,
    "ins.outage_s": 4,
    "ins.rate_hz": 30,
}
FLIGHT = SimulatedFlight(scenario_from(SCENARIO))
FRAMES = len(FLIGHT.frame_times)


@cache
def _entries():
    return list(FLIGHT.entries())


def entries():
    return copy.deepcopy(_entries())


def seconds_of(message):
    return (stamp_ns(message) - START_NS) / 1e9


def seconds(entry):
    return seconds_of(entry.message)


def changed(topic, change, to=None, among=None):
    """The entries, with `change` applied to each message of `topic`. It edits the message or returns another."""
    return [
        entry._replace(message=change(entry.message) or entry.message, topic=to or topic)
        if entry.topic == topic
        else entry
        for entry in among or entries()
    ]


def renamed(names, among=None):
    return [entry._replace(topic=names.get(entry.topic, entry.topic)) for entry in among or entries()]


def restamped(entry, by_ns):
    head = entry.message.header
    moved = replace(entry.message, header=builders.header(stamp_ns(entry.message) + by_ns, head.frame_id))
    return entry._replace(message=moved)


def pixels(message):
    return cv2.imdecode(message.data, cv2.IMREAD_GRAYSCALE)


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def ins_attitude(message):
    """The INS's, at the stamp of an inertial message."""
    sample = round((stamp_ns(message) - START_NS) / 1e9 * FLIGHT.scenario.ins_rate_hz)
    return Rotation.from_quat(FLIGHT.readings.quat_xyzw[sample])


def ned_velocity(message):
    v = message.twist.twist.linear
    v.x, v.y, v.z = v.y, v.x, -v.z


def ned_attitude(message):
    ned, frd = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
    q = message.orientation
    q.x, q.y, q.z, q.w = Rotation.from_matrix(ned @ ins_attitude(message).as_matrix() @ frd).as_quat()


def bag_of(folder, recorded):
    folder.mkdir(exist_ok=True)
    write_bag(folder / "bag", sorted(recorded, key=lambda entry: entry.time_ns))
    return folder / "bag"


def run_on(folder, recorded, settings=None):
    return run(bag_of(folder, recorded), folder / "out", settings=settings)


def samples_in(bag, settings=None):
    """As the estimator would get them, and the notices of reading them."""
    notices = Notices()
    return list(Flight(bag, settings_from(settings or {}), notices).samples()), notices.by_kind


def assert_same_samples(bag, small):
    (found, notices), (clean, _) = samples_in(bag), samples_in(small / "bag")
    assert not notices and len(found) == len(clean)
    for mine, theirs in zip(found, clean, strict=True):
        if isinstance(theirs, Frame):
            assert np.count_nonzero(mine.image != theirs.image) <= 1  # a hot pixel
            mine, theirs = mine._replace(image=None), theirs._replace(image=None)
        assert mine == theirs


def assert_matches(result, clean, within_m=0.005, frames=FRAMES):
    assert len(result.poses) == frames
    assert result.distance_from(clean) < within_m
