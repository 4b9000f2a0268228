"""Isolates the wrong unit, axis or mount by which the images, the gyro and the attitude show different rotations.

Where two of the three agree, the third is at fault. A mirrored image turns as
that of a camera facing the other way would.
"""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.diagnosis import gravity
from vio_nav.diagnosis.finding import Finding
from vio_nav.diagnosis.turns import Changes, Relation, clipped, relation

LEAST_S, AMPLE_S = 3.0, 8.0  # of evidence
CLEAR, FAIR, UNRELATED = 0.85, 0.7, 0.5  # correlations
ASKEW = math.radians(20)
# Rocking swings the image's travel round too, which turns its axes by about this time of that travel.
ROCKING_S = 0.3
LEAST_GAIN, MOST_GAIN = 0.72, 1.4  # low down, travel adds up to a half to the image's tilt, but nothing to its roll
ROCKING, STEADIED = 0.004, 0.5  # rad, the root mean square of a change; and the image's share of it on a gimbal
DEGREES = math.degrees(1)
IMPOSSIBLE = 0.35  # rad, as a typical change: several times that of a small aircraft in gusts

RATES = "Publish rates in rad/s, in the body frame of the accelerations and the attitude."
CONVENTION = "Publish the orientation of the IMU's own frame as ROS does: x, y, z, w, with yaw anticlockwise from east."
NED = Finding(
    "attitude_frame",
    "By gravity and the images, the IMU's z axis is upside down: it is in FRD and NED where FLU and ENU are set, or "
    "the reverse.",
    "Change ins.attitude_frame.",
)
UNEXPLAINED = Finding(
    "unexplained",
    "The images do not turn as the IMU says, and no unit, axis, mount or time offset of up to a second explains it.",
    "Check that the camera is fixed to the IMU, that its stabilisation is off, and that both use one clock.",
)


class Comparison:
    """Compares the rotation of the images, the gyro and the attitude, and names the fault that explains a mismatch."""

    def __init__(self, changes: Changes, pull: gravity.Gravity, R_bc: np.ndarray) -> None:
        self._changes, self._gravity, self._axis = changes, pull, R_bc[:, 2]
        images, gyro, attitude, _, interval_s, _ = changes
        self._has_gyro, self._has_attitude = (bool(np.nan_to_num(each).any()) for each in (gyro, attitude))
        self._felt = gyro if self._has_gyro else attitude
        self.seen = relation(self._felt, images, interval_s)
        self._inner = relation(attitude, gyro, interval_s) if self._has_gyro and self._has_attitude else None

    @property
    def is_sound(self) -> bool:
        return _agrees(self.seen, 3) and (self._inner is None or _agrees(self._inner, 3))

    @property
    def is_unrelated(self) -> bool:
        """Whether the aircraft has rocked for long enough, and no rotation or reflection maps that onto the images."""
        seen, pair = self.seen, clipped(self._felt, self._changes.images)
        if not (seen and pair and AMPLE_S < seen.seconds < 2 * AMPLE_S):  # later, the scene is the likelier cause
            return False
        felt, told = pair
        by_axis = (felt * told).sum(axis=0) / np.sqrt((felt**2).sum(axis=0) * (told**2).sum(axis=0) + 1e-18)
        return bool(_rms(felt) > ROCKING and seen.correlations.max() < FAIR and by_axis.max() < UNRELATED)

    def finding(self) -> Finding | None:
        rates = self._degrees()
        if size := self._gravity.wrong_size():
            return Finding("imu", f"{rates.cause} {size.cause}", f"{rates.remedy} {size.remedy}") if rates else size
        return (
            rates
            or self._gimbal()
            or self._clockwise()
            or self._odd_one_out()
            or self._against_images()
            or self._force()
        )

    def _degrees(self) -> Finding | None:
        for each, expected in ((self._inner, DEGREES), (self.seen if self._has_gyro else None, 1 / DEGREES)):
            if each and _is_clear(each, 2, FAIR) and np.abs(np.log(each.gains[:2] / expected)).max() < 0.5:
                return Finding("imu", "The gyro's rates are in degrees a second: they are 57 times too large.", RATES)
        sizes = np.linalg.norm(self._changes.gyro, axis=1)
        sizes = sizes[np.isfinite(sizes)]
        is_borne_out = self._inner or (self.seen and self.seen.gains[0] > STEADIED)  # such a gyro may blind the tracker
        if not is_borne_out and len(sizes) * self._changes.interval_s > LEAST_S and np.median(sizes) > IMPOSSIBLE:
            cause = "The gyro's rates are far beyond any flight's: they are in degrees a second, or in a smaller unit."
            return Finding("imu", cause, RATES)
        return None

    def _gimbal(self) -> Finding | None:
        """Detect a camera on a gimbal. Most gimbals follow the heading, so only the tilt counts."""
        up, pair = self._gravity.up(), clipped(self._felt, self._changes.images)
        if not (pair and self.seen and self.seen.seconds > LEAST_S):
            return None
        felt, seen = (np.cross(each, up) for each in pair)
        is_scaled = (felt * seen).sum() > FAIR * len(felt) * _rms(felt) * _rms(seen) and not _agrees(self._inner, 2)
        if _rms(felt) < ROCKING or _rms(seen) > STEADIED * _rms(felt) or (is_scaled and self._has_gyro):
            return None
        if _is_clear(self.seen, 3) and np.ptp(np.log(self.seen.gains)) < 0.5:
            return None
        both = clipped(self._felt, self._changes.attitude) if self._inner else None
        if both and _rms(np.cross(both[1], up)) < STEADIED * _rms(np.cross(both[0], up)):
            return Finding(
                "imu",
                "The gyro rocks, and neither the attitude nor the image does: it is the airframe's, and they are a "
                "gimbal's.",
                "Mark the rates and accelerations absent, with a covariance of -1.",
            )
        return Finding(
            "gimbal",
            "The aircraft rocks and the image does not: the camera is on a gimbal, and the attitude is the airframe's.",
            "Give the gimbal's attitude as the IMU's, or lock the gimbal.",
        )

    def _clockwise(self) -> Finding | None:
        images, gyro, attitude, negated, interval_s, _ = self._changes
        if not self._has_attitude or (self._has_gyro and not _agrees(self.seen, 3)):
            return None
        witness = gyro if self._has_gyro else images
        as_given, as_negated = (relation(each, witness, interval_s) for each in (attitude, negated))
        three = clipped(witness, attitude, negated)
        if not (three and _agrees(as_negated, 3)) or _agrees(as_given, 3):
            return None
        if _rms(three[0] - three[2]) > _rms(three[0] - three[1]) * 0.7:
            return None
        return Finding("attitude_axes", "The orientation's yaw runs clockwise, as a compass heading does.", CONVENTION)

    def _odd_one_out(self) -> Finding | None:
        inner, (images, _, attitude, _, interval_s, _) = self._inner, self._changes
        if inner is None or (_agrees(inner, 2) and not _is_reflected(inner)):
            return None
        by_attitude = relation(attitude, images, interval_s)
        if _agrees(by_attitude, 3) and _is_clear(inner, 3) and not _agrees(self.seen, 3):
            how = _axes(inner.matrix) if _is_turned(inner) else _scale(float(np.median(inner.gains)))
            return Finding("imu", f"The gyro does not turn as the attitude and the images do: {how}.", RATES)
        if _agrees(self.seen, 3) and _is_clear(inner, 3, FAIR) and _is_turned(inner):
            return _of_attitude(inner.matrix.T, "the gyro and the images")
        if inner.seconds > AMPLE_S and not _is_clear(inner, 2, UNRELATED):
            unexplained = "and no unit or order of the axes explains it"
            if _agrees(self.seen, 3):
                cause = f"The orientation does not turn as the gyro and the images do, {unexplained}."
                return Finding("attitude_axes", cause, CONVENTION)
            if _agrees(by_attitude, 3):
                cause = f"The gyro does not turn as the attitude and the images do, {unexplained}."
                return Finding("imu", cause, RATES)
        return None

    def _against_images(self) -> Finding | None:
        seen = self.seen
        if seen is None or not _is_clear(seen, 2):
            return None
        is_planar = seen.sizes[2] < seen.sizes[1] / 2 and (_agrees(self._inner, 3) or seen.seconds > 2 * AMPLE_S)
        if not (_is_clear(seen, 3, FAIR) or is_planar):
            return None  # the third axis tells a turn from a reflection
        if _is_reflected(seen):
            if not self._has_gyro:
                return _of_attitude(seen.matrix.T, "the images")
            return Finding("imu", f"The gyro does not turn as the images do: {_axes(seen.matrix.T)}.", RATES)
        if _angle(seen.rotation) > ASKEW + math.atan(ROCKING_S * self._changes.travel_rate):
            return self._turned(seen.rotation)
        if self._has_gyro and _is_clear(seen, 3) and _is_scaled(seen) and not _agrees(self._inner, 2):
            gain = seen.gains[np.abs(seen.directions.dot(self._axis)).argmax()]
            return Finding("imu", f"The gyro does not turn as the images do: {_scale(1 / gain)}.", RATES)
        return None

    def _turned(self, rotation: np.ndarray) -> Finding:
        looks_up = self._axis.dot(rotation).dot(self._gravity.up()) > 0.3
        is_frd = _angle(rotation.dot(rotations.FLU_FROM_FRD)) < ASKEW
        if (looks_up and self._gravity.opposes_attitude()) or (is_frd and not looks_up and not self._has_attitude):
            return NED
        if self._axis.dot(rotation).dot(self._axis) > -FAIR:
            return Finding(
                "mount",
                f"The image rocks about other axes than the aircraft: the camera's mount is "
                f"{math.degrees(_angle(rotation)):.0f} degrees off its setting.",
                "`vio-nav check` finds the settings.",
            )
        cause, remedy = "The image is mirrored", "Turn off the flip in the camera or its driver"
        if not self._has_gyro:
            cause, remedy = (
                f"{cause}, or the attitude's frame is not the setting's",
                f"{remedy}, or run `vio-nav check`",
            )
        return Finding("mirrored", f"{cause}: it turns against the aircraft.", f"{remedy}.")

    def _force(self) -> Finding | None:
        looks_up = min(-self._axis[2], self._axis.dot(self._gravity.up())) > 0.3  # though it is set to look down
        is_inverted = self._has_gyro and not self._has_attitude and looks_up
        if _agrees(self.seen, 2) and (is_inverted or self._gravity.opposes_attitude()):
            cause = "The accelerometer does not point up: its sign or the order of its axes differs from the gyro's."
            return Finding("imu", cause, gravity.REMEDY)
        return None


def _of_attitude(matrix: np.ndarray, witnesses: str) -> Finding:
    how = _axes(matrix)
    return Finding("attitude_axes", f"The orientation does not turn as {witnesses} do: {how}.", CONVENTION)


def _axes(matrix: np.ndarray) -> str:
    """Describe how a sensor's axes are mixed up. `matrix` gives the reading from the true rotation."""
    if np.abs(matrix).max(axis=1).min() < math.cos(ASKEW):
        if np.linalg.det(matrix) < 0:
            return "its axes are left-handed"
        return f"its frame is turned by {math.degrees(_angle(matrix)):.0f} degrees"
    read = [f"{'-' * int(row[i] < 0)}{'xyz'[i]}" for row, i in zip(matrix, np.abs(matrix).argmax(axis=1), strict=True)]
    return f"its axes x, y, z hold the turns about {', '.join(read)}"


def _scale(gain: float) -> str:
    return f"its scale is wrong, and it reads {gain:.2g} times the true rate"


def _is_clear(found: Relation | None, directions: int, least: float = CLEAR) -> bool:
    return bool(found and found.seconds > LEAST_S and found.correlations[:directions].min() > least)


def _agrees(found: Relation | None, directions: int) -> bool:
    if found is None or not _is_clear(found, directions, FAIR) or _angle(found.rotation) > ASKEW:
        return False
    return not _is_scaled(found) and (directions < 3 or not _is_reflected(found))


def _is_reflected(found: Relation) -> bool:
    return _is_clear(found, 3, FAIR) and bool(np.linalg.det(found.matrix) < 0)


def _is_turned(found: Relation) -> bool:
    return _is_reflected(found) or _angle(found.rotation) > ASKEW


def _is_scaled(found: Relation) -> bool:
    gains = found.gains[found.correlations > FAIR]
    return bool(gains.min() > MOST_GAIN or gains.max() < LEAST_GAIN)


def _angle(rotation: np.ndarray) -> float:
    return math.acos(min(max((float(rotation.trace()) - 1) / 2, -1.0), 1.0))


def _rms(vectors: np.ndarray) -> float:
    return math.sqrt((vectors * vectors).sum() / len(vectors))
