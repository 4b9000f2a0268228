"""Moves sources that are stamped on their own clock, such as GPS time or the time since boot, onto the camera's.

Samples that arrive together were measured together, to within their latency. So the order of arrival gives the offset:
the IMU's against the images, at the start, and any other source's against the IMU, at any time.
"""

import math
import statistics

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Aiding, Attitude, Fix, Frame, Height, MagneticField, Range, RawImu, Sample, Velocity
from vio_nav.synchronisation.alignment import LATEST_FRAME_S
from vio_nav.synchronisation.clock_leaps import LONGEST_INTERVAL_S, earlier

NAMES = {RawImu: "imu", Fix: "gnss", Velocity: "velocity", Height: "pressure", Range: "range"}
NAMES |= {MagneticField: "magnetometer"}
LEAST_OFFSET_S = 1.2  # a smaller one cannot be told from latency
EVIDENCE_S, FEWEST_LEADS, MOST_HELD = 0.5, 3, 2000
TIME_SCALES_S, TIME_ZONE_S = (0, 18, -18, 19, -19, 37, -37), 900  # between UTC, GPS time and TAI, in any zone
LATENCY_S = 0.4  # an offset this near to a known one is that one

Lead = tuple[Sample, float]  # a sample, and how far the stamp under test was ahead of its reference on arrival


class ClockOffsets:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._offsets_s = dict.fromkeys(NAMES, 0.0)
        self._held: dict[type, list[Lead]] = {kind: [] for kind in NAMES}
        self._early: list[Sample] | None = []  # until the IMU's clock is known
        self._camera_t = self._imu_t = self._imu_interval_s = math.nan

    @property
    def imu_offset_s(self) -> float:
        return self._offsets_s[RawImu]

    def removed(self, sample: Sample) -> list[Sample]:
        """Return the samples that are ready, less their clocks' offsets.

        One that is far from the others is held until its clock is known.
        """
        if self._early is not None:
            return self._at_start(sample, self._early)
        if isinstance(sample, Frame):
            self._camera_t = sample.t
            return [sample]
        return self._shifted(sample)

    def _at_start(self, sample: Sample, early: list[Sample]) -> list[Sample]:
        """Hold back all but the images, until the IMU has been compared with them."""
        if isinstance(sample, Frame):
            self._camera_t = sample.t
        else:
            early.append(sample)
            self._hear(sample)
        lead_s, leads = self._imu_t - self._camera_t, self._held[RawImu]
        if isinstance(sample, Frame) and math.isfinite(lead_s):
            leads.append((sample, lead_s))
        is_known = -LEAST_OFFSET_S < lead_s < LATEST_FRAME_S or self._has_judged(RawImu, leads)  # images may come late
        released: list[Sample] = []
        if is_known or len(early) > MOST_HELD:
            self._early = None if is_known else []
            first_t = next((each.t for each in early if isinstance(each, RawImu | Attitude)), self._imu_t)
            self._imu_t = first_t - self.imu_offset_s
            released = [shifted for each in early for shifted in self._shifted(each)]
        return [*released, sample] if isinstance(sample, Frame) else released

    def _shifted(self, sample: Sample) -> list[Sample]:
        kind = RawImu if isinstance(sample, Attitude) else Fix if isinstance(sample, Aiding) else type(sample)
        shifted = earlier(sample, round(1e9 * offset_s)) if (offset_s := self._offsets_s[kind]) else sample
        if kind is RawImu:
            self._hear(shifted)
            return [shifted]
        if isinstance(sample, Aiding):  # it may come from the receiver or from the autopilot
            return [min(sample, shifted, key=lambda each: abs(each.t - self._imu_t))]
        held, is_far = self._held[kind], min(abs(shifted.t - t) for t in (self._imu_t, self._camera_t)) > LEAST_OFFSET_S
        if not (held or is_far):  # nearly always
            return [shifted]
        held.append((sample, sample.t - self._imu_t))
        if is_far and self._imu_interval_s < LONGEST_INTERVAL_S and not self._has_judged(kind, held):
            return []
        self._held[kind] = []
        return [earlier(each, round(1e9 * self._offsets_s[kind])) for each, _ in held]

    def _hear(self, sample: Sample) -> None:
        if isinstance(sample, RawImu | Attitude) and sample.t != self._imu_t:
            self._imu_t, self._imu_interval_s = sample.t, abs(sample.t - self._imu_t)

    def _has_judged(self, kind: type, leads: list[Lead]) -> bool:
        """Tell whether there are enough measurements of an offset, and adopt it if both clocks ran at one rate."""
        span_s = abs(leads[-1][0].t - leads[0][0].t) if leads else 0.0
        if len(leads) < FEWEST_LEADS or (span_s < EVIDENCE_S and len(leads) < MOST_HELD):
            return False
        if abs(leads[-1][1] - leads[0][1]) < span_s / 2 and self._imu_interval_s < LONGEST_INTERVAL_S:
            lead_s = statistics.median(lead for _, lead in leads)
            known = [self.imu_offset_s, *(TIME_ZONE_S * round(lead_s / TIME_ZONE_S) + each for each in TIME_SCALES_S)]
            self._offsets_s[kind] = offset_s = next((each for each in known if abs(each - lead_s) < LATENCY_S), lead_s)
            self._notices.add(
                f"clock_offset:{NAMES[kind]}",
                f"By the order of arrival, the {NAMES[kind]} input is stamped on another clock than the images, "
                f"{offset_s:+.2f} s from theirs. The offset was taken out.",
                "Make all drivers stamp with the same clock: the order cannot show an input's latency.",
            )
        return True
