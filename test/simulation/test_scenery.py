import cv2
import numpy as np
import pytest
from flying import samples_of

from vio_nav.core.camera import Camera
from vio_nav.core.samples import MagneticField
from vio_nav.simulation.flight import START_NS, SimulatedFlight
from vio_nav.simulation.ground import Ground, ray_mesh
from vio_nav.simulation.scenario import scenario_from

CAMERA = Camera(320, 240, 200.0, 200.0, 159.5, 119.5)
HEIGHT_M, PIXEL_M = 40.0, 0.2
NORTH_UP = np.diag([1.0, -1.0, -1.0])


def ground_with(keys, relief_m=0.0):
    scenery = scenario_from({"legs": [[5, 0, 0, 0]]} | keys).scenery
    return Ground(1.1 * PIXEL_M, HEIGHT_M, relief_m, np.random.default_rng(1), scenery)


def seen(ground, t, east=0.0, height=HEIGHT_M):
    return ground.render(ray_mesh(CAMERA), CAMERA, np.array([east, 0, height]), NORTH_UP, t=t)


def apparent_velocity(ground, t, dt=0.2, **where):
    """East and north at each pixel, in m/s on the ground."""
    first, second = (seen(ground, each, **where).clip(0, 255).astype(np.uint8) for each in (t, t + dt))
    return cv2.calcOpticalFlowFarneback(first, second, None, 0.5, 3, 15, 5, 5, 1.1, 0) * [1, -1] * PIXEL_M / dt


def likeness(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("east", [0.0, 20_000.0])
def test_the_current_grows_smoothly_from_a_bank_that_stands_still(east):
    ground = ground_with({"water.width_m": 100, "water.centre_m": [east + 40, 0], "water.current_mps": 2})
    velocity = np.median(apparent_velocity(ground, 3601.0, east=east), axis=0)
    at = {offshore: velocity[round(160 + (offshore - 10) / PIXEL_M)] for offshore in (-10, 3, 10, 30)}
    assert at[-10] == pytest.approx([0, 0], abs=0.02) and 0 < at[3][1] < 0.3
    assert at[10] == pytest.approx([0, 1], abs=0.15) and at[30] == pytest.approx([0, 2], abs=0.15)


def test_the_pattern_of_still_water_changes_without_a_jump_and_does_not_return():
    ground = ground_with({"water.width_m": 1000, "water.current_mps": 0, "water.renewal_s": 4})
    assert min(likeness(seen(ground, t - 0.05), seen(ground, t + 0.05)) for t in (1, 2, 4)) > 0.98
    assert max(abs(likeness(seen(ground, 1), seen(ground, t))) for t in (5, 7, 9, 13)) < 0.15


def test_water_is_level_among_hills():
    ground = ground_with({"water.width_m": 60, "water.course_deg": 0}, relief_m=8)
    points = np.random.default_rng(0).uniform([-500, -30], [500, 30], (50, 2))
    assert np.ptp(ground.elevation(points)) == 0 and np.ptp(ground.elevation(points + np.array([0, 200]))) > 5


def test_vegetation_sways_about_a_fixed_place():
    ground, still = ground_with({"ground.sway_m": 0.25}), seen(ground_with({}), 0).astype(np.uint8)
    images = [seen(ground, t).astype(np.uint8) for t in np.arange(0, 30, 1.3)]
    moved = PIXEL_M * np.array([cv2.calcOpticalFlowFarneback(still, i, None, 0.5, 2, 7, 3, 5, 1.1, 0) for i in images])
    assert moved.std(axis=(0, 1, 2)) == pytest.approx([0.25, 0.25], rel=0.25)
    assert np.abs(moved.mean(axis=0)).mean() < 0.05


def test_cloud_halfway_down_seems_twice_as_fast_as_the_wind_and_from_below_only_shades():
    keys = {"cloud.height_m": 20, "cloud.wind_mps": [1, -0.5]}
    velocity = apparent_velocity(ground_with(keys | {"cloud.cover": 1}), 2.0)
    assert np.median(velocity, axis=(0, 1)) == pytest.approx([2, -1], abs=0.15)
    broken = ground_with(keys | {"cloud.cover": 0.4, "cloud.height_m": 50})
    light = np.array([seen(broken, t) for t in range(0, 900, 60)]) / seen(ground_with({}), 0)
    assert light.max() < 1.001 and (light < 0.825).mean() == pytest.approx(0.4, abs=0.12)


def test_the_magnetometer_reads_a_declined_field_with_hard_iron_and_noise():
    keys = {"rate_hz": 50, "declination_deg": 10, "hard_iron_ut": [5, -3, 2]}
    scenario = {"legs": [[4, 5, 0, 0], [6, 5, 120, 0]], "camera.rate_hz": 0.1}
    flight = SimulatedFlight(scenario_from(scenario | {f"magnetometer.{key}": each for key, each in keys.items()}))
    samples = [sample for sample in samples_of(flight) if isinstance(sample, MagneticField)]
    attitudes = flight.path.attitude(np.array([sample.t for sample in samples]) - START_NS / 1e9)
    field = attitudes.apply(1e6 * np.array([sample.tesla for sample in samples]) - keys["hard_iron_ut"])
    east, north, up = field.mean(axis=0)
    assert len(samples) == 500 and field.std(axis=0) == pytest.approx([0.3] * 3, rel=0.25)
    assert np.degrees([np.arctan2(east, north), np.arctan2(-up, np.hypot(east, north))]) == pytest.approx(
        [10, 63], abs=0.2
    )
