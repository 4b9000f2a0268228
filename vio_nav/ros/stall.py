"""Whether a video has stalled while the inertial data runs on. Only stamps and the order of arrival count."""

import math

LEAST_STALL_S, LEAST_FRAMES = 0.3, 3
SLOWEST_VIDEO_S = 0.5  # between frames; photos do not stall
LONGEST_STEP_S, JUMP_BACK_S = 0.2, 1.0  # a step of the clock is no stall
PREDICT_EVERY_S = 0.1


class Stall:
    def __init__(self) -> None:
        self.seconds = 0.0  # of inertial data since the last image came, whatever the camera's latency
        self._frame_t = self._inertial_t = -math.inf
        self._interval_s, self._due_s = math.inf, 0.0

    def add_frame(self, t: float) -> None:
        if t > self._frame_t:  # one long gap does not make a slow camera
            self._interval_s = min(t - self._frame_t, 1.5 * self._interval_s + 0.01)
        self._frame_t, self.seconds = t, 0.0
        self._due_s = max(LEAST_STALL_S, LEAST_FRAMES * self._interval_s)

    def add_inertial(self, t: float) -> None:
        if not -JUMP_BACK_S < (step := t - self._inertial_t) <= 0:
            self.seconds, self._inertial_t = self.seconds + min(max(step, 0.0), LONGEST_STEP_S), t

    def wants_prediction(self) -> bool:
        """True once for each PREDICT_EVERY_S of the stall."""
        if self._interval_s > SLOWEST_VIDEO_S or self.seconds < self._due_s:
            return False
        self._due_s = self.seconds + 0.8 * PREDICT_EVERY_S
        return True
