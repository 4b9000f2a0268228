"""A simulated flight in the files that cameras and autopilots write."""

import struct
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from flying import START_S
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from pymavlink.dialects.v20 import ardupilotmega
from scipy.spatial.transform import Rotation

from vio_nav.core.samples import Attitude, Fix, Height, RawImu, Velocity
from vio_nav.messages.conversion import pressure_at

BOOT_S = 137.0  # on a log's clock, at the start of the flight
NED, FRD = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])


def in_ned(quat_xyzw):
    return Rotation.from_matrix(NED @ Rotation.from_quat(quat_xyzw).as_matrix() @ FRD)


def gimbal_angles(quat_xyzw):
    """Roll, pitch and yaw in degrees of a downward camera on this body, with its axis for x."""
    return (in_ned(quat_xyzw) * Rotation.from_euler("y", -90, degrees=True)).as_euler("xyz", degrees=True)


def _boot_us(sample):
    return round(1e6 * (sample.t - START_S + BOOT_S))


def write_video(path, images, rate_hz, codec="libx264"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=Fraction(rate_hz).limit_denominator(10_000))
        stream.height, stream.width = images[0].shape
        stream.options = {"crf": "20", "preset": "ultrafast", "x265-params": "log-level=none"}
        for image in images:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "gray")))
        container.mux(stream.encode())
    return path


class Record(NamedTuple):
    """Any other message of a .bin log, to stand among the samples."""

    name: str
    form: str
    columns: str
    row: tuple


def write_dataflash(path, samples):
    formats = {
        RawImu: ("IMU", "QBffffff", "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"),
        Attitude: ("ATT", "Qfff", "TimeUS,Roll,Pitch,Yaw"),
        Velocity: ("XKF1", "QBfff", "TimeUS,C,VN,VE,VD"),
        Height: ("BARO", "QBf", "TimeUS,I,Press"),
        Fix: ("GPS", "QBBLLf", "TimeUS,I,Status,Lat,Lng,Alt"),
    }
    values = {
        RawImu: lambda s: [(0, *FRD @ s.rate, *FRD @ s.force), (1, 1, 1, 1, 0, 0, -5)],  # and a second, broken IMU
        Attitude: lambda s: [in_ned(s.quat_xyzw).as_euler("xyz", degrees=True)],
        Velocity: lambda s: [(0, *NED @ s.vector)],
        Height: lambda s: [(0, pressure_at(s.metres))],
        Fix: lambda s: [(0, 3, round(s.place[0] * 1e7), round(s.place[1] * 1e7), s.place[2])],
    }
    formats |= {each.name: each[:3] for each in samples if isinstance(each, Record)}
    layouts = {
        kind: struct.Struct("<" + form.replace("L", "i").replace("N", "16s")) for kind, (_, form, _) in formats.items()
    }
    numbers = {kind: number for number, kind in enumerate(formats, 1)}
    described = [(128, 89, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns")]
    described += [(numbers[kind], layouts[kind].size + 3, *formats[kind]) for kind in formats]
    with path.open("wb") as file:
        for number, size, *words in described:
            file.write(b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, size, *map(str.encode, words)))
        for sample in samples:
            if isinstance(sample, Record):
                file.write(bytes([0xA3, 0x95, numbers[sample.name]]) + layouts[sample.name].pack(1, *sample.row))
            for row in values[type(sample)](sample) if type(sample) in values else ():
                file.write(bytes([0xA3, 0x95, numbers[type(sample)]]))
                file.write(layouts[type(sample)].pack(_boot_us(sample), *row))
    return path


def write_ulog(path, samples):
    formats = {
        RawImu: ("sensor_combined:float[3] gyro_rad;float[3] accelerometer_m_s2;", "6f"),
        Attitude: ("vehicle_attitude:float[4] q;", "4f"),
        Velocity: ("vehicle_local_position:float vx;float vy;float vz;bool v_xy_valid;", "3f?"),
        Height: ("vehicle_air_data:float baro_pressure_pa;", "f"),
        Fix: (
            "vehicle_gps_position:double latitude_deg;double longitude_deg;double altitude_ellipsoid_m;float eph;"
            "float epv;uint8_t fix_type;",
            "3d2fB",
        ),
    }
    values = {
        RawImu: lambda s: (*FRD @ s.rate, *FRD @ s.force),
        Attitude: lambda s: np.roll(in_ned(s.quat_xyzw).as_quat(), 1),
        Velocity: lambda s: (*NED @ s.vector, True),
        Height: lambda s: (pressure_at(s.metres),),
        Fix: lambda s: (*s.place, 1.5, 3.0, 3),
    }
    numbers = {kind: number for number, kind in enumerate(formats)}
    records = [(b"F", text.replace(":", ":uint64_t timestamp;").encode()) for text, _ in formats.values()]
    records += [(b"A", struct.pack("<BH", 0, numbers[k]) + formats[k][0].split(":")[0].encode()) for k in formats]
    records += [
        (b"D", struct.pack("<HQ" + formats[type(s)][1], numbers[type(s)], _boot_us(s), *values[type(s)](s)))
        for s in samples
        if type(s) in formats
    ]
    body = b"".join(struct.pack("<Hc", len(data), kind) + data for kind, data in records)
    path.write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + body)
    return path


def write_tlog(path, samples):
    """On a ground station's clock, which here reads as the autopilot's does, and with its own heartbeat first."""
    station, link = ardupilotmega.MAVLink(None, 255, 190), ardupilotmega.MAVLink(None, 1, 1)
    encoders = {
        RawImu: lambda us, s: link.raw_imu_encode(
            us, *np.rint([*FRD @ s.force / 9.80665e-3, *FRD @ s.rate * 1e3]).astype(int).tolist(), 0, 0, 0
        ),
        Attitude: lambda us, s: link.attitude_encode(us // 1000, *in_ned(s.quat_xyzw).as_euler("xyz"), 0, 0, 0),
        Velocity: lambda us, s: link.local_position_ned_encode(us // 1000, 0, 0, 0, *NED @ s.vector),
        Height: lambda us, s: link.scaled_pressure_encode(us // 1000, pressure_at(s.metres) / 100, 0, 2000),
        Fix: lambda us, s: link.gps_raw_int_encode(
            us, 3, *np.rint(np.multiply(s.place, [1e7, 1e7, 1e3])).astype(int).tolist(), 100, 100, 0, 0, 12
        ),
    }
    first = struct.pack(">Q", _boot_us(samples[0]))
    with path.open("wb") as file:
        file.write(first + station.heartbeat_encode(6, 8, 0, 0, 0).pack(station))
        file.write(first + link.heartbeat_encode(2, 3, 0, 0, 4).pack(link))
        for sample in sorted((s for s in samples if type(s) in encoders), key=lambda sample: sample.t):
            us = _boot_us(sample)
            file.write(struct.pack(">Q", us) + encoders[type(sample)](us, sample).pack(link))
    return path


def write_subtitles(path, timed_captions):
    def clock(seconds):
        whole, milliseconds = divmod(round(1e3 * seconds), 1000)
        return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"

    blocks = [f"{n}\n{clock(t)} --> {clock(t + 0.1)}\n{text}\n" for n, (t, text) in enumerate(timed_captions, 1)]
    path.write_text("\n".join(blocks), encoding="utf-8", newline="\r\n")
    return path


def write_photo(path, image, seconds, place, xmp=None, model="Mapper", as_elements=False, **tags):
    """`xmp` is by prefixed name, and `tags` by EXIF's names. A tag that is None is left out."""

    def degrees(angle):
        return float(int(abs(angle))), float(int(abs(angle) * 60 % 60)), abs(angle) * 3600 % 60

    exif = Image.Exif()
    exif[Base.Make], exif[Base.Model] = "Acme", model
    time = {"DateTimeOriginal": f"2025:06:15 12:{int(seconds) // 60:02}:{int(seconds) % 60:02}"}
    exif[IFD.Exif] = {Base[name]: value for name, value in (time | tags).items() if value is not None}
    if place:
        exif[IFD.GPSInfo] = {
            GPS.GPSLatitudeRef: "NS"[int(place[0] < 0)],
            GPS.GPSLatitude: degrees(place[0]),
            GPS.GPSLongitudeRef: "EW"[int(place[1] < 0)],
            GPS.GPSLongitude: degrees(place[1]),
            GPS.GPSAltitude: place[2],
        }
    form = "<{0}>{1}</{0}>" if as_elements else ' {0}="{1}"'
    properties = "".join(form.format(*each) for each in (xmp or {}).items())
    inner = f">{properties}</rdf:Description>" if as_elements else f"{properties}/>"
    packet = f"<x:xmpmeta><rdf:RDF><rdf:Description{inner}</rdf:RDF></x:xmpmeta>".encode()
    if image.dtype == np.uint16:
        Image.fromarray(image).save(path, "TIFF", tiffinfo={**exif, Base.XMLPacket: packet})
    else:
        segment = b"http://ns.adobe.com/xap/1.0/\0" + packet
        extra = b"\xff\xe1" + struct.pack(">H", len(segment) + 2) + segment
        Image.fromarray(image).save(path, "JPEG", quality=92, exif=exif, extra=extra)
    return path
