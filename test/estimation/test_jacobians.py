import numpy as np
import pytest
from derivatives import differences
from scipy.spatial.transform import Rotation

from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.estimation.gaussian import Gaussian, Update
from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.state import GROUND, RANGE
from vio_nav.estimation.window import reprojection
from vio_nav.estimation.window.landmarks import OVERLAP


def window(seed, tilt=0.0):
    """Three keyframes, and six landmarks that each make two steps. The scene is about 55 m away."""
    rng = np.random.default_rng(seed)
    own = np.column_stack([rng.normal(0, 0.02, 3), rng.normal(-50, 3, 3), rng.normal(4, 0.1, 3)])
    keyframes = np.column_stack([rng.normal(0, 5, (3, 3)), rng.normal(0, 0.03, (3, 3)), own])
    turns = Rotation.from_euler("y", -tilt) * Rotation.from_rotvec(rng.normal(0, 0.15, (3, 3)))
    cameras = turns.as_matrix() @ BODY_FROM_DOWNWARD_CAMERA, rng.normal(0, [5] * 3 + [0.5] * 3, (3, 6))
    state, rho = np.r_[-0.03, 0.0, 0.01, -0.02, keyframes.ravel()], 1 / rng.uniform(45, 70, 6)
    first, rows = rng.uniform(-0.4, 0.4, (2, 6)), rng.uniform(-0.5, 0.5, (2, 12))
    steps = reprojection.Steps(
        np.repeat([0, 1], 6), np.tile(np.arange(6), 2), np.tile(first, 2), np.zeros((2, 12)), rows,
        np.full(12, OVERLAP), np.ones(12), np.tile(rho, 2),
    )  # fmt: skip
    for _ in range(2):  # the tracks are those of true points, as the planes' Jacobians assume
        for _ in range(12):
            steps = steps._replace(now=steps.now + reprojection.linearise(state, *cameras, steps, rho).residual)
        steps.before[:, 6:] = steps.now[:, :6]
    return state, cameras, steps, rho


@pytest.mark.parametrize("tilt", [0.0, 0.9, np.pi / 2], ids=["down", "oblique", "ahead"])
def test_eliminating_the_landmarks_is_the_schur_complement_of_the_whole_problem(tilt):
    """The whole problem is differenced, so this tests every Jacobian. The ties have a test of their own."""
    state, cameras, steps, rho = window(0, tilt)
    steps = steps._replace(now=steps.now + np.random.default_rng(1).normal(0, 1e-4, (2, 12)))
    n, weight = len(state), np.linspace(50, 100, 12)
    whitener = np.linalg.inv(np.linalg.cholesky(np.kron([[1, -OVERLAP], [-OVERLAP, 1]], np.eye(6))))

    def whitened(x):
        return ((reprojection.linearise(x[:n], *cameras, steps, x[n:]).residual * np.sqrt(weight)) @ whitener.T).ravel()

    J, r = differences(whitened, np.r_[state, rho], 1e-7), whitened(np.r_[state, rho])
    H, g = J @ J.T, J @ r
    eliminate = H[:n, n:] @ np.linalg.inv(H[n:, n:])
    reduced = reprojection.reduce(state, steps, rho, reprojection.linearise(state, *cameras, steps, rho), weight, 0.0)
    np.testing.assert_allclose(reduced.information, H[:n, :n] - eliminate @ H[n:, :n], atol=0.3, rtol=0.01)
    np.testing.assert_allclose(reduced.pull, eliminate @ g[n:] - g[:n], atol=2e-4)
    change = np.random.default_rng(2).normal(0, 1e-3, n)
    np.testing.assert_allclose(
        reduced.rho_step(change), -np.linalg.solve(H[n:, n:], g[n:] + H[n:, :n] @ change), atol=2e-5
    )


@pytest.mark.parametrize(("tilt", "tied", "other"), [(0.0, GROUND, RANGE), (np.pi / 2 + 0.3, RANGE, GROUND)])
def test_landmarks_pull_the_depth_that_they_are_tied_to(tilt, tied, other):
    state, cameras, steps, rho = window(0, tilt)
    reprojection.keyframes_of(state)[:, [GROUND, RANGE]] = -25, np.log(25)  # both too near
    linear = reprojection.linearise(state, *cameras, steps, rho)
    pull = reprojection.keyframes_of(reprojection.reduce(state, steps, rho, linear, np.full(12, 1e6), 1.0).pull)
    assert np.sign(pull[0, tied]) == (1 if tied == RANGE else -1) and not pull[:, other].any()


def test_no_turn_or_shift_of_the_whole_window_is_measured():
    state, cameras, steps, rho = window(1, 0.9)
    steps = steps._replace(before=steps.before + np.random.default_rng(1).normal(0, 0.01, (2, 12)))
    reprojection.keyframes_of(state)[:, 3:6] = 0
    linear = reprojection.linearise(state, *cameras, steps, rho)
    information = reprojection.reduce(state, steps, rho, linear, np.full(12, 1e4), 0.0).information
    for axis in np.eye(3):
        change = np.zeros(len(state))
        keyframes = reprojection.keyframes_of(change)
        keyframes[:, :3], keyframes[:, 3:6] = np.cross(axis, reprojection.keyframes_of(state)[:, :3]) + 3, axis
        assert abs(change @ information @ change) < 1e-6


def test_the_update_is_kalman_s():
    rng = np.random.default_rng(0)
    root, H, z, at = rng.normal(size=(5, 5)), rng.normal(size=(2, 3)), rng.normal(size=2), rng.normal(size=3)
    prior, whole = Gaussian(rng.normal(size=5), root @ root.T), np.pad(H, ((0, 0), (2, 0)))
    gain = prior.covariance @ whole.T @ np.linalg.inv(whole @ prior.covariance @ whole.T + np.eye(2))
    posterior = Update(prior, 2, H.T @ H, H.T @ (z - H @ at), at).gaussian()
    np.testing.assert_allclose(posterior.mean, prior.mean + gain @ (z - whole @ prior.mean))
    np.testing.assert_allclose(posterior.covariance, prior.covariance - gain @ whole @ prior.covariance)


def sighting(cameras, seen_from=None):
    landmarks = np.random.default_rng(0).uniform([-30, -30, -70], [30, 30, -40], (8, 3))
    rays = landmarks - np.array(cameras, dtype=float)[:, None]
    return three_frames.Sighting(rays[..., :2] / -rays[..., 2:], np.array(seen_from or cameras, dtype=float), 3.0)


@pytest.mark.parametrize("count", [2, 3])
def test_the_three_frame_objective_s_derivatives(count):
    problem = three_frames.build(sighting([[8, 3, 1], [0, 0, 0], [-9, 1, -2]][:count]))
    x = np.array([0.7, 0.1, -0.4, 0.3])
    np.testing.assert_allclose(problem.jac(x), differences(problem.fun, x), atol=1e-7)
    np.testing.assert_allclose(problem.hess(x), differences(problem.jac, x), atol=1e-7)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("climb", [0, 2])
def test_vision_gives_the_direction_and_the_ins_the_distance(count, climb):
    true, turned = [[8, 6, climb], [0, 0, 0], [-10, 0, -climb]], [[10, 0, climb], [0, 0, 0], [-8, 6, -climb]]
    fix = three_frames.solve(sighting(true[:count], turned[:count]))
    assert fix.success and fix.offset == pytest.approx([8, 6], abs=1e-3)
