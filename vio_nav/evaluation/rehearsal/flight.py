"""One rehearsal, from power-on to disarming, in real time."""

import math
import os
import secrets
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import yaml

from vio_nav.autopilot.mavlink_inputs import CEILINGS_HZ, REQUESTED_HZ, MavlinkInputs
from vio_nav.autopilot.signing import KEY_BYTES
from vio_nav.core.errors import InputError
from vio_nav.core.settings import KEY_SETTING, Settings, values_of
from vio_nav.evaluation.benchmark.processes import held_to
from vio_nav.evaluation.rehearsal.firmware import LOOPBACK, Firmware, Ports, child, loopback_socket
from vio_nav.evaluation.rehearsal.pilot import Pilot
from vio_nav.evaluation.rehearsal.scenarios import RESTART_LEAD_S, SWITCH_AFTER_S, Scenario
from vio_nav.evaluation.rehearsal.scene import CAMERA, Scene
from vio_nav.messages import builders
from vio_nav.recording.trajectory import tum_line
from vio_nav.ros.camera_rig import camera_rig

FRAME_INTERVAL_S, STEP_INTERVAL_S = 0.1, 2.0
LONGEST_WAIT_S, LONGEST_FLIGHT_S, LONGEST_SILENCE_S = 150.0, 900.0, 20.0
AIRBORNE_M = 5.0
RECORDINGS, KEY_FILE = "flights", "signing.key"


class Rehearsal:
    def __init__(
        self, scenario: Scenario, settings: Settings, seed: int, cpu_share: float | None, tell: Callable[[str], None]
    ) -> None:
        """`cpu_share` is of one core, for the node."""
        self._scenario, self._settings, self._cpu_share, self._tell = scenario, settings, cpu_share, tell
        self._scene, self._inputs = Scene(scenario, settings, seed), MavlinkInputs()
        self._key: bytes | None = None
        self.truth: list[str] = []
        self.odometry: list[tuple[float, ...]] = []
        self.words: list[str] = []
        self.lost_at_s = 0.0  # since the firmware's boot, as are the times below
        self._boot_s = self._frame_s = 0.0
        self._loss_due_s, self.has_landed = math.inf, False
        self._is_lost = self._is_switched = self._has_armed = self._has_flown = False

    @property
    def booted_at(self) -> float:
        """On the clock of the stamps."""
        return self._inputs.clock.peek(0.0)

    @property
    def _is_due(self) -> bool:
        """Whether the node that is rehearsed should be running."""
        return self._scene.flown_m >= self._scenario.node_after_m

    @property
    def _last_words(self) -> str:
        return f"The firmware said: {'; '.join(dict.fromkeys(self.words[-6:]))}"

    def fly(self, firmware: Firmware, parameters: Mapping[str, float], folder: Path, signs: bool = False) -> Path:
        """Return the node's recording. Everything that it starts ends with it. `signs` draws a key for this flight."""
        self._key = secrets.token_bytes(KEY_BYTES) if signs else None
        namespace = f"/rehearsal_{os.getpid()}"
        (folder / "flown.parm").write_text("".join(f"{name},{value:g}\n" for name, value in parameters.items()))
        with ExitStack() as stack:
            link = stack.enter_context(loopback_socket())
            with loopback_socket() as feed, loopback_socket() as status:
                ports = Ports(*(each.getsockname()[1] for each in (link, feed, status)))
            rig, pilot = stack.enter_context(camera_rig(namespace)), firmware.pilot(link, self._scenario)
            self.odometry, self.words = rig.odometry, pilot.words
            children = [stack.enter_context(firmware.simulator(folder, parameters, ports))]
            node = stack.enter_context(ExitStack())
            began = heard_at = stepped_at = time.monotonic()
            while not self._has_armed or (pilot.is_armed and not pilot.is_home):
                received, now = pilot.receive(0.02), time.monotonic()
                heard_at = now if received else heard_at
                self._check(children, folder, now - began, now - heard_at)
                if self._take(received, pilot):
                    rig.publish(*self._frame())
                self._has_flown |= self._scene.position[2] > AIRBORNE_M
                is_wanted = self._is_due or not self._has_flown  # arming and take-off need a node, if only a first one
                if is_wanted and len(children) == 1:
                    rig.odometry.clear()
                    self.truth.clear()
                    children.append(node.enter_context(self._node(folder, namespace, ports)))
                    if self._cpu_share:
                        node.enter_context(held_to(children[1], self._cpu_share))
                elif len(children) > 1 and not is_wanted:
                    node.close()
                    del children[1]
                if not self._has_armed and pilot.is_heard and now - stepped_at > STEP_INTERVAL_S:
                    stepped_at = now
                    self._prepare(pilot)
                self._direct(pilot)
        if not (self._has_flown and self._is_due and self._is_lost == self._scenario.has_gnss):
            what = "landed before GNSS was lost" if self._has_flown else "disarmed without taking off"
            raise InputError(f"The aircraft {what}, so nothing was rehearsed. {self._last_words}")
        self.has_landed = not pilot.is_armed
        self._tell("Landed." if self.has_landed else "Back over home.")
        return max((folder / RECORDINGS).iterdir())  # an earlier node may have served the take-off

    def _node(self, folder: Path, namespace: str, ports: Ports) -> Any:
        values = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in values_of(self._settings).items()
        }
        values |= {"topics.image": Settings.image_topic[1:], "topics.camera_info": Settings.camera_info_topic[1:]}
        values |= {"topics.gnss": "", "topics.range": ""}  # those of a real aircraft beside it
        values |= {"mavlink.url": f"udpin:{LOOPBACK}:{ports.feed}"}
        values |= {"mavlink.status_url": f"udpin:{LOOPBACK}:{ports.status}", "record.folder": RECORDINGS}
        if self._key:
            (folder / KEY_FILE).write_text(self._key.hex())
            values[KEY_SETTING] = KEY_FILE
        (folder / "node.yaml").write_text(yaml.safe_dump(values))
        command = [
            sys.executable,
            "-m",
            "vio_nav",
            "node",
            "--config",
            "node.yaml",
            "--ros-args",
            "-r",
            f"__ns:={namespace}",
        ]
        source = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        return child(command, folder, "node.log", {**os.environ, "PYTHONPATH": source})

    def _check(self, children: list[Any], folder: Path, elapsed_s: float, silent_s: float) -> None:
        for process, name in zip(children, ("firmware", "node"), strict=False):
            if process.poll() is not None:
                last = (folder / f"{name}.log").read_text(errors="replace").strip().splitlines()[-1:]
                raise InputError(f"The {name} ended by itself. It said: {' '.join(last)}")
        if silent_s > LONGEST_SILENCE_S:
            raise InputError("The simulator has fallen silent. Is it ArduPilot 4.6, PX4 1.16, or later?")
        if elapsed_s > (LONGEST_FLIGHT_S if self._has_armed else LONGEST_WAIT_S):
            what = "did not land" if self._has_armed else "would not arm"
            raise InputError(f"The aircraft {what}. {self._last_words}")

    def _take(self, received: list[Any], pilot: Pilot) -> bool:
        """Returns whether a frame is due."""
        has_moved = False
        for message in received:
            with suppress(InputError):
                self._inputs.samples(message, time.time())  # which follows the firmware's clock
            if message.get_type() == "HIGHRES_IMU":
                self._boot_s = message.time_usec / 1e6
            elif message.get_type() == pilot.truth and self._boot_s:
                state = pilot.true_state(message, self._boot_s)
                if state.t > self._scene.t:
                    self._scene.follow(state)
                    has_moved = True
        return has_moved and self._scene.t - self._frame_s > FRAME_INTERVAL_S - 0.005

    def _frame(self) -> tuple[Any, Any]:
        """Its calibration and its image."""
        self._frame_s, (start, end) = self._scene.t, self._scenario.blind_s
        stamp = round(1e9 * (self._inputs.clock.peek(self._scene.t) - self._settings.time_offset_s))
        image = builders.jpeg(stamp, self._scene.jpeg(self._is_lost and start <= self._scene.t - self.lost_at_s < end))
        self.truth.append(
            tum_line(round(stamp + 1e9 * self._settings.time_offset_s), self._scene.position, self._scene.quat_xyzw)
        )
        return builders.camera_info(stamp, CAMERA), image

    def _prepare(self, pilot: Pilot) -> None:
        if self._key and not pilot.is_signed:
            pilot.set_key(self._key)
            return
        if not self._scene.t:
            for name, rate_hz in (REQUESTED_HZ | {pilot.truth: REQUESTED_HZ["HIGHRES_IMU"]}).items():
                pilot.request(name, min(rate_hz, CEILINGS_HZ[self._inputs.is_arduplane]))
        if not self._scenario.has_gnss:
            pilot.set_origin()
        pilot.prepare()

    def _direct(self, pilot: Pilot) -> None:
        scenario, now_s = self._scenario, self._boot_s
        if pilot.is_armed and not self._has_armed:
            self._has_armed, self.lost_at_s = True, now_s
            self._tell("Armed, with all checks on.")
        is_due = (
            self._is_due and self.odometry if scenario.node_after_m else self._scene.flown_m > scenario.loss_after_m
        )
        if scenario.has_gnss and is_due and self._loss_due_s == math.inf:
            self._loss_due_s = now_s + RESTART_LEAD_S * bool(scenario.node_after_m)
        if now_s >= self._loss_due_s and not self._is_lost:
            self._is_lost, self.lost_at_s = True, now_s
            pilot.lose_gnss()
            self._tell(f"GNSS is off, after {self._scene.flown_m:.0f} m.")
        if now_s >= self._loss_due_s + SWITCH_AFTER_S and not self._is_switched:
            self._is_switched = True
            pilot.switch_to_vision()
