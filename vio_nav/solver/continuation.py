"""The semi-implicit continuation method with trust-region time steps (Luo, Lv and Sun; see docs/method.md)."""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vio_nav.solver.constraints import EPSILON, Constraints, factor
from vio_nav.solver.steps import LineModel, SpaceModel

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

ACCEPT_ABOVE = 1e-6  # rho
GROW_WITHIN, SHRINK_BEYOND = 0.25, 0.75  # |1 - rho|
SHORTEST_STEP, LONGEST_STEP = 1e-100, 1e100
FIRST_STEP_GAIN = 10.0  # the first dt, in units of 1 / |G|


class Status(IntEnum):
    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2
    STALLED = 3


MESSAGES = {
    Status.CONVERGED: "The projected gradient is within tolerance.",
    Status.ITERATION_LIMIT: "The iteration limit was reached; the objective may be unbounded or very flat.",
    Status.NOT_FINITE: "The objective or one of its derivatives is not finite.",
    Status.STALLED: "No time step lowers the objective; check that jac and hess are its derivatives.",
}


class Reached(NamedTuple):
    x: np.ndarray
    fun: float
    gradient: np.ndarray
    nit: int
    status: Status


def minimize(
    fun: Callable[[np.ndarray], float],
    x0: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    *,
    jac: Callable[[np.ndarray], ArrayLike],
    hess: Callable[[np.ndarray], ArrayLike],
    tol: float = 1e-8,
    maxiter: int = 2000,
    dt: float | None = None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> "OptimizeResult":
    """Minimise fun(x) subject to A x = b, by following the flow dx/dt = -P jac(x).

    Parameters
    ----------
    x0 : (n,) the start. It is moved to the nearest feasible point.
    A, b : (m, n) and (m,). Where rows contradict each other, b is replaced by the nearest right-hand side
        that has a solution.
    jac, hess : the gradient (n,) and the Hessian (n, n) of `fun`.
    tol : stop once the norm of the projected gradient is this small, or too small for `fun` to resolve.
    maxiter : the most time steps to try, rejected ones included.
    dt : the first time step. By default it follows from the size of the Hessian.
    callback : called with the feasible start and with each accepted iterate.

    Returns
    -------
    `x`, `fun`, `nit`, `success`, `status` and `message`; `multipliers` (m,); `rank` of A; `consistent`, and
    `constraint_residual`, the least |A x - b| that can be reached. `x` is always finite.

    Raises
    ------
    ValueError
        If the shapes disagree, or x0, A or b is not finite.
    """
    from scipy.optimize import OptimizeResult  # slow to import, and the estimator does without it

    x, A, b = _checked(x0, A, b)
    if dt is not None and not dt > 0:
        raise ValueError(f"dt must be positive, not {dt}")
    constraints = factor(A, b)
    x, f, g, nit, status = follow(fun, jac, hess, x, b - A.dot(x), constraints, tol, maxiter, dt, callback)
    message = MESSAGES[status]
    if not constraints.consistent:
        message += f" The constraints are inconsistent by {constraints.residual:.3g}: the nearest consistent were used."
    usable = status != Status.NOT_FINITE
    return OptimizeResult(
        x=x,
        fun=math.inf if math.isnan(f) else f,
        nit=nit,
        success=status == Status.CONVERGED,
        status=int(status),
        message=message,
        multipliers=constraints.multipliers(g) if usable else np.zeros(len(b)),
        rank=len(constraints.singular),
        consistent=constraints.consistent,
        constraint_residual=constraints.residual,
    )


def follow(
    fun: Callable[[np.ndarray], float],
    jac: Callable[[np.ndarray], ArrayLike],
    hess: Callable[[np.ndarray], ArrayLike],
    x: np.ndarray,
    miss: np.ndarray,
    constraints: Constraints,
    tol: float,
    maxiter: int,
    dt: float | None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> Reached:
    """Follow the flow to a minimum, as `minimize` does without its checks and its report. `miss` is b - A x."""
    Z = constraints.null
    x = constraints.nearest_feasible(x, miss)
    f, nit = float(fun(x)), 0
    while True:
        if callback:
            callback(x.copy())
        g = np.asarray(jac(x), float)
        r = Z.dot(g)
        slope = math.hypot(*r.tolist())  # |P g|
        if not math.isfinite(f + slope):
            status = Status.NOT_FINITE
            break
        if slope <= tol:
            status = Status.CONVERGED
            break
        model = (LineModel if len(Z) == 1 else SpaceModel)(Z, r, np.asarray(hess(x), float))
        stopped, x, f, dt, tries = _advance(fun, x, f, slope, model, dt, maxiter - nit)
        nit += tries
        if stopped is not None:
            status = stopped
            break
    return Reached(x, f, g, nit, status)


def _advance(
    fun: Callable[[np.ndarray], float],
    x: np.ndarray,
    f: float,
    slope: float,
    model: LineModel | SpaceModel,
    dt: float | None,
    allowed: int,
) -> tuple[Status | None, np.ndarray, float, float | None, int]:
    """Try time steps from x until one is accepted. Returns (why to stop, x, f, next dt, steps tried)."""
    curvature = model.curvature
    if not math.isfinite(curvature):
        return Status.NOT_FINITE, x, f, dt, 0
    if dt is None:
        dt = FIRST_STEP_GAIN / curvature if curvature else 1.0
    for tries in range(1, allowed + 1):
        rho, trial, f_trial = -1.0, x, f
        if proposal := model.step(dt):
            step, predicted = proposal
            trial = x - step
            f_trial = float(fun(trial))
            if predicted > 0 and math.isfinite(f_trial):
                rho = (f - f_trial) / predicted
            if rho <= ACCEPT_ABOVE and slope * slope <= 1e3 * EPSILON * abs(f) * curvature:
                return Status.CONVERGED, x, f, dt, tries  # what is left to gain is below the rounding of f
        if abs(1 - rho) <= GROW_WITHIN:
            dt = min(2 * dt, LONGEST_STEP)
        elif abs(1 - rho) >= SHRINK_BEYOND:
            dt /= 2
        if rho > ACCEPT_ABOVE:
            return None, trial, f_trial, dt, tries
        if dt < SHORTEST_STEP:
            return Status.STALLED, x, f, dt, tries
    return Status.ITERATION_LIMIT, x, f, dt, max(allowed, 0)


def _checked(x0: ArrayLike, A: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, matrix, rhs = np.asarray(x0, float), np.asarray(A, float), np.asarray(b, float)
    if matrix.ndim != 2:
        matrix = matrix.reshape(0, x.size) if matrix.size == 0 else np.atleast_2d(matrix)
    if rhs.ndim == 0:
        rhs = rhs[None]
    if x.ndim != 1 or rhs.ndim != 1 or matrix.shape != (len(rhs), len(x)):
        raise ValueError(f"x0, A and b must be (n,), (m, n) and (m,), not {x.shape}, {matrix.shape} and {rhs.shape}")
    if not math.isfinite(sum(x.tolist() + matrix.ravel().tolist() + rhs.tolist())):
        raise ValueError("x0, A and b must be finite")
    return x, matrix, rhs
