"""Times the continuation solver beside SciPy's, on the same three-frame problems from the same starts."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.paper.three_frames import Problem
from vio_nav.estimation.paper.uncorrected import KeyframeChain
from vio_nav.estimation.raw_tracking import tracked_frames
from vio_nav.recording.flight import Flight

PROBLEMS, REPEATS = 300, 10
SAME_OPTIMUM_M = 1e-3


def problems_of(flight: Flight) -> Iterator[Problem]:
    """Collect a flight's three-frame problems, as the published method poses them."""
    chain = KeyframeChain()
    for frame in tracked_frames(flight.samples(), flight.settings):
        seen = chain.sighting(frame.tracks, frame.camera)
        if seen and len(seen.bearings) == 3 and len((problem := three_frames.build(seen)).A):
            yield problem
        if frame.tracks.is_keyframe:
            chain.add_keyframe(frame.tracks, frame.camera, frame.camera.position)


def _slsqp(p: Problem) -> np.ndarray:
    constraint = {"type": "eq", "fun": lambda x: p.A.dot(x) - p.b, "jac": lambda x: p.A}
    return optimize.minimize(p.fun, p.start, jac=p.jac, method="SLSQP", constraints=constraint, tol=1e-10).x


def _trust_constr(p: Problem) -> np.ndarray:
    constraint = optimize.LinearConstraint(p.A, p.b, p.b)
    return optimize.minimize(
        p.fun,
        p.start,
        jac=p.jac,
        hess=p.hess,
        method="trust-constr",
        constraints=constraint,
        tol=three_frames.TOLERANCE,
    ).x


SOLVERS: dict[str, Callable[[Problem], np.ndarray]] = {
    "continuation": lambda problem: problem.solve().x,
    "SLSQP": _slsqp,
    "trust-constr": _trust_constr,
}


def measure_solver(flight: Flight) -> Iterator[str]:
    problems = list(itertools.islice(problems_of(flight), PROBLEMS))
    if not problems:
        yield "The bag gives no three-frame problem to time."
        return
    seconds, solutions = dict.fromkeys(SOLVERS, np.inf), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # trust-constr's, about a start that is already optimal
        for _, (name, solver) in itertools.product(range(REPEATS), SOLVERS.items()):
            started = time.process_time()
            solutions[name] = list(map(solver, problems))
            seconds[name] = min(seconds[name], (time.process_time() - started) / len(problems))
    yield f"CPU time for a solve, over {len(problems)} three-frame problems, the best of {REPEATS} rounds:"
    for name in SOLVERS:
        apart = np.linalg.norm(np.subtract(solutions[name], solutions["continuation"]), axis=1)
        apart *= [problem.unit_m for problem in problems]
        yield f"  {name:14}{1e6 * seconds[name]:8.0f} us, {np.mean(apart < SAME_OPTIMUM_M):.0%} within 1 mm of ours"
    ours = seconds.pop("continuation")
    yield f"Faster than the quicker of SciPy's by: {min(seconds.values()) / ours:.1f}"
