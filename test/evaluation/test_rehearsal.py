import json
import os
import sys
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from commands import assert_refused, vio_nav
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from vio_nav.core.geodesy import moved
from vio_nav.core.settings import Settings
from vio_nav.evaluation.rehearsal import firmware, scenarios
from vio_nav.evaluation.rehearsal.ardupilot import Copter, CopterPilot, Plane
from vio_nav.evaluation.rehearsal.firmware import Log
from vio_nav.evaluation.rehearsal.px4 import Px4, _relayed
from vio_nav.evaluation.rehearsal.scene import Scene, TrueState
from vio_nav.evaluation.rehearsal.scoring import outcome_of

FIRMWARE = os.environ.get("VIO_NAV_ARDUCOPTER")


@pytest.mark.parametrize(
    ("program", "words"), [("udp:127.0.0.1:14550", "is not a program"), (sys.executable, "not ArduCopter's simulator")]
)
def test_only_the_simulator_is_taken_for_firmware(tmp_path, program, words):
    assert_refused(vio_nav("rehearse", "switch", "--firmware", program, "--out", tmp_path / "out"), words)
    assert not (tmp_path / "out").exists()


def program(folder, content):
    """A file that is taken for a simulator, and is never run."""
    (folder / "bin").mkdir(exist_ok=True)
    (path := folder / "bin/simulator").write_bytes(content)
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    ("content", "start_up", "scenario", "words"),
    [
        (b"ArduPlane V4.6.3 --rc-in-port", "", "water", "it cannot hover"),
        (b"px4-MODULE simulator_sih", "", "switch", "start-up script"),
        (
            b"px4-MODULE simulator_sih",
            "PX4_PARAM_\nmavlink start -u 14556\n. px4-rc.mavlink",
            "switch",
            "start-up script",
        ),
    ],
)
def test_what_cannot_be_flown_or_kept_on_loopback_is_refused(tmp_path, content, start_up, scenario, words):
    (tmp_path / "etc/init.d-posix").mkdir(parents=True)
    (tmp_path / "etc/init.d-posix/rcS").write_text(start_up)
    arguments = "--firmware", program(tmp_path, content), "--out", tmp_path / "out"
    assert_refused(vio_nav("rehearse", scenario, *arguments), words)


def test_px4_is_not_rehearsed_with_signing(tmp_path, monkeypatch):
    monkeypatch.setattr(Px4, "__init__", firmware.Firmware.__init__)
    arguments = "--firmware", program(tmp_path, b"px4-MODULE simulator_sih"), "--out", tmp_path / "out"
    assert_refused(vio_nav("rehearse", "blind", "--signing", *arguments), "with signing")


@pytest.mark.parametrize(("release", "name"), [(b"4.6.3", "SERIAL1_OPTIONS"), (b"4.7.0-dev", "MAV2_OPTIONS")])
def test_the_feed_s_port_is_made_private_in_the_release_s_own_way(tmp_path, release, name):
    for kind in (Copter, Plane):
        parameters = kind(program(tmp_path, b"ArduCopter V" + release)).parameters(scenarios.Scenario(), 1)
        assert parameters.keys() & {"SERIAL1_OPTIONS", "MAV2_OPTIONS"} == {name}


def test_px4_s_terminal_is_relayed_to_loopback_byte_for_byte():
    with firmware.loopback_socket() as link, _relayed(link.getsockname()[1]) as name:
        link.settimeout(5)
        terminal = os.open(name, os.O_RDWR | os.O_NOCTTY)
        os.write(terminal, b"\xfd\r\n\x03")
        data, sender = link.recvfrom(100)
        link.sendto(data, sender)
        assert os.read(terminal, 100) == data == b"\xfd\r\n\x03"
        os.close(terminal)


def test_in_the_hover_of_water_all_that_the_camera_sees_flows():
    scenario = scenarios.SCENARIOS["water"]
    scene, images = Scene(scenario, Settings(), 1), []
    place = moved(scenarios.HOME, np.array([*scenario.waypoints[0], scenario.height_m]))
    for t in (10.0, 10.5):
        scene.follow(TrueState(t, place, (0, 0, 0), (1, 0, 0, 0)))
        images.append(cv2.imdecode(scene.jpeg(False), cv2.IMREAD_GRAYSCALE).astype(np.float32))
    for rows in (slice(0, 100), slice(380, 480)):
        (right, _), _ = cv2.phaseCorrelate(*(image[rows].copy() for image in images))
        assert right == pytest.approx(1.3 * 0.5 * 440 / 55, rel=0.3)


def test_the_scores_of_a_known_flight():
    """North at 10 m/s while it turns on the spot. From the loss at 20 s, the errors grow to 4 m and 2 degrees."""
    t = np.arange(601) / 10
    share = np.maximum(t - 20, 0) / 40

    def places(east):
        return np.array(
            [(s, *moved(scenarios.HOME, np.array([e, 10 * s, 0]))[:2]) for s, e in zip(t, east, strict=True)]
        )

    headings = [np.column_stack([t, (30 * t + error) % 360]) for error in (179 + 2 * share, 0)]
    odometry = np.column_stack([t + 1000, 0 * t, 10 * t, np.full((601, 2), 0.9**2)])
    truth = SimpleNamespace(t=t + 1000, position=odometry[:, 1:4])
    outcome = outcome_of(Log(places(4 * share), places(0 * t), *headings, 0), 20, 1000, odometry, truth, False)
    assert (outcome.without_gnss_m, outcome.worst_error_m) == pytest.approx((400, 4), abs=0.01)
    assert outcome.heading_change_deg == pytest.approx(2, abs=0.15) and outcome.landed_from_home_m is None
    assert (outcome.within_three_sigma, outcome.autopilot_within_three_sigma) == pytest.approx((1, 0.75), abs=0.01)


def test_the_pilot_heeds_and_answers_only_its_first_caller():
    def heartbeat(mode):
        message = mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mode, 0, 0, 3)
        return message.pack(mavlink.MAVLink(None, 1, 1))

    with firmware.loopback_socket() as link, firmware.loopback_socket() as first, firmware.loopback_socket() as second:
        pilot = CopterPilot(link, scenarios.Scenario())
        first.sendto(heartbeat(0), link.getsockname())
        second.sendto(heartbeat(mavlink.MAV_MODE_FLAG_SAFETY_ARMED), link.getsockname())
        assert len(pilot.receive(1.0)) == 1 and pilot.is_heard and not pilot.is_armed
        first.settimeout(1.0)
        second.settimeout(0.1)
        assert first.recv(1000)
        with pytest.raises(TimeoutError):
            second.recv(1000)


@pytest.mark.parametrize("scenario", scenarios.SCENARIOS.values())
def test_every_scenario_plans_600_m_without_gnss(scenario):
    length = np.hypot(*np.diff([(0, 0), *scenario.waypoints, (0, 0)], axis=0).T).sum()
    late = scenario.node_after_m + scenarios.RESTART_LEAD_S * scenario.speed_mps
    assert length - (late if scenario.node_after_m else scenario.loss_after_m) > 600


@pytest.mark.live
@pytest.mark.skipif(not FIRMWARE, reason="VIO_NAV_ARDUCOPTER does not name ArduCopter's simulator")
def test_a_short_flight_arms_loses_gnss_and_lands_at_home(tmp_path, monkeypatch):
    monkeypatch.setitem(scenarios.SCENARIOS, "switch", scenarios.Scenario(((0, 100),), loss_after_m=80.0))
    outcome = vio_nav("rehearse", "switch", "--firmware", FIRMWARE, "--out", tmp_path, "--signing")
    assert outcome.code == 0, outcome.err
    result = json.loads((tmp_path / "rehearsal.json").read_text())
    assert result["without_gnss_m"] > 100 and result["ekf_failsafes"] == 0
    assert result["worst_error_m"] < 4 and result["largest_jump_m"] < 1 and result["landed_from_home_m"] < 5
    assert not list(tmp_path.rglob("*.key"))
    assert "VIO feed running" in result["firmware_said"]
    assert all((tmp_path / name).stat().st_size for name in ("report.html", "flight.BIN", "bag/metadata.yaml"))
    assert "The feed to the autopilot" in (tmp_path / "report.html").read_text()
