"""What is made of it when the camera and the INS disagree: the state, the warning, and the wider covariance."""

import math

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation.sensors.camera import FIRST_DEPTH_M
from vio_nav.estimation.window.agreement import LARGEST_TURN, Verdict
from vio_nav.estimation.window.innovation import Innovation

GATE = 60.0  # of a innovation's chi-square, which has about five degrees of freedom
FIRST_FREEDOM, MEMORY = 25.0, 0.99  # the running misfit starts as if from five keyframes, and recalls about a hundred
LONGEST_UNSCALED = 1.0  # heights of travel, which the window can still rescale
BRIDGED_DOUBT = 0.1  # of the distance flown on a heading that only vision vouches for
MISREAD_DOUBT = 0.5  # of the distance flown on a velocity in the wrong frame, which may point anywhere


class Disputes:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._heading_step = 0.0  # added to the INS heading, to undo a jump that the camera did not see
        self.vision_refused = self._velocity_misread = False
        self._gated = False  # at the last keyframe
        self._flown_m = self._disputed_m = self._guessed_m = self._unscaled = 0.0
        self._chi_square = self._freedom = FIRST_FREEDOM

    @property
    def open(self) -> bool:
        return self.vision_refused or self._gated or self._heading_step != 0 or self._velocity_misread

    @property
    def gate(self) -> float:
        return GATE * self.misfit

    @property
    def misfit(self) -> float:
        """By what factor in variance the sensors are worse than they are modelled to be; at least one."""
        return max(self._chi_square / self._freedom, 1.0)

    def advance(self, travel_m: float) -> None:
        share = MISREAD_DOUBT if self._velocity_misread else BRIDGED_DOUBT if self.open else 0.0
        self._disputed_m += travel_m * (1.0 if self.vision_refused else share)
        self._flown_m += travel_m

    @property
    def variance(self) -> float:
        """Of each horizontal axis, from the stretches that were in dispute or had no scale."""
        return self._disputed_m**2 + self._guessed_m**2

    def hand_over(self, kept: float) -> float:
        """The variance beyond `kept`, to a filter that is about to measure it."""
        excess = max(self.variance - kept, 0.0)
        if excess:
            self._disputed_m, self._guessed_m = math.sqrt(kept), 0.0
        return excess / self.misfit**2

    def widened(self, position_covariance: np.ndarray) -> np.ndarray:
        """Sigma, not variance, grows by the misfit: unmodelled errors persist, so surprises understate them."""
        return self.misfit**2 * position_covariance

    def heading_jump(self, turn: float) -> float | None:
        """`turn` is that of the ground between two levelled images. Returns the correction for a jump, if any."""
        if abs(turn) < LARGEST_TURN:
            return None
        self._warn(f"The INS heading and the camera disagree by {abs(math.degrees(turn)):.0f} degrees about a turn.")
        before, step = self._heading_step, math.remainder(self._heading_step - turn, math.tau)
        self._heading_step = 0.0 if self.vision_refused or abs(step) < LARGEST_TURN else step
        return self._heading_step - before

    def allow(self, metres: float) -> None:
        self._disputed_m = math.hypot(self._disputed_m, metres)

    def take_scale(self, is_known: bool, shift: float) -> None:
        """`shift` is the travel that the camera saw, in heights above the ground."""
        self._unscaled = 0.0 if is_known else self._unscaled + shift
        if self._unscaled > LONGEST_UNSCALED:
            self._notices.add(
                "no_scale",
                "Nothing gives the scale: the camera sees travel, but not how far. Distances are a guess.",
                "Supply GNSS or a velocity for the first seconds of flight, or start before take-off with an IMU "
                "or a barometer.",
            )
            self._guessed_m += shift * FIRST_DEPTH_M

    def take_misread_velocity(self) -> None:
        """It stays in use, as it may be all that gives the scale, and it was as wrong before it was found out."""
        if not self._velocity_misread:
            self._velocity_misread = True
            self.allow(MISREAD_DOUBT * self._flown_m)

    def take_verdict(self, verdict: Verdict) -> None:
        if verdict.agrees is False:
            self._warn(verdict.complaint)
        if verdict.agrees is not None:
            self.vision_refused = not verdict.agrees

    def take_surprise(self, innovation: Innovation | None) -> None:
        self._gated = innovation is not None and innovation.nis > self.gate
        if innovation and not self._gated:
            self._chi_square = MEMORY * self._chi_square + innovation.nis
            self._freedom = MEMORY * self._freedom + max(innovation.freedom, 1.0)
        elif innovation:
            metres, degrees = np.linalg.norm(innovation.change[:3]), np.degrees(np.linalg.norm(innovation.change[3:]))
            self.allow(float(metres))
            self._notices.add(
                "surprise",
                f"Between two images the camera and the INS differ by {metres:.1f} m and {degrees:.1f} degrees, far "
                "beyond their uncertainty. The camera was believed.",
                "The likely cause is a reset of the INS's heading or velocity, a wrong camera mount or lens, or "
                "a moving scene.",
            )

    def _warn(self, cause: str) -> None:
        self._notices.add(
            "contradiction",
            cause,
            "The cause may be a velocity in another frame (ins.velocity_frame), a turned camera mount, or a wrong "
            "heading. `vio-nav check` tells them apart.",
        )
