from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from vio_nav.solver import minimize


def sum_of_powers(*terms):
    """f = sum of (a.x - c)^p over terms (a, c, p), with its derivatives."""
    a, c, p = (np.array(column, dtype=float) for column in zip(*terms, strict=True))
    return {
        "fun": lambda x: np.sum((a @ x - c) ** p),
        "jac": lambda x: (p * (a @ x - c) ** (p - 1)) @ a,
        "hess": lambda x: a.T * (p * (p - 1) * (a @ x - c) ** (p - 2)) @ a,
    }


def hs9():
    k = np.pi / np.array([12, 16])

    def hess(x):
        s, c = np.sin(k * x), np.cos(k * x)
        return -np.outer(k, k) * [[s[0] * c[1], c[0] * s[1]], [c[0] * s[1], s[0] * c[1]]]

    return {
        "fun": lambda x: np.sin(k[0] * x[0]) * np.cos(k[1] * x[1]),
        "jac": lambda x: k * [np.prod(np.cos(k * x)), -np.prod(np.sin(k * x))],
        "hess": hess,
    }


E1, E2, E3, E4, E5 = np.eye(5)
HS51_ROWS = [[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]
HS51_TAIL = [(E2 + E3, 2, 2), (E4, 1, 2), (E5, 1, 2)]
# Hock and Schittkowski's problems: objective, A, b, start, f at the start, least f, its place where that is sharp.
PROBLEMS = {
    9: (hs9(), [[4, -3]], [0], [0, 0], 0, -0.5, None),
    28: (sum_of_powers(([1, 1, 0], 0, 2), ([0, 1, 1], 0, 2)), [[1, 2, 3]], [1], [-4, 1, 1], 13, 0, [0.5, -0.5, 0.5]),
    48: (
        sum_of_powers((E1, 1, 2), (E2 - E3, 0, 2), (E4 - E5, 0, 2)),
        *([[1, 1, 1, 1, 1], [0, 0, 1, -2, -2]], [5, -3], [3, 5, -3, 2, -2], 84, 0, np.ones(5)),
    ),
    49: (
        sum_of_powers((E1 - E2, 0, 2), (E3, 1, 2), (E4, 1, 4), (E5, 1, 6)),
        *([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]], [7, 6], [10, 7, 2, -3, 0.8], 266.000064, 0, None),
    ),
    50: (
        sum_of_powers((E1 - E2, 0, 2), (E2 - E3, 0, 2), (E3 - E4, 0, 4), (E4 - E5, 0, 2)),
        *([[1, 2, 3, 0, 0], [0, 1, 2, 3, 0], [0, 0, 1, 2, 3]], [6, 6, 6], [35, -31, 11, 5, -5], 7516, 0, np.ones(5)),
    ),
    51: (sum_of_powers((E1 - E2, 0, 2), *HS51_TAIL), HS51_ROWS, [4, 0, 0], [2.5, 0.5, 2, -1, 0.5], 8.5, 0, np.ones(5)),
    52: (
        sum_of_powers((4 * E1 - E2, 0, 2), *HS51_TAIL),
        *(HS51_ROWS, [0, 0, 0], [2] * 5, 42, 1859 / 349, np.array([-33, 11, 180, -158, 11]) / 349),
    ),
}


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("number", PROBLEMS)
def test_reaches_the_known_optimum(number, repeats):
    objective, A, b, start, f_start, f_best, x_best = PROBLEMS[number]
    assert objective["fun"](np.array(start, dtype=float)) == pytest.approx(f_start)
    result = minimize(x0=start, A=A * repeats, b=b * repeats, **objective)
    assert isinstance(result, OptimizeResult)
    assert result.success, result.message
    assert result.consistent and result.rank == len(b)
    assert result.fun == pytest.approx(f_best, abs=1e-8)
    stationary = objective["jac"](result.x) + result.multipliers @ np.array(A * repeats)
    assert np.abs(stationary).max() < 1e-5
    if x_best is not None:
        np.testing.assert_allclose(result.x, x_best, atol=1e-5)


@pytest.mark.parametrize("rows", ["independent", "repeated", "inconsistent"])
@pytest.mark.parametrize("seed", range(20))
def test_iterates_stay_feasible_and_never_rise(seed, rows):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 9)
    A = rng.normal(size=(rng.integers(1, n), n))
    b = rng.normal(size=len(A))
    if rows != "independent":
        mix = rng.normal(size=(n, len(A)))
        A, b = np.vstack([A, mix @ A]), np.r_[b, mix @ b + (rows == "inconsistent") * rng.normal(size=n)]
    wells = {  # not convex: a double well on each axis
        "fun": lambda x: np.sum((x**2 - 1) ** 2),
        "jac": lambda x: 4 * x * (x**2 - 1),
        "hess": lambda x: np.diag(12 * x**2 - 4),
    }
    iterates = []
    result = minimize(x0=3 * rng.normal(size=n), A=A, b=b, callback=iterates.append, **wells)

    assert result.success and len(iterates) > 1
    nearest_b = A @ np.linalg.lstsq(A, b, rcond=None)[0]
    assert max(np.abs(A @ x - nearest_b).max() for x in iterates) < 1e-9
    assert all(wells["fun"](later) <= wells["fun"](earlier) for earlier, later in pairwise(iterates))
    assert result.consistent == ("inconsistent" not in result.message) == (rows != "inconsistent")
    assert result.constraint_residual == pytest.approx(np.linalg.norm(b - nearest_b), abs=1e-9)


BOWL = sum_of_powers(([1, 0], 3, 2), ([0, 1], 0, 2))
SLOPE = {"fun": lambda x: x[0], "jac": lambda x: [1, 0], "hess": lambda x: np.zeros((2, 2))}


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (SLOPE, "unbounded"),
        ({**BOWL, "fun": lambda x: np.nan}, "not finite"),
        ({**BOWL, "jac": lambda x: [np.nan, 0]}, "not finite"),
        ({**BOWL, "hess": lambda x: np.full((2, 2), np.nan)}, "not finite"),
        ({**BOWL, "jac": lambda x: -BOWL["jac"](x)}, "derivatives"),
        ({**BOWL, "maxiter": 1}, "iteration limit"),
    ],
)
def test_failure_gives_a_reason_and_a_finite_point(objective, reason):
    result = minimize(x0=[0, 0], A=[[0, 1]], b=[1], **objective)
    assert not result.success
    assert reason in result.message
    assert np.isfinite(result.x).all() and not np.isnan(result.fun)


def test_no_constraints_and_no_freedom():
    np.testing.assert_allclose(minimize(x0=[0, 5], A=[], b=[], **BOWL).x, [3, 0], atol=1e-6)
    np.testing.assert_allclose(minimize(x0=[0, 5], A=np.eye(2), b=[1, 2], **BOWL).x, [1, 2])


@pytest.mark.parametrize(("A", "b"), [([[1, 2, 3]], [1]), ([[1, 2]], [1, 2]), ([[1, np.nan]], [1])])
def test_malformed_constraints_are_refused(A, b):
    with pytest.raises(ValueError, match="must be"):
        minimize(x0=[0, 0], A=A, b=b, **BOWL)


def test_first_step_is_the_published_one():
    objective, A, b, start, *_ = PROBLEMS[28]
    A, x, dt = np.array(A, dtype=float), np.array(start, dtype=float), 0.1
    P = np.eye(3) - A.T @ A / 14
    d = np.linalg.solve(np.eye(3) / dt + objective["hess"](x), -P @ objective["jac"](x))
    np.testing.assert_allclose(minimize(x0=x, A=A, b=b, dt=dt, maxiter=1, **objective).x, x + P @ d)
