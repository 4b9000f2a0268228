import json
import os
import sys

import numpy as np
import pytest
from commands import assert_refused, vio_nav
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from vio_nav.evaluation.rehearsal import firmware, scenarios
from vio_nav.evaluation.rehearsal.pilot import Pilot

FIRMWARE = os.environ.get("VIO_NAV_ARDUCOPTER")


@pytest.mark.parametrize(
    ("program", "words"), [("udp:127.0.0.1:14550", "is not a program"), (sys.executable, "not ArduCopter's simulator")]
)
def test_only_the_simulator_is_taken_for_firmware(tmp_path, program, words):
    assert_refused(vio_nav("rehearse", "switch", "--firmware", program, "--out", tmp_path / "out"), words)
    assert not (tmp_path / "out").exists()


def test_the_pilot_heeds_and_answers_only_its_first_caller():
    def heartbeat(mode):
        message = mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mode, 0, 0, 3)
        return message.pack(mavlink.MAVLink(None, 1, 1))

    with firmware.loopback_socket() as link, firmware.loopback_socket() as first, firmware.loopback_socket() as second:
        pilot = Pilot(link, scenarios.GRID)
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
    late = scenario.node_after_m + scenarios.RESTART_LEAD_S * scenarios.SPEED_MPS
    assert length - (late if scenario.node_after_m else scenario.loss_after_m) > 600


@pytest.mark.live
@pytest.mark.skipif(not FIRMWARE, reason="VIO_NAV_ARDUCOPTER does not name ArduCopter's simulator")
def test_a_short_flight_arms_loses_gnss_and_lands_at_home(tmp_path, monkeypatch):
    monkeypatch.setitem(scenarios.SCENARIOS, "switch", scenarios.Scenario(((0, 100),), loss_after_m=80.0))
    outcome = vio_nav("rehearse", "switch", "--firmware", FIRMWARE, "--out", tmp_path)
    assert outcome.code == 0, outcome.err
    result = json.loads((tmp_path / "rehearsal.json").read_text())
    assert result["without_gnss_m"] > 100 and result["ekf_failsafes"] == 0
    assert result["worst_error_m"] < 4 and result["largest_jump_m"] < 1 and result["landed_from_home_m"] < 5
    assert all((tmp_path / name).stat().st_size for name in ("report.html", "flight.BIN", "bag/metadata.yaml"))
