"""What is said about each fault that arises in flight. docs/troubleshooting.md lists the kinds. None of it steers."""

import math

from vio_nav.core.errors import Notices
from vio_nav.core.settings import LONGEST_TIME_OFFSET_S
from vio_nav.estimation.probes import Suspect
from vio_nav.estimation.sensors.imu import LONGEST_HOLD_S
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.sources import BY_NAME

MOST_RETURNS, LEAST_OUTAGE_M = 20, 2.0
RETURNS = "It counts for little until it agrees again."
CHECK_FRAMES = (
    "The cause may be a velocity in another frame (ins.velocity_frame), a turned camera mount, or a wrong heading. "
    "`vio-nav check` tells them apart."
)
WORDS = {
    "gyro": (f"The gyro disagrees with the other sensors. {RETURNS}", "Check the IMU."),
    "accelerometer": (
        f"The IMU's accelerometer disagrees with the other sensors. {RETURNS}",
        "Vibration that makes it clip is the usual cause. Balance the propellers, and mount the IMU softly.",
    ),
    "held_force": (
        "The IMU's accelerometer repeats each reading: its accelerations are renewed at only {:.2g} Hz.",
        "Raise the rate of the raw IMU stream. With MAVROS, use imu/data_raw.",
    ),
    "tilt": (
        f"The INS's roll and pitch disagree with the other sensors. {RETURNS}",
        "Check the autopilot's estimator.",
    ),
    "heading_step": (
        f"The INS heading (yaw) has turned, and the other sensors have not. {RETURNS}",
        "Check the compass for magnetic interference. If the autopilot was correcting its heading, ours is now off.",
    ),
    "heading": (
        "The INS heading (yaw) is {:.0f} degrees off north, by the fixes and the camera. It has been corrected.",
        "The yaw may count from where the nose first pointed, or the compass is not calibrated. A camera that is "
        "turned on its mount looks the same.",
    ),
    "magnetometer": (
        f"The magnetometer's field has changed, and the aircraft did not turn. {RETURNS}",
        "Keep the compass away from iron and from power cables.",
    ),
    "barometer": (
        f"The barometer's height changes in ways that the other sensors do not show. {RETURNS}",
        "Shield it from light and from the propellers' wash.",
    ),
    "rangefinder": (
        f"The rangefinder reads {{:.1f}} m, and the other sensors put the ground {{:.0f}} m below. {RETURNS}",
        "The lidar may see the airframe or its load, or report in another unit.",
    ),
    "velocity": (
        f"The INS velocity changes in ways that the other sensors do not show. {RETURNS}",
        "Check the autopilot's estimator, and the GNSS that aids it.",
    ),
    "velocity_variance": (
        f"The INS velocity errs by more than its reported variance allows. {RETURNS}",
        "Check the autopilot's estimator. If it has lost GNSS, publish a variance that grows, or none.",
    ),
    "gnss_disagrees": (
        "The GNSS fixes have stepped {:.0f} m away from the track, so they are not followed.",
        "Near buildings, a jammer or a spoofer, that is the receiver's fault. They are taken up when they agree again.",
    ),
    "gnss_strays": (
        "The GNSS fixes have crept away from the track, by about {:.0f} m, so they are not followed.",
        "If the receiver is sound, check the INS velocity's size and frame, and the lens.",
    ),
    "camera": (
        "The camera's images have turned, and the aircraft has not. The mount is being learnt again.",
        "Check that the camera is fixed to the airframe, and its stamps.",
    ),
    "zoom": (
        "The camera has zoomed: the focal length is not what CameraInfo says. The lens is being learnt again.",
        "Lock the zoom and the focus, or make the driver update CameraInfo.",
    ),
    "moving_scene": (
        "What the camera tracks is not fixed to the ground: {}. It only steadies the estimate, and sigma grows.",
        "Over water or cloud, keep some ground in view, or cross quickly.",
    ),
    "surprise": (
        "Between two images the camera and the INS differ by {:.1f} m and {:.1f} degrees, far beyond their "
        "uncertainty. The camera was believed.",
        "The likely cause is a reset of the INS's heading or velocity, a wrong mount or lens, or a moving scene.",
    ),
    "contradiction": ("{}", CHECK_FRAMES),
    "no_scale": (
        "Nothing gives the scale: the camera sees travel, but not how far. Distances are a guess.",
        "Supply GNSS or a velocity for the first seconds of flight, or start before take-off with an IMU or a "
        "barometer.",
    ),
    "clock_step": (
        "The camera's clock and the inertial one stepped {:.2f} s apart.",
        "Let the time synchronisation settle before the flight.",
    ),
    "no_north": ("Nothing gives north, so the first heading counts as zero: x is where the nose first pointed.", ""),
}


class Warnings:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._outage_s, self._returns = 0.0, 0
        self._aided_m = self._unaided_m = 0.0  # the distance flown at the last keyframe with fixes, and without
        self._holding: set[str] = set()  # the kinds whose cause lasts

    def name(self, kind: str, *figures: object) -> None:
        cause, remedy = WORDS[kind]
        self._notices.add(kind, cause.format(*figures), remedy)

    def name_suspects(self, suspects: list[Suspect], solution: Solution) -> None:
        """Name the one source that was isolated, or else the rivals under the likeliest's kind."""
        first, state = suspects[0], solution.filter
        kind = BY_NAME[first.source].warning
        if first.source == "gnss" and first.is_ramp:
            kind = "gnss_strays"
        elif first.source == "velocity" and state.inputs.velocity_variance is not None:
            kind = "velocity_variance"
        if len(suspects) > 1:
            *others, last = (BY_NAME[each.source].words for each in suspects)
            cause = f"The sensors disagree, and the cause is {', '.join(others)} or {last}. Sigma covers each."
            self._notices.add(kind, cause, WORDS[kind][1])
        elif first.source == "rangefinder":
            self.name(kind, state.rangefinder.reading_m, state.scene.height(state.nominal.x))
        else:
            self.name(kind, "the other sensors do not share its motion" if first.source == "scene" else first.size)

    def name_time_offset(self, offset_s: float, step_s: float) -> None:
        """Name an offset that was found, and the step of a clock that led to it, if there was one."""
        may_be_set = abs(offset_s) <= LONGEST_TIME_OFFSET_S and not step_s
        setting = f", or set camera.time_offset_s to {offset_s:.2f}" if may_be_set else ""
        self._notices.add(
            "time_offset",
            f"By the gyro and the image's rotation, images are taken {abs(offset_s):.2f} s "
            f"{'after' if offset_s > 0 else 'before'} their stamps. That time offset is now used.",
            f"Make the driver stamp the exposure{setting}.",
        )
        if step_s:
            self.name("clock_step", step_s)

    def name_lasting(self, solution: Solution, is_unscaled: bool) -> None:
        """Name each cause that shows in the solution itself, once as it begins."""
        state, vision = solution.filter, solution.vision
        jump = f"The INS heading and the camera disagree by {abs(math.degrees(vision.heading_step)):.0f} degrees."
        step = vision.surprise
        found: list[tuple[str, object, tuple[object, ...]]] = [
            ("held_force", state.imu.is_held, (1 / max(state.imu.hold_s, LONGEST_HOLD_S),)),
            ("moving_scene", vision.scene.moves, (vision.scene.kind.value,)),
            ("contradiction", vision.complaint or vision.heading_step, (vision.complaint or jump,)),
            ("surprise", step, (step.metres, math.degrees(step.angle)) if step else ()),
            ("no_scale", is_unscaled, ()),
            ("no_north", state.lacks_north, ()),
        ]
        for kind, holds, figures in found:
            if holds and kind not in self._holding:
                self.name(kind, *figures)
        self._holding = {kind for kind, holds, _ in found if holds}

    def note_return(self, solution: Solution, is_photo: bool) -> None:
        """Note that the fixes have come back after an outage in flight. Call it at each keyframe.

        It is no outage if the last keyframe had a fix, as photos do, or if the aircraft has not moved.
        """
        state, missed_m = solution.filter, self._unaided_m - self._aided_m
        if not state.gnss.is_aiding(state.inputs.t):
            self._unaided_m = state.flown_m
            return
        self._aided_m = self._unaided_m = state.flown_m
        gap_s, apart_m = state.gnss.returned
        if gap_s != self._outage_s and missed_m > LEAST_OUTAGE_M and self._returns < MOST_RETURNS:
            self._returns += 1
            apart = "" if is_photo else f", {apart_m:.1f} m from the estimate"  # a photo's fix comes before its tracks
            self._notices.add(f"gnss_return:{self._returns}", f"GNSS was taken up again after {gap_s:.0f} s{apart}.")
        self._outage_s = gap_s
