"""Stamps that jitter, and brightness that varies, on a view that slides steadily over a texture."""

import cv2
import numpy as np
import pytest

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Attitude, Frame
from vio_nav.synchronisation.alignment import Aligner
from vio_nav.synchronisation.frozen_camera import FrozenCamera

TEXTURE = cv2.normalize(
    cv2.GaussianBlur(np.random.default_rng(0).normal(size=(300, 1500)), (0, 0), 3), None, 0, 255, cv2.NORM_MINMAX
).astype(np.uint8)
COUNT = 150


def view(t, speed_px=60.0):
    shift = np.array([[1, 0, -speed_px * t], [0, 1, -0.3 * speed_px * (1 + np.sin(t))]])
    return cv2.warpAffine(TEXTURE, shift, (256, 192))


def steps_of(stamps, images):
    notices = Notices()
    aligner, steps = Aligner(notices, needs_all=False), []
    for stamp, image in zip(stamps.tolist(), images, strict=True):
        aligner.add(Attitude(stamp, (0.0, 0.0, 0.0, 1.0)))
        aligner.add(Frame(round(stamp * 1e9), image, None))
        steps.append(aligner.pop(0.0, flush=True))
    assert [motion.t for motion, _ in steps] == pytest.approx(stamps)
    return steps, notices


def offsets_of(exposures, stamps, decodes_every=1):
    steps, notices = steps_of(stamps, [None if k % decodes_every else view(t) for k, t in enumerate(exposures)])
    return np.array([shot.offset_s for _, shot in steps]), set(notices.by_kind)


@pytest.mark.parametrize(
    ("rate_hz", "delays", "dropped", "decodes_every"),
    [
        (10, lambda rng, n: rng.uniform(0, 0.085, n), 0.0, 1),
        (10, lambda rng, n: rng.uniform(0, 0.085, n), 0.05, 1),
        (14.7, lambda rng, n: rng.uniform(0, 0.04, n), 0.15, 1),
        (20, lambda rng, n: rng.exponential(0.015, n), 0.0, 2),
        (30, lambda rng, n: rng.uniform(0, 0.06, n), 0.0, 1),
    ],
    ids=["uniform", "some dropped", "many dropped", "long tail, half decoded", "longer than the period"],
)
def test_exposure_times_follow_from_the_cadence(rate_hz, delays, dropped, decodes_every):
    rng = np.random.default_rng(1)
    exposures = (np.arange(COUNT) / rate_hz)[rng.random(COUNT) >= dropped]
    stamps = np.maximum.accumulate(exposures + delays(rng, len(exposures))) + 1e-5 * np.arange(len(exposures))
    offsets, kinds = offsets_of(exposures, stamps, decodes_every)
    late = (stamps - exposures)[COUNT // 3 :]
    assert np.abs(late + offsets[COUNT // 3 :]).mean() < 0.2 * late.mean() and kinds == {"stamp_jitter"}


@pytest.mark.parametrize(
    "exposures",
    [
        lambda rng: np.flatnonzero(rng.random(COUNT) > 0.2) / 10,
        lambda rng: np.cumsum(rng.uniform(0.05, 0.15, COUNT)),
        lambda rng: np.arange(COUNT) / 10 + rng.uniform(0, 0.06, COUNT),
        lambda rng: np.floor(np.arange(COUNT) * 30 / 13) / 30,
        lambda rng: np.cumsum(np.where(np.arange(COUNT) < 70, 0.05, 0.08)),
    ],
    ids=["dropped frames", "uneven intervals", "an uneven trigger", "thinned video", "a change of rate"],
)
def test_true_stamps_are_left_alone(exposures):
    times = exposures(np.random.default_rng(1))
    offsets, kinds = offsets_of(times, times)
    assert not offsets.any() and not kinds


def blinded(images):
    (steps, notices), count = steps_of(np.arange(len(images)) / 10, images), 0
    frozen = FrozenCamera(notices)
    for motion, shot in steps:
        count += frozen.blinded(motion, shot) is not shot
    return count, set(notices.by_kind)


def exposed(image, gain, rng):
    return np.clip(gain * (image + rng.normal(0, 1.5, image.shape)), 0, 255).astype(np.uint8)


@pytest.mark.parametrize("gains", [(1.45, 0.55), (2.5, 1.0, 0.3), (1.0, 0.05)], ids=str)
@pytest.mark.parametrize("speed_px", [0, 2, 60])
def test_exposure_that_hunts_is_no_frozen_camera(gains, speed_px):
    rng = np.random.default_rng(0)
    assert blinded([exposed(view(k / 10, speed_px), gains[k % len(gains)], rng) for k in range(40)]) == (0, set())


def test_stale_buffers_are_found_under_a_gain_that_varies():
    rng = np.random.default_rng(0)
    count, kinds = blinded([exposed(view(k % 3 / 10), rng.uniform(0.6, 1.1), rng) for k in range(40)])
    assert count == 37 and kinds == {"frozen_camera"}
