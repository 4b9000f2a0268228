"""Sources that are stamped on a clock of their own."""

import numpy as np
import pytest
from commands import run
from flying import FIELD, flight_of
from small_flight import IMAGE, IMU, PRESSURE, VELOCITY, bag_of, entries, restamped, run_on

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Attitude, Fix, Frame, Height, MagneticField, Range, RawImu, Velocity
from vio_nav.synchronisation.clock_leaps import earlier
from vio_nav.synchronisation.clock_steps import ClockSteps

START_S, UP = 1.7e9, (0.0, 0.0, 9.8)
STREAMS = {  # how a sample is made, the rate in Hz, and the latency
    RawImu: (lambda t: RawImu(t, UP, UP), 100, 0.002),
    Frame: (lambda t: Frame(round(t * 1e9), None, None), 10, 0.04),
    Fix: (lambda t: Fix(t, Place(47.0, 8.0, 400.0)), 2, 0.15),
    Velocity: (lambda t: Velocity(t, UP), 20, 0.01),
    Height: (lambda t: Height(t, 0.0), 20, 0.02),
    Range: (lambda t: Range(t, 5.0), 10, 0.02),
    MagneticField: (lambda t: MagneticField(t, UP), 50, 0.01),
}


def arrivals(delay=lambda kind, t: 0.0, camera_from_s=0.0):
    timed = [
        (t + latency_s + delay(kind, t), make(START_S + t))
        for kind, (make, rate_hz, latency_s) in STREAMS.items()
        for t in np.arange(camera_from_s * (kind is Frame), camera_from_s + 10, 1 / rate_hz).tolist()
    ]
    return [sample for _, sample in sorted(timed, key=lambda pair: pair[0])]


def steadied(samples):
    notices = Notices()
    clocks = ClockSteps(notices)
    return [each for sample in samples for each in clocks.steadied(sample)], set(notices.by_kind), clocks.shift_s


def worst_error_s(found, true):
    """Over all streams, each of which must be whole."""
    return max(
        np.abs(np.subtract(*([each.t for each in samples if type(each) is kind] for samples in (found, true)))).max()
        for kind in STREAMS
    )


def on_own_clock(samples, kinds, ahead_s, since_s=-1.0):
    by_ns = -round(1e9 * ahead_s)
    return [earlier(each, by_ns) if type(each) in kinds and each.t > START_S + since_s else each for each in samples]


@pytest.mark.parametrize("kind", [kind for kind in STREAMS if kind is not Frame])
@pytest.mark.parametrize(
    ("ahead_s", "within_s"), [(18, 1e-6), (-37, 1e-6), (7200, 1e-6), (-2.5, 0.16), (321.7 - START_S, 0.16)]
)
def test_any_source_is_put_on_the_cameras_clock(kind, ahead_s, within_s):
    found, kinds, shift_s = steadied(on_own_clock(arrivals(), [kind], ahead_s))
    assert worst_error_s(found, arrivals()) < within_s
    assert len(kinds) == 1 and kinds.pop().startswith("clock_offset:")
    assert shift_s == pytest.approx(ahead_s * (kind is RawImu), abs=within_s)


def test_sources_that_share_the_imus_clock_share_its_offset():
    found = steadied(on_own_clock(arrivals(), [RawImu, Velocity, Height], 55.5 - START_S))[0]
    firsts = [next(each.t for each in found if type(each) is kind) for kind in (RawImu, Velocity, Height)]
    assert np.ptp(firsts) < 1e-6 and worst_error_s(found, arrivals()) < 0.05


@pytest.mark.parametrize(("since_s", "camera_from_s"), [(4, 0), (-1, 30)], ids=["in flight", "before the camera"])
def test_a_receiver_that_takes_up_gps_time(since_s, camera_from_s):
    true = arrivals(camera_from_s=camera_from_s)
    found, kinds, _ = steadied(on_own_clock(true, [Fix], 18, since_s))
    assert worst_error_s(found, true) < 1e-6 and kinds == {"clock_offset:gnss"}


def test_samples_on_one_clock_keep_their_order():
    assert steadied(arrivals()) == (arrivals(), set(), 0)


@pytest.mark.parametrize(
    "delay",
    [
        lambda kind, t: 3.0 * (kind is Frame),
        lambda kind, t: (6 - t) * (kind is Velocity and 3 < t < 6),
        lambda kind, t: (6 - t) * (kind in (RawImu, Frame) and 3 < t < 6),
        lambda kind, t: 2.5 - t % 2.5 + list(STREAMS).index(kind) * 1e-3 - STREAMS[kind][2] + 1e-6 * t,
    ],
    ids=["late images", "a stalled source", "a stalled IMU and camera", "batches"],
)
def test_a_delay_in_delivery_is_no_offset(delay):
    found, kinds, _ = steadied(arrivals(delay))
    assert worst_error_s(found, arrivals()) == 0 and not any("offset" in kind for kind in kinds)


def test_photos_are_too_sparse_to_tell():
    makers = STREAMS[Fix][0], lambda t: Attitude(t, (0, 0, 0, 1)), STREAMS[Frame][0]
    samples = [make(START_S + 6 * k) for k in range(9) for make in makers]
    assert steadied(samples)[:2] == (samples, set())


@pytest.mark.parametrize("topics", [[PRESSURE], [IMAGE], [IMU, VELOCITY, PRESSURE]], ids=str)
def test_a_bag_with_two_clocks_gives_its_poses_at_the_images_stamps(topics, tmp_path, clean):
    by_s = -1_749_999_050
    result = run_on(tmp_path, [restamped(e, by_s * 10**9) if e.topic in topics else e for e in entries()])
    assert result.poses[:, 0] == pytest.approx(clean.poses[:, 0] + by_s * (IMAGE in topics), abs=1e-5)
    assert np.abs(result.poses[:, 1:4] - clean.poses[:, 1:4]).max() < 1.0
    assert result.summary["warnings"][0]["kind"].startswith("clock_offset")


def test_fixes_in_gps_time_are_withheld_from_the_right_moment(tmp_path):
    recorded = list(flight_of(FIELD | {"legs": [[8, 9, 0, 0]], "ins.outage_s": 100}).entries())
    ahead = [restamped(e, 18 * 10**9) if e.topic == "/gnss/fix" else e for e in recorded]
    plain, found = (
        run(bag_of(tmp_path / name, each), tmp_path / "out", "--lose-gnss-at", 4).summary["gnss_loss"]
        for name, each in (("plain", recorded), ("ahead", ahead))
    )
    assert found["duration_s"] == plain["duration_s"] > 2
    assert found["worst_error_m"] == pytest.approx(plain["worst_error_m"], abs=1.0)
