import numpy as np
import pytest

from vio_nav.core.geodesy import Place, offset
from vio_nav.core.samples import Attitude, Fix, Height, RawImu
from vio_nav.simulation.draws import DURATION_S, LEAST_SIZES, draw
from vio_nav.simulation.faults import READINGS, Fault, flow_at, injected, zoom_at
from vio_nav.simulation.truth import START_S, FlightTruth
from vio_nav.simulation.unrendered import unrendered_samples


def changed(samples, *fault):
    return list(injected(samples, [Fault(*fault)], np.random.default_rng(0)))


def test_a_seed_sets_the_flight_and_the_draws_reach_every_source():
    draws = [draw(seed, 2) for seed in range(100)]
    assert draws[7] == draw(7, 2) and draws[7].scenario == draw(7).scenario != draws[8].scenario
    assert {each.scenario.duration_s for each in draws} == {DURATION_S}
    assert {len({fault.source for fault in each.faults}) for each in draws} == {2}
    assert {fault.source for each in draws for fault in each.faults} == set(LEAST_SIZES)


@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_fault_of_a_sensor_changes_its_samples(seed):
    drawn = draw(seed, 2)
    samples = unrendered_samples(FlightTruth(drawn.scenario))
    is_changed = [changed(samples, *fault) != samples for fault in drawn.faults]
    assert is_changed == [fault.source in READINGS for fault in drawn.faults]


@pytest.mark.parametrize(
    ("shape", "metres"), [("step", [0, 7, 12, 17, 22]), ("ramp", [0, 5, 11, 17, 22]), ("stuck", [0, 5, 5, 5, 5])]
)
def test_the_shapes_of_a_fault(shape, metres):
    heights = [Height(START_S + t, t) for t in range(0, 25, 5)]
    assert [each.metres for each in changed(heights, "barometer", shape, 2, 5)] == metres


def test_a_fault_acts_along_its_direction_on_its_own_field():
    origin = Place(47, 8, 0)
    samples = [RawImu(START_S, (0, 0, 0), (0, 0, 9)), Attitude(START_S, (0, 0, 0, 1)), Fix(START_S, origin)]
    assert changed(samples, "gyro", "step", 2, 0, (0, 1, 0)) == [samples[0]._replace(rate=(0, 2, 0)), *samples[1:]]
    assert changed(samples, "heading", "step", 60, 0)[1].quat_xyzw == pytest.approx((0, 0, 0.5, 0.75**0.5))
    assert offset(origin, changed(samples, "gnss", "step", 9, 0, (0, 1, 0))[2].place) == pytest.approx([0, 9, 0])


def test_the_scene_travels_at_its_speed_and_the_lens_zooms():
    faults = Fault("scene", "ramp", 2, 5, (1, 0, 0)), Fault("zoom", "step", 0.1, 8)
    assert [flow_at(faults, t)[0] for t in (5, 10, 15, 20)] == [0, 2.5, 10, 20]
    assert [zoom_at(faults, t) for t in (7, 9)] == [1, 1.1]
