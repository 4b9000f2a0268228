import numpy as np
import pytest
from derivatives import differences
from scipy.spatial.transform import Rotation

from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.estimation.gaussian import Gaussian, Update
from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.window import reprojection
from vio_nav.estimation.window.landmarks import ECHO


def window(seed):
    """Three keyframes, and six landmarks that each make two steps."""
    rng = np.random.default_rng(seed)
    keyframes = np.column_stack([rng.normal(0, 5, (3, 3)), rng.normal(0, 0.03, (3, 3)), rng.normal(-50, 3, 3)])
    nominal = Rotation.from_rotvec(rng.normal(0, 0.15, (3, 3))).as_matrix() @ BODY_FROM_DOWNWARD_CAMERA
    steps = reprojection.Steps(
        np.repeat([0, 1], 6),
        np.tile(np.arange(6), 2),
        *rng.uniform(-0.5, 0.5, (3, 2, 12)),
        np.full(12, ECHO),
        np.ones(12),
    )
    return (
        np.r_[0.02, -0.03, 0.0, keyframes.ravel()],
        (nominal, rng.normal(0, [5] * 3 + [0.5] * 3, (3, 6))),
        8.0,
        steps,
        1 / rng.uniform(45, 70, 6),
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_reprojection_jacobians(seed):
    state, nominal, top, steps, rho = window(seed)
    linear = reprojection.linearise(state, *nominal, top, steps, rho)
    spread = np.zeros((len(state), 2, 12))
    for i, k in enumerate(steps.keyframe):
        spread[np.r_[0, 1, 2, 3 + 7 * k : 9 + 7 * k, 10 + 7 * k : 16 + 7 * k], :, i] = linear.by_state[:, :, i]
    by_state = differences(lambda x: reprojection.linearise(x, *nominal, top, steps, rho).residual, state)
    np.testing.assert_allclose(np.tensordot(reprojection.turn_jacobians(state).T, spread, 1), by_state, atol=1e-4)
    by_rho = differences(lambda r: reprojection.linearise(state, *nominal, top, steps, r).residual, rho, 1e-8)
    np.testing.assert_allclose(linear.by_rho, by_rho.sum(axis=0), rtol=1e-4, atol=1e-5)


def test_eliminating_the_landmarks_is_the_schur_complement_of_the_whole_problem():
    state, nominal, top, steps, rho = window(0)
    n, weight, relief = len(state), np.linspace(50, 100, 12), 0.3

    whitener = np.linalg.inv(np.linalg.cholesky(np.kron([[1, -ECHO], [-ECHO, 1]], np.eye(6))))

    def whitened(x):
        residual = reprojection.linearise(x[:n], *nominal, top, steps, x[n:]).residual
        height, ground = x[5], x[9]
        tie = (height - ground) / (height - top + 1 / x[n:]) - 1
        return np.r_[((residual * np.sqrt(weight)) @ whitener.T).ravel(), tie / relief]

    J, r = differences(whitened, np.r_[state, rho], 1e-7), whitened(np.r_[state, rho])
    H, g = J @ J.T, J @ r
    eliminate = H[:n, n:] @ np.linalg.inv(H[n:, n:])
    linear = reprojection.linearise(state, *nominal, top, steps, rho)
    reduced = reprojection.reduce(state, top, steps, rho, linear, weight, relief)
    np.testing.assert_allclose(reduced.information, H[:n, :n] - eliminate @ H[n:, :n], atol=0.05)
    np.testing.assert_allclose(reduced.pull, eliminate @ g[n:] - g[:n], atol=0.02)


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
