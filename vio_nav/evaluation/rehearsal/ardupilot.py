"""ArduCopter's and ArduPlane's simulators."""

import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink.DFReader import DFReader_binary

from vio_nav.core.geodesy import Place
from vio_nav.evaluation.rehearsal.firmware import LOOPBACK, Firmware, Log, Ports, Process, child, loopback_socket
from vio_nav.evaluation.rehearsal.pilot import Item, Pilot, mavlink
from vio_nav.evaluation.rehearsal.scenarios import HOME, WIND_MPS, Scenario, weather
from vio_nav.evaluation.rehearsal.scene import TrueState

UNUSED_PORTS = (4, 5, 6, 7, 8)  # each would listen on every interface; 3 is the GNSS receiver
STICKS = (1500, 1500, 1000, 1500, 0, 0, 0, 0)
EKF_FAILSAFE = 17  # the subsystem of an ERR record
PLANE_SCALE, PLANE_HEIGHT_M, PLANE_MPS = 3.0, 100.0, 22.0
CALIBRATED = {
    **{f"SERIAL{number}_BAUD": 921 for number in (0, 1, 2)},
    **{f"SERIAL{number}_PROTOCOL": 2 for number in (1, 2)},
    **{f"INS_ACC{unit}OFFS_{axis}": 0.001 for unit in ("", "2") for axis in "XYZ"},
    **{f"INS_ACC{unit}SCAL_{axis}": 1.001 for unit in ("", "2") for axis in "XYZ"},
    **{
        f"COMPASS_OFS{unit}_{axis}": value
        for unit in ("", "2", "3")
        for axis, value in zip("XYZ", (5, 13, -18), strict=True)
    },
}


class CopterPilot(Pilot):
    truth, mission_mode = "SIM_STATE", (3,)

    def items(self, scenario: Scenario) -> list[Item]:
        """The first stands for home."""
        return [Item(mavlink.MAV_CMD_NAV_WAYPOINT), *super().items(scenario)]

    def true_state(self, message: Any, imu_s: float) -> TrueState:
        """SIM_STATE has no time, and takes that of the IMU message before it."""
        m = message
        place = Place(m.lat_int / 1e7, m.lon_int / 1e7, m.alt)
        return TrueState(imu_s, place, (m.vn, m.ve, m.vd), (m.q1, m.q2, m.q3, m.q4))

    def greet(self) -> None:
        super().greet()
        self._mav.rc_channels_override_send(*self._target, *STICKS)

    def lose_gnss(self) -> None:
        for name, value in ((b"SIM_GPS_DISABLE", 1), (b"SIM_GPS1_ENABLE", 0)):  # by release
            self._mav.param_set_send(*self._target, name, value, mavlink.MAV_PARAM_TYPE_REAL32)

    def switch_to_vision(self) -> None:
        self._command(mavlink.MAV_CMD_SET_EKF_SOURCE_SET, 2)


class PlanePilot(CopterPilot):
    mission_mode, lands = (10,), False

    def items(self, scenario: Scenario) -> list[Item]:
        home, take_off, *route, _ = super().items(scenario)
        return [home, take_off._replace(first=15.0), *route]  # degrees of pitch


class Copter(Firmware):
    name, log_name, log_pattern = "ArduCopter", "flight.BIN", "logs/*.BIN"
    model, defaults, can_sign = "+", "flown.parm", True
    shipped = ("ardupilot.parm", "ardupilot_no_gnss.parm")
    taken_prefixes: tuple[str, ...] = ("EK3_", "VISO_", "FS_EKF_", "WPNAV_", "WP_", "PSC_", "LAND_", "RTL_")

    def parameters(self, scenario: Scenario, seed: int) -> dict[str, float]:
        rng = np.random.default_rng(seed)
        bearing, declination = weather(rng)
        found = {"SIM_WIND_SPD": WIND_MPS, "SIM_WIND_TURB": 0.5, "SIM_WIND_DIR": bearing, "SIM_BARO_RND": 0.2}
        found |= {"COMPASS_AUTODEC": 0, "COMPASS_DEC": declination, "ARMING_CHECK": 1}
        biases = dict(zip("XYZ", rng.uniform(-0.08, 0.08, 3), strict=True))
        for unit in "12":
            found |= {f"SIM_ACC{unit}_BIAS_{axis}": bias for axis, bias in biases.items()}
            found |= {f"SIM_GYR{unit}_SCALE_{axis}": rng.uniform(-0.5, 0.5) for axis in "XYZ"}  # percent
            found |= {f"SIM_ACC{unit}_RND": 1.0, f"SIM_GYR{unit}_RND": 1.0}
        # The feed's port forwards nothing. From 4.7, the old way to say so fails a pre-arm check.
        release = re.search(rb"Ardu\w+ V(\d+)\.(\d+)", self.program.read_bytes())
        is_new = release and (int(release[1]), int(release[2])) >= (4, 7)
        found |= {"MAV2_OPTIONS": 2} if is_new else {"SERIAL1_OPTIONS": 1024}
        return {**self._airframe(scenario), **CALIBRATED, **found}

    def _airframe(self, scenario: Scenario) -> dict[str, float]:
        return {
            "FRAME_CLASS": 1,
            "FRAME_TYPE": 0,
            "MOT_THST_HOVER": 0.39,
            "AUTO_OPTIONS": 3,
            "WPNAV_SPEED": 100 * scenario.speed_mps,
            "WPNAV_SPEED_UP": 400,
            "WPNAV_SPEED_DN": 300,
            "LAND_ALT_LOW": 500,
        }

    @contextmanager
    def simulator(self, folder: Path, parameters: Mapping[str, float], ports: Ports) -> Iterator[Process]:
        # It would take radio input from any interface. It cannot, while we hold the port that it is given for that.
        with loopback_socket() as radio:
            command = [
                str(self.program),
                "--model",
                self.model,
                "--wipe",
                "--speedup",
                "1",
                "--defaults",
                self.defaults,
            ]
            command += ["--home", ",".join(map(str, (*HOME, 0))), "--rc-in-port", str(radio.getsockname()[1])]
            command += [f"--serial{number}=udpclient:{LOOPBACK}:{port}" for number, port in enumerate(ports)]
            command += [f"--serial{number}=none" for number in UNUSED_PORTS]
            with child(command, folder, "firmware.log") as process:
                yield process

    def pilot(self, link: socket.socket, scenario: Scenario) -> Pilot:
        return CopterPilot(link, scenario)

    def read(self, log: Path) -> Log:
        reader, failsafes = DFReader_binary(str(log)), 0
        columns = {"POS": ("Lat", "Lng"), "SIM": ("Lat", "Lng", "Yaw"), "ATT": ("Yaw",)}
        rows: dict[str, list[list[float]]] = {kind: [] for kind in columns}
        while record := reader.recv_match(type=[*columns, "ERR"]):
            if (kind := record.get_type()) == "ERR":
                failsafes += record.Subsys == EKF_FAILSAFE and record.ECode != 0
            else:
                rows[kind].append([record.TimeUS / 1e6, *(getattr(record, name) for name in columns[kind])])
        reader.close()
        true = np.array(rows["SIM"])
        return Log(np.array(rows["POS"]), true[:, :3], np.array(rows["ATT"]), true[:, [0, 3]], failsafes)


class Plane(Copter):
    name, model = "ArduPlane", "plane"
    defaults = "@ROMFS/models/plane.parm,flown.parm"  # the first is the simulator's own tuning of its model
    taken_prefixes = ("EK3_", "VISO_", "FS_EKF_", "WP_", "NAVL1_")
    refused = {"water": "it cannot hover", "no-gnss": "its automatic take-off needs a fix"}  # noqa: RUF012

    def adapted(self, scenario: Scenario) -> Scenario:
        return scenario._replace(
            waypoints=tuple((PLANE_SCALE * east, PLANE_SCALE * north) for east, north in scenario.waypoints),
            loss_after_m=PLANE_SCALE * scenario.loss_after_m,
            node_after_m=PLANE_SCALE * scenario.node_after_m,
            height_m=PLANE_HEIGHT_M,
            speed_mps=PLANE_MPS,
        )

    def _airframe(self, scenario: Scenario) -> dict[str, float]:
        return {"AIRSPEED_CRUISE": scenario.speed_mps, "ROLL_LIMIT_DEG": 45, "INS_GYR_CAL": 1, "EK2_ENABLE": 0}

    def pilot(self, link: socket.socket, scenario: Scenario) -> Pilot:
        return PlanePilot(link, scenario)
