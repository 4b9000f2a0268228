"""Input that holds no information, or nonsense, gives finite estimates or an InputError, and never costs much."""

from contextlib import suppress
from functools import cache

import cv2
import numpy as np
import pytest
from damage import capped
from flying import FIELD, flight_of, samples_of
from hypothesis import given, settings
from hypothesis import strategies as st

from vio_nav import api
from vio_nav.core.samples import Frame, State
from vio_nav.core.settings import METHODS, Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.tracker import Tracker

SCENARIO = FIELD | {"legs": [[5, 9, 0, 0]], "camera.width_px": 192, "camera.height_px": 144, "imu.rate_hz": 25}
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@cache
def clean():
    return samples_of(flight_of(SCENARIO))


def frames():
    return [sample for sample in clean() if isinstance(sample, Frame)]


def only(image, *where):
    kept = np.full_like(image, 128)
    kept[where] = image[where]
    return kept


IMAGES = {
    "as it is": lambda image, n: image,
    "flat": lambda image, n: np.full_like(image, 37 * n % 256),
    "still": lambda image, n: frames()[0].image,
    "still, with noise": lambda image, n: frames()[0].image ^ (image & 1),
    "repeated": lambda image, n: frames()[n % 3].image,
    "collinear": lambda image, n: only(np.roll(frames()[0].image, 3 * n, axis=1), np.s_[70:73]),
    "one spot": lambda image, n: only(image, np.s_[60:80], np.s_[90:110]),
    "stripes": lambda image, n: np.tile(image[n], (len(image), 1)),
    "chequered": lambda image, n: np.uint8(((np.indices(image.shape) + n) // 8).sum(axis=0) % 2 * 255),
    "saturated": lambda image, n: cv2.convertScaleAbs(image, alpha=20, beta=-20 * float(image.min())),
    "noise": lambda image, n: np.random.default_rng(n).integers(0, 256, image.shape, np.uint8),
    "mirrored": lambda image, n: image[:, :: (-1) ** n].copy(),
    "tiny": lambda image, n: image[: 1 + n, : 2 + n].copy(),
}
NUMBERS = {
    "as it is": lambda value, n: value,
    "zero": lambda value, n: value * 0,
    "constant": lambda value, n: value * 0 + 1,
    "NaN": lambda value, n: value * np.nan,
    "infinite": lambda value, n: value + np.inf,
    "saturated": lambda value, n: np.sign(value) * 160,
    "huge": lambda value, n: value * 10.0 ** (n % 7),
    "minute": lambda value, n: value * 1e-300,
    "alternating": lambda value, n: value * (-1) ** n,
}
FIELDS = ["quat_xyzw", "rate", "force", "vector", "metres", "place", "variance", "t"]


def with_image(frame, kind, number):
    image = IMAGES[kind](frame.image, number)
    camera = frame.camera if image.shape == frame.image.shape else frame.camera.resized(*image.shape[::-1])
    return Frame(frame.stamp_ns, image, camera)


def with_numbers(sample, field, kind, number):
    if field not in sample._fields:
        return sample
    given = getattr(sample, field)
    if given is None:
        given = 0.01 if isinstance(sample, api.Velocity) else (0.01,) * 3
    value = NUMBERS[kind](np.array(given), number).tolist()
    return sample._replace(**{field: api.Place(*value) if field == "place" else value})


@SEEDED
@given(st.lists(st.sampled_from(sorted(IMAGES)), min_size=1, max_size=3), st.sampled_from([1, 1, 20]), st.booleans())
def test_the_tracker(kinds, slowed, looks_sideways):
    tracker = Tracker(0.8, Stopwatch(), FixedParts())
    R_wc = np.eye(3)[[1, 2, 0]] if looks_sideways else np.diag([1.0, -1, -1])
    with capped():
        for n, frame in enumerate(frames()[:7]):
            kind = kinds[n * len(kinds) // 7]
            tracks = tracker.track(with_image(frame._replace(stamp_ns=n * slowed * 10**8), kind, n), R_wc)
            assert np.isfinite([tracks.before, tracks.now]).all() and len(tracks.ids) == len(tracks.now)
            assert not (tracks.linked and kind == "flat")


@pytest.mark.slow
@SEEDED
@given(
    st.sampled_from(["fused", "fused", *METHODS]),
    st.sampled_from(sorted(IMAGES)) | st.just("as it is"),
    st.dictionaries(st.sampled_from(FIELDS), st.sampled_from(sorted(NUMBERS)), max_size=3),
    st.sampled_from([0.0, 0.3, 0.6]),
)
def test_the_estimator(method, images, numbers, from_share):
    estimator, estimates, shown = api.Estimator(Settings(method=method)), [], 0
    with capped():
        for n, sample in enumerate(clean()):
            shown += isinstance(sample, Frame)
            if n >= from_share * len(clean()):
                sample = with_image(sample, images, shown - 1) if isinstance(sample, Frame) else sample
                for field, kind in numbers.items():
                    sample = with_numbers(sample, field, kind, n)
            with suppress(api.InputError):
                estimator.add(sample)
            estimates += estimator.estimates(flush=n == len(clean()) - 1)
    assert estimates or (numbers and not from_share)
    for estimate in estimates:
        assert np.isfinite([estimate.position, estimate.velocity, *estimate.R_wb, *estimate.position_covariance]).all()
        assert estimate.position_covariance.diagonal().min() >= 0
    if images in ("flat", "noise") and not from_share:
        assert State.TRACKING not in {estimate.state for estimate in estimates}
