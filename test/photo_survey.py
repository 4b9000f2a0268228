"""A simulated survey: its photos, and their tags."""

from functools import cache

from field_files import gimbal_angles
from flying import flight_of, samples_of

from vio_nav.core.samples import Attitude, Fix, Frame, Height

SURVEY = {
    "legs": [[16, 6, 30, 0], [14, 6, 120, 0]],
    "camera.rate_hz": 0.5,
    "gnss.rate_hz": 2,
    "gnss.error_m": 0.2,
    "gnss.origin": [-33.5, -70.6, 500],
    "ins.outage_s": 99,
    "ins.rate_hz": 10,
}
LENS = {"FocalLengthIn35mmFilm": 24}


@cache
def shots():
    """Of each photo: its frame, and the place, height and attitude at it."""
    samples = samples_of(flight_of(SURVEY))
    return [
        (
            frame,
            *(
                min((s for s in samples if type(s) is k), key=lambda s: abs(s.t - frame.t))
                for k in (Fix, Height, Attitude)
            ),
        )
        for frame in samples
        if isinstance(frame, Frame)
    ]


def dji(height, attitude):
    rtk = dict.fromkeys(("RtkStdLon", "RtkStdLat", "RtkStdHgt"), 0.3)
    roll, pitch, yaw = gimbal_angles(attitude.quat_xyzw)
    angles = {"GimbalRollDegree": roll, "GimbalPitchDegree": pitch, "GimbalYawDegree": yaw}
    return {
        f"drone-dji:{name}": f"{value:+.2f}"
        for name, value in (angles | rtk | {"RelativeAltitude": height.metres}).items()
    }
