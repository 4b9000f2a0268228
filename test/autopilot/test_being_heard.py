"""The feed runs only while the autopilot answers, and MAVLink 2 signing lets it answer."""

import hashlib
import time
from contextlib import closing, contextmanager

import live
import pytest
from mavlink_peer import MavlinkPeer, free_port
from pymavlink.dialects.v20 import common as mavlink
from small_flight import IMAGE, IMU, INFO, PRESSURE, VELOCITY
from test_autopilot_links import connect, from_now

from vio_nav.autopilot.mavlink_link import MavlinkLink
from vio_nav.autopilot.signing import read_key
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import load_settings

PHRASE = "correct horse battery"
KEY = hashlib.sha256(PHRASE.encode()).digest()


def texts(autopilot):
    return [message.text for _, message in autopilot.all("STATUSTEXT")]


@contextmanager
def linked(ours=None, **options):
    address = f"127.0.0.1:{free_port()}"
    with (
        closing(MavlinkPeer(f"udpin:{address}", **options)) as autopilot,
        closing(MavlinkLink(f"udpout:{address}", time.time_ns, print, False, Notices(), ours)) as link,
    ):
        yield autopilot, link


def test_the_pilot_hears_of_a_running_feed_only_once_the_autopilot_answers_and_once_of_an_unset_limit(peer):
    address = f"127.0.0.1:{free_port()}"
    with closing(MavlinkPeer(f"udpin:{address}")) as autopilot, live.node({"mavlink.url": f"udpout:{address}"}) as node:
        connect(peer, IMAGE, INFO, IMU, VELOCITY, PRESSURE)
        for t, entry in from_now(5.9):
            peer.publish(entry)
            if t > 3.5 and not autopilot.answers:
                assert autopilot.all("ODOMETRY") and "VIO feed running" not in texts(autopilot)
                assert peer.status()["feed_active"] == "False" and "not heard" in peer.status()["feed_reason"]
                autopilot.answers = True
        live.wait_until(lambda: any("feed.max_sigma_m" in text for text in texts(autopilot)))
    assert "VIO feed running" in texts(autopilot)
    assert sum("feed.max_sigma_m is not set" in text for text in texts(autopilot)) == 1
    assert node.log.count("feed.max_sigma_m is not set") == 1


def test_only_an_answer_to_our_own_request_counts_and_it_must_keep_coming(monkeypatch):
    monkeypatch.setattr("vio_nav.autopilot.mavlink_link.MOST_UNANSWERED", 1)
    with linked() as (autopilot, link):
        live.wait_until(lambda: not link.objection)
        autopilot.mav.timesync_send(10**11, time.time_ns())
        time.sleep(0.2)
        assert "not heard" in link.unanswered
        autopilot.answers = True
        live.wait_until(lambda: not link.unanswered)
        autopilot.answers = False
        assert "TIMESYNC" in live.wait_until(lambda: link.unanswered) and not link.objection


@pytest.mark.parametrize(("ours", "theirs"), [(None, KEY), (bytes(range(32)), KEY), (KEY, None)], ids=[*"abc"])
def test_a_key_that_is_missing_wrong_or_ours_alone_is_named(ours, theirs):
    with linked(ours, answers_timesync=True, key=theirs) as (_, link):
        live.wait_until(lambda: "mavlink.signing_key_file" in (link.objection or link.unanswered))
        assert (link.objection or link.unanswered).startswith("not heard")


def test_a_board_whose_clock_is_years_behind_signs_by_the_autopilot_s_and_a_wrong_signature_bars_nothing(monkeypatch):
    monkeypatch.setattr("vio_nav.autopilot.mavlink_connection.timestamp_now", lambda: 0)
    with linked(KEY, answers_timesync=True, key=KEY) as (autopilot, link):
        live.wait_until(lambda: not (link.objection or link.unanswered))
        stray = mavlink.MAVLink(autopilot.mav.file, 7, 1)
        stray.signing.secret_key, stray.signing.sign_outgoing, stray.signing.timestamp = bytes(32), True, 2**47
        stray.timesync_send(0, 111)
        autopilot.mav.timesync_send(0, 222)
        assert live.wait_until(lambda: [m.ts1 for _, m in autopilot.all("TIMESYNC") if m.tc1], 5) == [222]


def test_the_node_signs_on_both_links_and_neither_logs_nor_records_the_key(peer, tmp_path):
    (tmp_path / "key").write_text(PHRASE + "\n")
    ports = free_port(), free_port()
    settings = {"mavlink.url": f"udpout:127.0.0.1:{ports[0]}", "mavlink.status_url": f"udpout:127.0.0.1:{ports[1]}"}
    settings |= {"mavlink.signing_key_file": tmp_path / "key", "record.folder": tmp_path / "flights"}
    with (
        closing(MavlinkPeer(f"udpin:127.0.0.1:{ports[0]}", answers_timesync=True, key=KEY)) as autopilot,
        closing(MavlinkPeer(f"udpin:127.0.0.1:{ports[1]}", key=KEY)) as second_port,
        live.node(settings | {"feed.max_sigma_m": 100.0}) as node,
    ):
        live.wait_until(lambda: peer.status().get("feed_reason") == "vision has not started")
    assert len({each.all("HEARTBEAT")[0][1].get_link_id() for each in (autopilot, second_port)}) == 2
    kept = b"".join(file.read_bytes() for file in (tmp_path / "flights").glob("*/*")) + node.log.encode()
    assert b"/vio/settings" in kept and "max_sigma_m is not set" not in node.log
    assert not any(secret in kept for secret in (KEY, KEY.hex().encode(), PHRASE.encode()))


@pytest.mark.parametrize(
    "content", [KEY, KEY.hex().upper().encode(), f"{KEY.hex()}\n".encode(), f"{PHRASE}\r\n".encode()]
)
def test_the_forms_of_a_key_file_which_may_lie_beside_the_settings(tmp_path, content):
    (tmp_path / "key").write_bytes(content)
    (tmp_path / "my.yaml").write_text("mavlink.signing_key_file: key\n")
    assert read_key(load_settings(tmp_path / "my.yaml").signing_key_file) == KEY


def test_a_passphrase_as_long_as_a_key_is_a_passphrase(tmp_path):
    (tmp_path / "key").write_bytes(phrase := b"horse battery staple horse batte")
    assert len(phrase) == len(KEY) and read_key(str(tmp_path / "key")) == hashlib.sha256(phrase).digest()


@pytest.mark.parametrize(("given", "kept"), [(PHRASE, ""), (8675309, ""), ("/etc/vio/key", "/etc/vio/key")])
def test_a_passphrase_in_place_of_the_file_s_name_reaches_no_result(tmp_path, given, kept):
    (tmp_path / "my.yaml").write_text(f"mavlink.signing_key_file: {given}\n")
    assert load_settings(tmp_path / "my.yaml").signing_key_file == kept


@pytest.mark.parametrize("content", [None, b"", b"\n", KEY + b"\n", b"horse\nbattery\n", b"horse" * 300])
def test_a_bad_key_file_is_refused_without_quoting_it_or_its_name(tmp_path, content):
    if content is not None:
        (tmp_path / PHRASE).write_bytes(content)
    with pytest.raises(InputError, match="signing_key_file") as refusal:
        read_key(str(tmp_path / PHRASE))
    assert "horse" not in str(refusal.value)
