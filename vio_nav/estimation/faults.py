"""What is said about each fault that arises in flight. docs/troubleshooting.md lists the kinds."""

import math

from vio_nav.core.errors import Notices
from vio_nav.estimation.sensors.imu import LONGEST_HOLD_S
from vio_nav.estimation.window.visual_updater import LONGEST_UNSCALED, VisualUpdater

RETURNS = "It is left out until it agrees again."
CHECK_FRAMES = (
    "The cause may be a velocity in another frame (ins.velocity_frame), a turned camera mount, or a wrong heading. "
    "`vio-nav check` tells them apart."
)
WORDS = {
    "imu": (
        "{} The rates and accelerations are not used.",
        "They must be in rad/s and m/s^2, with gravity, and in the body frame of the attitude. For a gimbal's "
        "attitude, mark them absent with a covariance of -1.",
    ),
    "gyro": ("The gyro disagrees with the camera and another sensor, and counts for little.", "Check the IMU."),
    "accelerometer": (
        "The IMU's accelerometer disagrees with the other sensors, and counts for little until it agrees again.",
        "Vibration that makes it clip is the usual cause. Balance the propellers, and mount the IMU softly.",
    ),
    "held_force": (
        "The IMU's accelerometer repeats each reading: its accelerations are renewed at only {:.2g} Hz.",
        "Raise the rate of the raw IMU stream. With MAVROS, use imu/data_raw.",
    ),
    "tilt": (f"The INS's roll and pitch move, and the gyro does not. {RETURNS}", "Check the autopilot's estimator."),
    "heading_step": (
        f"The INS heading (yaw) jumped or was dragged round, and the gyro did not turn with it. {RETURNS}",
        "Check the compass for magnetic interference. If the autopilot was correcting its heading, ours is now off.",
    ),
    "heading": (
        "The INS heading (yaw) is {:.0f} degrees off north, by the fixes and the camera. It has been corrected.",
        "The yaw may count from where the nose first pointed, or the compass is not calibrated. A camera that is "
        "turned on its mount looks the same.",
    ),
    "magnetometer": (
        f"The magnetometer's field has changed in strength, dip or direction, and the gyro did not turn. {RETURNS}",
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
    "velocity_frame": (
        "The INS velocity changes in ways that the other sensors do not show. It may be in another frame.",
        "`vio-nav check` finds the right ins.velocity_frame.",
    ),
    "velocity_variance": (
        "The INS velocity drifts by more than its reported variance allows, or is in another frame.",
        "Publish a variance that grows, or none, or set topics.gnss, so that the drift is expected in time. "
        "`vio-nav check` tests the frame.",
    ),
    "gnss_disagrees": (
        "The GNSS fixes have stepped {:.0f} m away from the track, so they are left out.",
        "Near buildings, a jammer or a spoofer, that is the receiver's fault. They are taken up when they agree again.",
    ),
    "gnss_strays": (
        "The GNSS fixes and the track have crept {:.0f} m apart. Either may be wrong, so sigma covers both.",
        "If the receiver is sound, check the INS velocity's size and frame, and the lens.",
    ),
    "camera": (
        f"The camera's images turn, and the gyro and the INS do not. {RETURNS}",
        "Check that the camera is fixed to the airframe, and its stamps.",
    ),
    "zoom": (
        "The camera has zoomed: the focal length is not what CameraInfo says. The lens is being learnt again.",
        "Lock the zoom, or make the driver update CameraInfo.",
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
}


def name(notices: Notices, kind: str, *figures: object) -> None:
    cause, remedy = WORDS[kind]
    notices.add(kind, cause.format(*figures), remedy)


def lasting(solution: VisualUpdater) -> dict[str, tuple[object, ...]]:
    """The kinds whose cause shows in the solution itself, with the figures for their words."""
    state, step = solution.filter, solution.innovation if solution.last_link.linked else None
    jump = f"The INS heading and the camera disagree by {abs(math.degrees(solution.heading_step)):.0f} degrees."
    found: list[tuple[str, object, tuple[object, ...]]] = [
        ("held_force", state.imu.is_held, (1 / max(state.imu.hold_s, LONGEST_HOLD_S),)),
        ("velocity_frame", state.velocity.is_misread, ()),
        ("velocity_variance", state.velocity.hides_drift(state.nominal.x), ()),
        ("moving_scene", solution.scene.moves, (solution.scene.kind.value,)),
        ("contradiction", solution.complaint or solution.heading_step, (solution.complaint or jump,)),
        ("surprise", step, (step.metres, math.degrees(step.angle)) if step else ()),
        ("no_scale", solution.unscaled > LONGEST_UNSCALED, ()),
    ]
    return {kind: figures for kind, holds, figures in found if holds}
