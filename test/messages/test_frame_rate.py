import numpy as np
import pytest
from commands import run
from small_flight import FRAMES

from vio_nav.messages import images
from vio_nav.messages.frame_rate import Gaps, RateLimit


@pytest.mark.parametrize(("limit_hz", "taken"), [(0, 1000), (10, 1000), (3.4, 340), (5, 500)])
def test_jittered_stamps_get_the_rate_that_was_asked_for(limit_hz, taken):
    stamps, limit = np.arange(1000) / 10 + np.random.default_rng(1).uniform(-0.015, 0.015, 1000), RateLimit()
    for _ in range(2):  # a bag that loops
        assert sum(limit.takes(t, limit_hz) for t in stamps) == pytest.approx(taken, abs=2)


def test_frames_beyond_the_rate_have_a_row_and_are_not_decoded(small, clean, tmp_path, monkeypatch):
    decoded, decode = [], images.decode
    monkeypatch.setattr(images, "decode", lambda *arguments: decoded.append(1) or decode(*arguments))
    result = run(small / "bag", tmp_path / "out", settings={"camera.max_rate_hz": 3.4})
    assert len(decoded) == pytest.approx(0.34 * FRAMES, abs=5) and len(result.poses) == FRAMES
    assert result.distance_from(clean) < 1 and result.summary["states"]["tracking"] > 0.9 * FRAMES


def test_lost_images_are_told_from_the_stamps_of_a_steady_camera_only():
    def missed(stamps):
        gaps = Gaps()
        return sum(gaps.missed_before(t) for t in stamps)

    rng = np.random.default_rng(0)
    steady = np.arange(100) / 30 + rng.normal(0, 0.001, 100)
    assert missed(np.delete(steady, [40, 60, 61, 62])) == 4
    assert missed(steady.repeat(2)) == missed([*steady, *steady]) == missed(rng.uniform(1, 3, 100).cumsum()) == 0
