"""The autopilot's end of a MAVLink link, on loopback."""

import socket
import threading
import time

from pymavlink import mavutil
from pymavlink.dialects.v20 import common as mavlink


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class MavlinkPeer:
    def __init__(
        self, url, answers_timesync=False, parameters=None, autopilot=mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, key=None
    ):
        """With a key it signs, and discards what is not signed with that key."""
        self._parameters, self._autopilot = parameters or {}, autopilot
        self.received = []  # (time.time(), message)
        self.booted = time.time() - 100
        self._link = mavutil.mavlink_connection(url)
        self.mav = mavlink.MAVLink(self._link, 7, 1)
        self.mav.robust_parsing, signing = key is not None, self.mav.signing
        signing.secret_key, signing.sign_outgoing = key, key is not None
        signing.timestamp = int(1e5 * (time.time() - 1_420_070_400))
        self.answers, self._stop = answers_timesync, threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        if getattr(self._link, "listen", None) and self._link.port:
            self._link.port.close()
        self._link.close()

    def all(self, kind):
        return [(when, message) for when, message in self.received if message.get_type() == kind]

    def _run(self):
        greeted = 0
        while not self._stop.wait(0.002):
            if time.time() - greeted > 1:
                greeted = time.time()
                self.mav.heartbeat_send(mavlink.MAV_TYPE_QUADROTOR, self._autopilot, 0, 0, 4)
            for message in self.mav.parse_buffer(self._link.recv(4096) or b"") or []:
                self.received.append((time.time(), message))
                if self.answers and message.get_type() == "TIMESYNC" and message.tc1 == 0:
                    self.mav.timesync_send(round(1e9 * (time.time() - self.booted)), message.ts1)
                if message.get_type() == "PARAM_REQUEST_READ" and message.param_id in self._parameters:
                    value = self._parameters[message.param_id]
                    self.mav.param_value_send(message.param_id.encode(), value, mavlink.MAV_PARAM_TYPE_REAL32, 1, 0)
