import numpy as np


def differences(function, x, h=1e-6):
    """The Jacobian, with the derivative's index first."""
    return np.array([(function(x + step) - function(x - step)) / (2 * h) for step in h * np.eye(len(x))])
