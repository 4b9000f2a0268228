import numpy as np
from scipy.linalg import expm

from vio_nav.estimation.gaussian import Gaussian


def test_rounding_does_not_gather_in_the_covariance_over_hours():
    """A gyro's bias tilts, a tilt accelerates, and so on to the position, which alone is measured."""
    dt, n = 0.25, 4
    F, noise = expm(np.diag([1.0, 9.8, 1.0], 1) * dt), np.diag([1e-4, 1e-3, 1e-7, 1e-11]) * dt
    gaussian = Gaussian(np.zeros(n), np.eye(n))
    variances = []
    for _ in range(round(3 * 3600 / dt)):
        gaussian.propagate(np.arange(n), F, np.zeros(n), noise)
        gaussian.measure_all(np.eye(n)[:1], np.zeros(1), np.ones(1))
        variances.append(gaussian.covariance[0, 0])
    assert np.allclose(gaussian.covariance, gaussian.covariance.T, rtol=1e-12, atol=0)
    assert np.allclose(variances[len(variances) // 10 :], variances[-1], rtol=1e-6, atol=0)
