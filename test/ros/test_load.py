import numpy as np

from vio_nav.messages.frame_rate import RateLimit
from vio_nav.ros.load import Load


def rates(load, start, seconds, work_s, every_s=1 / 30):
    """The limit at each frame, with a processor that takes `work_s` for a decoded one."""
    limit, free_at, found = RateLimit(), start, []
    for t in np.arange(start, start + seconds, every_s).tolist():
        is_behind = free_at - t > 0.06
        if is_behind:
            load.add_backlog(t)
        is_decoded = not is_behind and limit.takes(t, load.rate_hz)
        started = max(t, free_at)
        free_at = started + (work_s if is_decoded else 0.001)
        load.add(started, free_at, is_decoded)
        found.append(load.rate_hz)
    return np.array(found)


def test_the_rate_falls_to_what_the_processor_bears_and_comes_back():
    load = Load(0.0)
    assert not rates(load, 0, 10, 0.015).any()
    slow = rates(load, 10, 60, 0.08)
    assert slow[30:].all() and slow[150:].min() > 4 and slow[150:].max() < 0.8 / 0.08
    assert rates(load, 70, 60, 0.01)[-1] == 0


def test_one_stall_and_slow_photos_lower_nothing():
    load = Load(0.0)
    rates(load, 0, 5, 0.01)
    load.add(5.0, 5.5, True)
    for _ in range(10):
        load.add_backlog(5.5)
    assert not rates(load, 5.5, 5, 0.01).any() and not rates(load, 11, 60, 1.5, every_s=3).any()


def test_a_quota_is_tried_ever_more_seldom():
    """Up to 12 images a second seem to cost nothing, and more queue up."""
    load, limit, overruns = Load(0.0), RateLimit(), []
    for t in np.arange(0, 600, 1 / 30).tolist():
        load.add(t, t + 0.002, limit.takes(t, load.rate_hz))
        if not 0 < load.rate_hz <= 12:
            load.add_backlog(t)
            overruns.append(t)
    assert sum(t > 5 for t in overruns) < 0.005 * 600 * 30 and load.rate_hz > 6
