"""One linearised implicit Euler step of the projected gradient flow.

Z holds the null space's orthonormal rows, r = Z g is the gradient in it, and G is the Hessian. `step(dt)` gives what
to subtract from x and the decrease that the quadratic model predicts, or None where dt is too long for the curvature.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf


class SpaceModel:
    def __init__(self, Z: np.ndarray, r: np.ndarray, G: np.ndarray) -> None:
        self._P, self._Pg, self._G = Z.T.dot(Z), r.dot(Z), G
        self._PGP = self._P.dot(G).dot(self._P)
        self.curvature = math.sqrt(np.vdot(G, G))

    def step(self, dt: float) -> tuple[np.ndarray, float] | None:
        """Solve (I/dt + G) d = P g, where I/dt + G and I/dt + G - P G P are positive definite.

        Curvature across the constraints can fail that test for every long dt, and then the method crawls: tens of
        thousands of steps on a flat optimum. So the step is then taken for f(P x), which is the same function on
        the feasible set and has the Hessian P G P.
        """
        shift = np.eye(len(self._Pg)) / dt
        for G in (self._PGP,) if dpotrf(shift + self._G - self._PGP)[1] else (self._G, self._PGP):
            _, d, indefinite = dposv(shift + G, self._Pg)
            if not indefinite:
                step = self._P.dot(d)
                return step, self._Pg.dot(step) - 0.5 * step.dot(self._G.dot(step))
        return None


class LineModel:
    """The step for f(P x) where the constraints leave one direction free, as in the three-frame problem."""

    def __init__(self, Z: np.ndarray, r: np.ndarray, G: np.ndarray) -> None:
        self._z = z = Z[0]
        self._slope, self._bend = r.item(), float(G.dot(z).dot(z))
        self.curvature = abs(self._bend)

    def step(self, dt: float) -> tuple[np.ndarray, float] | None:
        stiffness = 1 / dt + self._bend
        if stiffness <= 0:
            return None
        length = self._slope / stiffness
        return length * self._z, length * (self._slope - 0.5 * length * self._bend)
