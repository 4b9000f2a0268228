"""PX4's simulator, with its built-in quadcopter (SIH).

PX4's UDP links listen on every interface. So it gets pseudo-terminals in their place, which are relayed to loopback.
"""

import math
import os
import select
import socket
import struct
import threading
import tty
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.core.errors import InputError
from vio_nav.core.geodesy import Place
from vio_nav.evaluation.rehearsal.firmware import LOOPBACK, Firmware, Log, Ports, Process, child, loopback_socket
from vio_nav.evaluation.rehearsal.pilot import Pilot, mavlink
from vio_nav.evaluation.rehearsal.scenarios import HOME, WIND_MPS, Scenario, weather
from vio_nav.evaluation.rehearsal.scene import TrueState

LINKS_SCRIPT = "px4-rc.mavlink"  # the start-up script takes the first of this name on the path
LINK_OPTIONS = ("-m minimal -f", "-m onboard", "-m minimal -f")  # in the order of Ports; -f forwards


class Px4Pilot(Pilot):
    truth, mission_mode = "HIL_STATE_QUATERNION", (4, 4)

    def true_state(self, message: Any, imu_s: float) -> TrueState:
        m = message
        place, velocity = Place(m.lat / 1e7, m.lon / 1e7, m.alt / 1e3), (m.vx / 100, m.vy / 100, m.vz / 100)
        return TrueState(m.time_usec / 1e6, place, velocity, m.attitude_quaternion)

    def lose_gnss(self) -> None:
        self._mav.param_set_send(*self._target, b"SIM_GPS_USED", 0.0, mavlink.MAV_PARAM_TYPE_INT32)

    def _mode_of(self, custom_mode: int) -> tuple[int, ...]:
        return tuple(struct.pack("<I", custom_mode)[2:])


class Px4(Firmware):
    name, log_name, log_pattern = "PX4", "flight.ulg", "px4/**/*.ulg"
    shipped = ("px4.params",)
    taken_prefixes = ("EKF2_", "MPC_", "COM_POS_FS_")
    refused = {"no-gnss": "it flies no mission without a place on Earth"}  # noqa: RUF012

    def __init__(self, program: Path) -> None:
        super().__init__(program)
        self._files = self.program.parent.parent / "etc"
        start_up = self._files / "init.d-posix/rcS"
        script = start_up.read_text(errors="replace") if start_up.is_file() else ""
        if f"\n. {LINKS_SCRIPT}" not in script or "mavlink start" in script or "PX4_PARAM_" not in script:
            raise InputError(
                f"{start_up} is missing, or is not the start-up script of PX4 1.16 or later. Give --firmware the "
                "`bin/px4` of a SITL build, in its place."
            )
        if not find_spec("pyulog"):
            raise InputError("Reading PX4's log needs pyulog. Install it: pip install pyulog")

    def parameters(self, scenario: Scenario, seed: int) -> dict[str, float]:
        bearing, declination = weather(np.random.default_rng(seed))
        return {
            "SIH_LOC_LAT0": HOME.latitude,
            "SIH_LOC_LON0": HOME.longitude,
            "SIH_LOC_H0": HOME.altitude,
            "SIH_WIND_N": -WIND_MPS * math.cos(math.radians(bearing)),
            "SIH_WIND_E": -WIND_MPS * math.sin(math.radians(bearing)),
            "EKF2_DECL_TYPE": 0,
            "EKF2_MAG_DECL": math.degrees(declination),
            "COM_RC_IN_MODE": 4,  # no sticks
            "MPC_XY_CRUISE": scenario.speed_mps,
            "MPC_Z_VEL_MAX_DN": 3,
            "MPC_Z_V_AUTO_DN": 3,
            "SIM_BAT_DRAIN": 3600,  # seconds
            "SDLOG_PROFILE": 1,
        }

    @contextmanager
    def simulator(self, folder: Path, parameters: Mapping[str, float], ports: Ports) -> Iterator[Process]:
        home = folder.resolve() / "px4"
        home.mkdir()
        with ExitStack() as stack:
            devices = [stack.enter_context(_relayed(port)) for port in ports]
            lines = [
                f"mavlink start -d {device} -b 921600 -r 80000 -Z {options}\n"
                for device, options in zip(devices, LINK_OPTIONS, strict=True)
            ]
            (home / LINKS_SCRIPT).write_text("".join(lines))
            agent = stack.enter_context(loopback_socket())  # so that its DDS client calls no real one
            environment = {name: value for name, value in os.environ.items() if not name.startswith("PX4_")}
            environment |= {f"PX4_PARAM_{name}": f"{value:g}" for name, value in parameters.items()}
            environment |= {
                "PATH": f"{home}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
                "PX4_SIM_MODEL": "sihsim_quadx",
                "PX4_UXRCE_DDS_PORT": str(agent.getsockname()[1]),
            }
            instance = 100 + os.getpid() % 100  # which names its lock and its local socket
            command = [str(self.program), "-d", "-i", str(instance), "-w", str(home), str(self._files)]
            yield stack.enter_context(child(command, folder, "firmware.log", environment))

    def pilot(self, link: socket.socket, scenario: Scenario) -> Pilot:
        return Px4Pilot(link, scenario)

    def read(self, log: Path) -> Log:
        from pyulog import ULog

        names = [f"vehicle_{name}{end}" for name in ("global_position", "attitude") for end in ("", "_groundtruth")]
        ulog = ULog(str(log), [*names, "vehicle_status"])
        tables = []
        for data in (ulog.get_dataset(name).data for name in names):
            t = np.where(data["timestamp_sample"] > 0, data["timestamp_sample"], data["timestamp"]) / 1e6
            if "lat" in data:
                tables.append(np.column_stack([data["timestamp"] / 1e6, data["lat"], data["lon"]]))
            else:
                w, x, y, z = (data[f"q[{index}]"] for index in range(4))
                tables.append(np.column_stack([t, np.degrees(np.arctan2(w * z + x * y, 0.5 - y * y - z * z))]))
        believed, true, believed_heading, true_heading = tables
        failsafes = (np.diff(ulog.get_dataset("vehicle_status").data["failsafe"].astype(int)) > 0).sum()
        return Log(believed, true, believed_heading, true_heading, int(failsafes))


@contextmanager
def _relayed(port: int) -> Iterator[str]:
    """The name of a pseudo-terminal whose bytes go to and from that port on loopback."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    closed = threading.Event()

    def relay(link: socket.socket) -> None:
        while not closed.is_set():
            for ready in select.select([ours, link.fileno()], [], [], 0.1)[0]:
                with suppress(OSError):  # one end is not there yet, or is full
                    link.send(os.read(ours, 4096)) if ready == ours else os.write(ours, link.recv(4096))

    with loopback_socket() as link:
        link.connect((LOOPBACK, port))
        link.setblocking(False)
        thread = threading.Thread(target=relay, args=(link,), name="relay", daemon=True)
        thread.start()
        try:
            yield os.ttyname(theirs)
        finally:
            closed.set()
            thread.join()
            os.close(ours)
            os.close(theirs)
