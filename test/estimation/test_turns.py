"""The integral of a source's rotation, which the checks of the set-up compare."""

import numpy as np
import pytest

from vio_nav.diagnosis.turns import MEMORY_S, Angles


def test_the_mean_rate_is_of_what_is_remembered_and_zero_while_that_is_too_little():
    angles, t = Angles(), np.arange(11) / 10
    assert angles.mean_rate == 0
    angles.extend(t[:-1], t[1:], np.tile([0.03, 0.04, 0], (10, 1)), 1.0)
    assert angles.mean_rate == pytest.approx(0.5)
    angles.extend(t[:1] + 2 * MEMORY_S, t[1:2] + 2 * MEMORY_S, np.ones((1, 3)), 1.0)
    assert angles.mean_rate == 0
