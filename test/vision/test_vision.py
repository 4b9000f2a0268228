import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from vio_nav.core.camera import Camera
from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.core.samples import Frame
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.simulation.ground import Ground, ray_mesh
from vio_nav.vision.features import QUICK, View
from vio_nav.vision.geometry import level, verify
from vio_nav.vision.tracker import Tracker

LENSES = {
    "plumb_bob": (-0.25, 0.07, 0.001, -0.002, 0.01),
    "rational_polynomial": (0.5, 0.1, 0.001, -0.002, 0.01, 0.8, 0.2, 0.03),
    "equidistant": (-0.02, 0.01, -0.005, 0.001),
}


def camera_with(model):
    return Camera(640, 480, 450, 455, 322, 236, model, LENSES[model])


@pytest.fixture(scope="module")
def ground():
    return Ground(0.12, 50, 6, np.random.default_rng(0))


def photo(ground, camera, position, yaw_deg):
    R_wc = Rotation.from_euler("xyz", [3, -2, yaw_deg], degrees=True).as_matrix() @ BODY_FROM_DOWNWARD_CAMERA
    return ground.render(ray_mesh(camera), camera, np.array(position), R_wc).clip(0, 255).astype(np.uint8), R_wc


@pytest.mark.parametrize("model", LENSES)
def test_the_lens_models_are_opencv_s(model):
    camera, plane = camera_with(model), np.random.default_rng(0).uniform(-0.6, 0.6, (50, 2))
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    rays = np.column_stack([plane, np.ones(50)])[None]
    pixels = project(rays, np.zeros(3), np.zeros(3), camera.matrix, np.array(LENSES[model]))[0].reshape(-1, 2)
    np.testing.assert_allclose(camera.to_pixels(plane), pixels, atol=1e-6)
    np.testing.assert_allclose(camera.to_plane(pixels), plane, atol=1e-5)


def test_level_bearings_worked_by_hand():
    """Heading north, the top of the image is north and its right is east. A ray at the horizon has no bearing."""
    north = Rotation.from_euler("z", 90, degrees=True).as_matrix() @ BODY_FROM_DOWNWARD_CAMERA
    np.testing.assert_allclose(level(np.array([[0.2, -0.5]]), north), [[0.2, 0.5]])
    nose_up = Rotation.from_euler("y", -45, degrees=True).as_matrix() @ BODY_FROM_DOWNWARD_CAMERA
    np.testing.assert_allclose(level(np.array([[0, 0], [0, -1]]), nose_up), [[1, 0], [np.nan, np.nan]], atol=1e-12)


def test_features_are_spread_even_where_one_half_has_less_contrast(ground):
    camera = camera_with("plumb_bob")
    image, _ = photo(ground, camera, [0, 0, 50.0], 0)
    image[:, :320] = image[:, :320] // 2 + 60
    assert np.histogram2d(*View(image, camera).features(QUICK).pixels.T, bins=2)[0].min() > QUICK.count / 8


@pytest.mark.parametrize("model", LENSES)
@pytest.mark.parametrize(("interval_s", "travel_m", "turn_deg"), [(1 / 30, 0.6, 1), (5.0, 18.0, 140)])
def test_tracks_are_true_to_a_fraction_of_a_pixel(model, interval_s, travel_m, turn_deg, ground):
    camera, tracker = camera_with(model), Tracker(np.inf, Stopwatch())
    positions, attitudes = np.array([[0, 0, 50.0], [travel_m, 0, 50 + travel_m / 6]]), []
    for i, position in enumerate(positions):
        image, R_wc = photo(ground, camera, position, i * turn_deg)
        tracks = tracker.track(Frame(round(i * interval_s * 1e9), image, camera), R_wc)
        attitudes.append(R_wc)

    bearings, depth = level(tracks.before, attitudes[0]), np.full((len(tracks.ids), 1), 50.0)
    for _ in range(20):
        depth = 50 - ground.elevation(bearings * depth)[:, None]
    rays = (np.column_stack([bearings * depth, 50 - depth]) - positions[1]) @ attitudes[1]
    misses_px = np.linalg.norm(rays[:, :2] / rays[:, 2:] - tracks.now, axis=1) * camera.focal
    assert len(misses_px) >= 15 and np.median(misses_px) < 0.2 and np.mean(misses_px < 1) > 0.97


def test_outliers_are_rejected_and_tall_trees_are_not():
    rng = np.random.default_rng(0)
    before = rng.uniform(-0.5, 0.5, (200, 2))
    depth = np.where(np.arange(200) < 80, rng.uniform(30, 45, 200), 50)
    now = before + np.outer(10 / depth, [1, 0])
    now[160:, 1] += rng.choice([-1, 1], 40) * rng.uniform(0.03, 0.4, 40)
    kept = np.isin(before[:, 0], verify(before, now, 4 / 450).before[:, 0])
    assert kept[:160].mean() > 0.95 and not kept[160:].any()
