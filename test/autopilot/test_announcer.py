import numpy as np

from vio_nav.autopilot.announcer import CRITICAL, Announcer
from vio_nav.core.errors import Notices


def told(reason=lambda t: "", sigma=lambda t: 1.0, warnings=lambda t: {}, seconds=120):
    """The texts by time. `warnings` gives remedies by kind."""
    notices, found = Notices(), {}
    announcer = Announcer(notices, 0.0)
    for t in (np.arange(10 * seconds) / 10).tolist():
        for kind, remedy in warnings(t).items():
            notices.add(
                kind, f"The {kind} went wrong by 5°, in a way that takes more than fifty letters to say.", remedy
            )
        if message := announcer.message(t, reason(t), sigma(t)):
            assert len(message.text.encode("ascii")) <= 50
            found[t] = message
    return found


def test_the_start_and_each_stop_are_told_and_a_stop_that_lasts_is_repeated_ever_more_rarely():
    found = told(lambda t: "starting" if t < 3 else "blind: no usable vision" if t > 10 else "")
    stopped = "VIO feed stopped: blind: no usable vision"
    assert [message.text for message in found.values()] == ["VIO feed running", stopped, stopped, stopped]
    assert list(np.round(list(found))) == [3, 10, 40, 100] and list(found.values())[1].severity == CRITICAL


def test_a_feed_that_never_starts_says_why():
    assert told(lambda t: "nothing listens")[20.0].text == "VIO feed waits: nothing listens"


def test_a_pause_that_no_autopilot_notices_is_not_told():
    assert len(told(lambda t: "late" * (t % 5 > 4.75))) == 1


def test_sigma_is_told_from_where_ardupilot_stops_reading_it():
    texts = [message.text for message in told(sigma=lambda t: t / 2).values()]
    assert texts[1:] == [f"VIO position uncertain: sigma {sigma} m" for sigma in (10, 20, 40)]


def test_a_warning_is_told_once_and_a_note_never():
    found = told(
        warnings=lambda t: {"moving_scene": "Leave.", "note": "", "skipped:image": "Look."} if 5 <= t < 20 else {}
    )
    assert [message.text for message in found.values()][1:] == ["VIO moving scene below, such as water"]


def test_nothing_floods_the_radio_or_delays_a_stop():
    found = told(lambda t: "blind" * (t > 100), warnings=lambda t: {f"kind{int(t * 10)}": "Act."})
    assert len(found) <= 4 + 120 / 5 and min(t for t, message in found.items() if message.severity == CRITICAL) < 100.5
    flapping = told(lambda t: "blind" * (t % 2 > 1))
    assert len(flapping) <= 4 + 120 / 5
