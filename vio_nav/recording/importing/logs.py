"""Reads autopilot logs as samples: PX4's .ulg, and ArduPilot's .bin and .tlog. Each gives the first of its IMUs."""

import heapq
import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import FIX_3D, MavlinkInputs
from vio_nav.autopilot.trim import Trim
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Aiding, Height, Inertial, Vector
from vio_nav.messages.conversion import attitude_sample, fix_sample, height_sample, imu_samples, velocity_sample
from vio_nav.recording.importing.source import attitude_of

SUFFIXES = (".ulg", ".bin", ".tlog")
STRAY_S = 5.0
PLANE_TRIMS = ("PTCH_TRIM_DEG", "TRIM_PITCH_CD")
HAS_VELOCITY, HOLDS_POSITION = 1 << 1, 1 << 7  # in ArduPilot's solution status; the latter while it is unaided
ULOG_TOPICS = [
    "sensor_combined",
    "vehicle_attitude",
    "vehicle_local_position",
    "vehicle_air_data",
    "vehicle_gps_position",
]


def read_log(path: Path, notices: Notices | None = None) -> Iterator[Inertial]:
    quiet = Notices()  # nothing can be printed while the log is being read
    read = {".ulg": _ulog, ".bin": lambda path: _dataflash(path, quiet), ".tlog": _telemetry}[path.suffix.lower()]
    try:
        yield from _without_strays(_quietly(read(path)))
    except (InputError, ImportError):
        raise
    except Exception as error:  # neither library has one error for a damaged file
        raise InputError(f"{path} cannot be read as a log: {error!r}. Download it from the autopilot again.") from None
    if notices:
        for kind, notice in quiet.by_kind.items():
            notices.add(kind, notice.cause)


def _quietly(samples: Iterator[Inertial]) -> Iterator[Inertial]:
    """Yield the samples with printing silenced: both libraries print a line for each damaged byte."""
    while True:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            batch = list(islice(samples, 1000))
        if not batch:
            return
        yield from batch


def _without_strays(samples: Iterator[Inertial]) -> Iterator[Inertial]:
    """Drop the samples whose time is far from those on both sides, and so was garbled."""
    last_t = math.nan
    for sample, following in pairwise(chain(samples, [Aiding(math.nan, False)])):
        if 0 < sample.t < 2**31 and (abs(sample.t - last_t) < STRAY_S or abs(sample.t - following.t) < STRAY_S):
            last_t = sample.t
            yield sample


def _usable(convert: Callable[..., list[Inertial]], *values: Any) -> list[Inertial]:
    """Convert a record, or give nothing where it has NaN, as before the autopilot's estimator has started."""
    with suppress(InputError):
        return convert(*values)
    return []


def _gnss(t: float, has_fix: bool, place: Place, variance: Vector | None) -> list[Inertial]:
    return [(fix_sample(t, place, variance) if has_fix else None) or Aiding(t, False)]


def _ulog(path: Path) -> Iterator[Inertial]:
    from pyulog import ULog

    tables = {each.name: each.data for each in ULog(str(path), ULOG_TOPICS).data_list if each.multi_id == 0}

    def rows(topic: str, fields: str, convert: Callable[..., list[Inertial]]) -> Iterator[Inertial]:
        """Convert a topic's rows to samples. There are none where this release lacks a field."""
        table = tables.get(topic, {})
        if all(name in table for name in fields.split()):
            time = table["timestamp_sample"] if np.any(table.get("timestamp_sample", 0)) else table["timestamp"]
            order = np.argsort(time, kind="stable")  # one garbled time would hold back the rest in the merge
            for row in zip(time[order] / 1e6, *(table[name][order] for name in fields.split()), strict=True):
                yield from _usable(convert, *map(float, row))

    def gnss(degrees: float, metres: float) -> Callable[..., list[Inertial]]:
        return lambda t, kind, north, east, up, eph, epv: _gnss(
            t, kind >= FIX_3D, Place(north * degrees, east * degrees, up * metres), (eph**2 / 2, eph**2 / 2, epv**2)
        )

    raw = " ".join(f"{name}[{axis}]" for name in ("gyro_rad", "accelerometer_m_s2") for axis in range(3))
    streams = [
        rows("sensor_combined", raw, lambda t, *v: [*imu_samples(t, v[:3], v[3:], is_frd=True)]),
        rows("vehicle_attitude", "q[1] q[2] q[3] q[0]", lambda t, *q: [attitude_sample(t, q, is_ned=True)]),
        rows(
            "vehicle_local_position",
            "v_xy_valid vx vy vz",
            lambda t, valid, *v: [velocity_sample(t, v, "ned")] if valid else [],
        ),
        rows("vehicle_air_data", "baro_pressure_pa", lambda t, pascals: [height_sample(t, pascals, Notices())]),
        rows(
            "sensor_combined", "baro_alt_meter", lambda t, metres: [Height(t, metres)] if 0 < abs(metres) < 1e4 else []
        ),
        rows("vehicle_gps_position", "fix_type latitude_deg longitude_deg altitude_ellipsoid_m eph epv", gnss(1, 1)),
        rows("vehicle_gps_position", "fix_type lat lon alt_ellipsoid eph epv", gnss(1e-7, 1e-3)),
    ]
    yield from heapq.merge(*streams, key=lambda sample: sample.t)


def _dataflash(path: Path, notices: Notices) -> Iterator[Inertial]:
    from pymavlink.DFReader import DFReader_binary

    with path.open("rb") as file:
        if b"\xa3\x95\x80" not in file.read(4096):
            raise InputError(f"{path} is not an ArduPilot log. Give the .bin from its SD card.")
    os.environ.setdefault("PYMAVLINK_FAST_INDEX", "0")  # the compiled indexer writes to the terminal past Python
    reader = DFReader_binary(str(path))
    try:
        yield from _Dataflash(reader, notices).samples()
    finally:
        reader.close()


class _Dataflash:
    def __init__(self, reader: Any, notices: Notices) -> None:
        self._reader, self._notices = reader, notices
        self._filter = "XKF" if self._has("XKF1") else "NKF"

    def samples(self) -> Iterator[Inertial]:
        lift_m, status = self._geoid_height_m(), f"{self._filter}4"
        converters: dict[str, Callable[[float, Any], list[Inertial]]] = {
            "IMU": lambda t, m: [*imu_samples(t, (m.GyrX, m.GyrY, m.GyrZ), (m.AccX, m.AccY, m.AccZ), is_frd=True)],
            "ATT": lambda t, m: (
                [attitude_of(t, (m.Roll, m.Pitch, m.Yaw), False)] if math.isfinite(m.Roll + m.Pitch + m.Yaw) else []
            ),
            f"{self._filter}1": lambda t, m: [velocity_sample(t, (m.VN, m.VE, m.VD), "ned")] if is_valid else [],
            "BARO": lambda t, m: [height_sample(t, m.Press, Notices())],
            "GPS": lambda t, m: _gnss(t, m.Status >= FIX_3D, Place(m.Lat, m.Lng, m.Alt + lift_m), None),
        }
        is_valid, trim = not self._has(status), Trim()
        if self._has("XKQ") and any(record.Name in PLANE_TRIMS for record in self._records("PARM")):
            del converters["ATT"]  # a plane's is trimmed, or the VTOL view, and XKQ is the IMU's own
            converters["XKQ"] = lambda t, m: [attitude_sample(t, (m.Q2, m.Q3, m.Q4, m.Q1), is_ned=True)]
        for record in self._records(*converters, status, *["PARM"] * ("ATT" in converters)):
            if record.get_type() == "PARM":
                trim.take(record.Name, record.Value)
            elif record.get_type() == status:
                is_valid = getattr(record, "SS", HAS_VELOCITY) & (HAS_VELOCITY | HOLDS_POSITION) == HAS_VELOCITY
            else:
                yield from map(trim.applied, _usable(converters[record.get_type()], record.TimeUS / 1e6, record))

    def _has(self, name: str) -> bool:
        return name in self._reader.name_to_id and bool(self._reader.counts[self._reader.name_to_id[name]])

    def _records(self, *names: str) -> Iterator[Any]:
        """Yield the records of each sensor's first instance, from the log's start."""
        self._reader.rewind()
        while record := self._reader.recv_match(type=list(names)):
            if not getattr(record, "I", getattr(record, "C", 0)):
                yield record

    def _geoid_height_m(self) -> float:
        """Find the geoid's height over the ellipsoid.

        GPS.Alt is over sea level. GPA has the undulation, with its sign reversed, or the ellipsoid's altitude.
        """
        altitude_m = None
        for record in self._records("GPS", "GPA") if self._has("GPA") else ():
            if record.get_type() == "GPS":
                altitude_m = record.Alt if record.Status >= FIX_3D else None
            elif altitude_m is not None and hasattr(record, "Und") and record.Und:
                return -float(record.Und)
            elif altitude_m is not None and hasattr(record, "AEl") and record.AEl:
                return float(record.AEl - altitude_m)
        if self._has("GPS"):
            self._notices.add("sea_level", "The log has no geoid height, so its altitudes stay over sea level.")
        return 0.0


def _telemetry(path: Path) -> Iterator[Inertial]:
    from pymavlink import mavutil
    from pymavlink.dialects.v20 import ardupilotmega

    log, inputs, autopilot = mavutil.mavlogfile(str(path)), MavlinkInputs(), None
    log.mav, log.first_byte = ardupilotmega.MAVLink(log), False  # it would guess the protocol from the first message
    log.mav.robust_parsing = True
    try:
        while message := log.recv_msg():
            source = message.get_srcSystem(), message.get_srcComponent()
            if message.get_type() == "HEARTBEAT" and message.autopilot != ardupilotmega.MAV_AUTOPILOT_INVALID:
                autopilot = autopilot or source
            if source == autopilot:
                with suppress(InputError):
                    heard = inputs.samples(message, message._timestamp)
                    yield from (each for each in heard if not isinstance(each, LocalPosition | GlobalPosition))
    finally:
        log.close()
