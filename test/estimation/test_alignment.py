import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Attitude, Frame, Height, Velocity
from vio_nav.synchronisation.alignment import LONGEST_WAIT_S, Aligner
from vio_nav.synchronisation.history import MOST_SAMPLES, Series

TURN_RATE, CLIMB = 0.4, 1.5


def inertial(t):
    """A steady turn, acceleration and climb, for which interpolation is exact."""
    quaternion = tuple(Rotation.from_euler("z", TURN_RATE * t).as_quat())
    return [Attitude(t, quaternion), Velocity(t, (2 * t, 3.0, CLIMB)), Height(t, CLIMB * t)]


def frame(t):
    return Frame(round(t * 1e9), None, None)


def steps_of(samples):
    aligner, steps = Aligner(Notices()), []
    for sample in samples:
        assert not aligner.add(sample)
        while step := aligner.pop(0.0):
            steps.append(step)
    return steps


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    seed=st.integers(0, 1000),
    rate_hz=st.floats(10, 100),
    delays=st.tuples(*[st.floats(0, 0.25)] * 3, st.floats(0, 0.65)),
    repeated=st.floats(0, 0.5),
)
def test_frames_get_the_exact_motion_in_any_order_of_arrival(seed, rate_hz, delays, repeated):
    rng = np.random.default_rng(seed)
    stamps = (1 + np.cumsum(rng.uniform(0.02, 0.2, 10))).round(6)
    arrivals = [(t + delays[i], s) for t in np.arange(0, 4, 1 / rate_hz) for i, s in enumerate(inertial(t))]
    arrivals += [(t + delays[3], frame(t)) for t in stamps]
    arrivals += [(when + 0.001, sample) for when, sample in arrivals if rng.random() < repeated]
    motions = [motion for motion, _ in steps_of(sample for _, sample in sorted(arrivals, key=lambda pair: pair[0]))]

    assert [motion.t for motion in motions] == pytest.approx(stamps)
    travel = np.cumsum([motion.travel for motion in motions], axis=0)
    true = np.column_stack([stamps**2, 3 * stamps, CLIMB * stamps])
    np.testing.assert_allclose(travel, true - true[0], atol=1e-9)
    for motion in motions:
        assert Rotation.from_matrix(motion.R_wb).as_rotvec() == pytest.approx([0, 0, TURN_RATE * motion.t], abs=1e-6)
        assert motion.height == pytest.approx(CLIMB * motion.t)
        assert not motion.stale


def test_a_frame_waits_for_a_silent_input_for_a_bounded_time():
    samples = [*inertial(0.0), frame(1.0)]
    later = [sample for t in np.arange(0.05, 3, 0.05) for sample in inertial(t)[:2]]  # no height
    assert not steps_of(samples + [sample for sample in later if sample.t < 1 + LONGEST_WAIT_S])
    ((motion, _),) = steps_of(samples + later)
    assert motion.stale == ("height",)


def test_buffered_samples_are_bounded():
    series = Series()
    for i in range(3 * MOST_SAMPLES):
        series.add(Height(i * 1e-6, 0.0))
    assert MOST_SAMPLES / 2 < len(series.samples) <= MOST_SAMPLES and series.newest == i * 1e-6
