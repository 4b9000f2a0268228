"""Whether the stamps of the inputs can be what they claim."""

from collections import deque

from vio_nav.core.errors import Notices
from vio_nav.core.samples import RawImu, Sample

SLOWEST_IMU_HZ = 8.0
JUDGED_SAMPLES = 12


class Timing:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._times: deque[float] = deque(maxlen=JUDGED_SAMPLES)

    def add(self, sample: Sample) -> None:
        if not isinstance(sample, RawImu):
            return
        times = self._times
        times.append(sample.t)
        if len(times) == JUDGED_SAMPLES and times[-1] - times[0] > (JUDGED_SAMPLES - 1) / SLOWEST_IMU_HZ:
            middle_s = sorted(b - a for a, b in zip(times, list(times)[1:], strict=False))[JUDGED_SAMPLES // 2 - 1]
            if middle_s > 1 / SLOWEST_IMU_HZ:
                cause = f"The IMU comes at only {1 / middle_s:.2g} Hz, too slowly to follow the aircraft's turns."
                self._notices.add("imu_rate", cause, "Raise its rate to 50 Hz or more.")
