import cv2
import numpy as np
import pytest
import yaml
from commands import vio_nav
from flying import samples_of

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Frame, RawImu
from vio_nav.core.settings import load_settings
from vio_nav.core.text_files import flattened, read_yaml
from vio_nav.estimation.method import Mount
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.mipmap import Mipmap
from vio_nav.simulation.scenario import BUILT_IN, load_scenario
from vio_nav.simulation.structure_view import StructureView
from vio_nav.simulation.structures import Box, Structures
from vio_nav.simulation.truth import FlightTruth

HALL = BUILT_IN / "hall.yaml"
SMALL = {"camera.width_px": 320, "camera.height_px": 240}
BRIEF = SMALL | {"legs": [[2, 1, 30, 0]], "camera.rate_hz": 2}


def pose_at(flight, t):
    return flight.path.position(np.array(t)), flight.path.attitude(np.array(t)).as_matrix() @ flight.R_bc


def view_of(flight):
    return StructureView(flight.structures, flight.camera, flight.scenario.spacing_m / 400, np.random.default_rng(0))


def test_a_ray_meets_the_nearest_box_and_that_box_is_painted_last():
    boxes = [Box(np.array([east, 0.0]), np.ones(2), height) for east, height in ((5, 2.0), (10, 9.0))]
    scene, eye = Structures([], boxes, 100.0), np.array([0, 0, 1.0])
    assert scene.cast(eye, np.array([[1, 0, 0], [1, 0, 0.5], [-1, 0, 0]])).tolist() == [4, 9, np.inf]
    assert scene.far_to_near(eye).tolist() == [5, 6, 7, 8, 9, 0, 1, 2, 3, 4]


@pytest.mark.parametrize("name", ["ahead90", "hall"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_path_keeps_its_clearance(name, seed):
    flight = FlightTruth(load_scenario(name, {"seed": seed}))
    scene = flight.structures
    local = np.array([scene.eye_in_faces(point) for point in flight.path.position(flight.frame_times[::4])])
    distances = np.hypot(np.linalg.norm(np.maximum(abs(local[..., :2]) - scene.half_sides, 0), axis=2), local[..., 2])
    nearest = distances[:, np.isfinite(scene.footprints[:, 2])].min()
    assert 0.99 < nearest / flight.scenario.clearance_m < 2.5


@pytest.mark.parametrize("name", ["ahead45", "ahead90", "hall"])
def test_the_images_move_as_the_geometry_says(name):
    flight = FlightTruth(load_scenario(name, SMALL))
    view, poses = view_of(flight), [pose_at(flight, t) for t in (10.0, 10.05)]
    first, second = (view.render(*pose).clip(0, 255).astype(np.uint8) for pose in poses)
    corners = cv2.goodFeaturesToTrack(first, 150, 0.05, 8)
    followed = cv2.calcOpticalFlowPyrLK(first, second, corners, None, winSize=(11, 11))[0][:, 0]
    (eye, R), (later_eye, later_R) = poses
    rays = np.insert(flight.camera.to_plane(corners[:, 0]), 2, 1, axis=1) @ R.T
    reach = flight.structures.cast(eye, rays)
    hit = np.isfinite(reach)
    seen = (eye + rays[hit] * reach[hit, None] - later_eye) @ later_R
    errors = np.linalg.norm(flight.camera.to_pixels(seen[:, :2] / seen[:, 2:]) - followed[hit], axis=1)
    assert hit.sum() > 100 and np.median(errors) < 0.1


def test_a_rolling_shutter_shows_each_row_from_its_own_pose():
    flight = FlightTruth(load_scenario("hall", SMALL))
    view, (eye, R), sweep = view_of(flight), pose_at(flight, 5.0), np.array([0.05, 0.1, 0, 0.01, -0.01, 0.03])
    at_the_end = view.render(eye + sweep[:3] / 2, cv2.Rodrigues(sweep[3:] / 2)[0] @ R)[-1]
    rolled, still = (np.abs(view.render(eye, R, each)[-1] - at_the_end).mean() for each in (sweep, None))
    assert rolled < 1 and still > 10


def test_a_distant_texture_is_averaged_and_a_near_one_is_kept():
    stripes = Mipmap(np.tile(np.float32([0, 200]), (512, 256)))
    u = (np.arange(-8, 8, dtype=np.float32)[None] + 0.5) / 512
    near, far = (stripes.sample(u, u, np.full_like(u, texels / 512))[0] for texels in (1, 5))
    assert near.tolist() == [0, 200] * 8 and far == pytest.approx(100, abs=1)


def test_the_hall_has_a_camera_and_a_bare_imu_with_its_offset():
    flights = [SimulatedFlight(load_scenario("hall", BRIEF | more)) for more in ({}, {"imu.gyro_offset_rps": 0})]
    assert {type(sample) for sample in samples_of(flights[0])} == {Frame, RawImu}
    offset, plain = (flight.imu_readings()[0].rates for flight in flights)
    assert np.linalg.norm(offset - plain, axis=1) == pytest.approx(0.08)


def test_a_bag_comes_with_its_mount_and_heading(tmp_path):
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(flattened(read_yaml(HALL), HALL) | BRIEF))
    outcome = vio_nav("simulate", tmp_path / "own.yaml", "--out", tmp_path / "out")
    settings = load_settings(tmp_path / "out/settings.yaml")
    assert "--config" in outcome.out and settings.start_heading_deg == pytest.approx(60, abs=15)
    assert Mount.of(settings).R_bc[:, 2] == pytest.approx([1, 0, 0])


@pytest.mark.parametrize(("change", "named"), [({"imu.rate_hz": 0}, "imu.rate_hz"), ({"cloud.cover": 0.5}, "terrain")])
def test_keys_that_do_not_go_together_are_refused(change, named):
    with pytest.raises(InputError, match=named):
        load_scenario("hall", change)
