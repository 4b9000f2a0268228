"""Withholds the fixes and the velocity for a part of a flight, and scores the estimate against those fixes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from vio_nav.core.geodesy import Place, offset
from vio_nav.core.samples import Aiding, Fix, Sample, Velocity
from vio_nav.estimation.earth import DEFAULT_SIGMA_M
from vio_nav.evaluation.consistency import Consistency

LONGEST_GAP_S = 2.0  # between fixes that are interpolated
LEAST_STRIDE_M = 5.0  # shorter steps would add the receiver's noise to the distance
SLACK_M = 2.0  # beyond three sigma


@dataclass
class LossScores:
    at_s: float  # after the first frame
    duration_s: float
    distance_m: float
    worst_error_m: float
    final_error_m: float
    drift_percent: float | None
    time_to_5_m_s: float | None
    time_to_20_m_s: float | None
    within_3_sigma: float  # the share of the errors, by the estimate's sigma and the fixes' own together, and SLACK_M
    within_3_sigma_strict: float  # these two are a Consistency's, by the same sigmas
    median_error_over_sigma: float
    median_error_m: float
    regained_at_s: float | None

    @property
    def words(self) -> str:
        share = (
            ""
            if self.drift_percent is None
            else f", or {self.drift_percent:.2f}% of the {self.distance_m:.0f} m flown since"
        )
        passed = [
            f"never passed {limit} m" if time_s is None else f"passed {limit} m after {time_s:.0f} s"
            for limit, time_s in ((5, self.time_to_5_m_s), (20, self.time_to_20_m_s))
        ]
        consistency = Consistency(self.within_3_sigma_strict, self.median_error_over_sigma)
        until = "s on" if self.regained_at_s is None else f"to {self.regained_at_s:g} s"
        return (
            f"With GNSS withheld from {self.at_s:g} {until}, the worst error was {self.worst_error_m:.1f} m{share}. "
            f"It {passed[0]}"
            + ("." if self.time_to_5_m_s is None else f", and {passed[1]}.")
            + f" By those fixes its sigma is {consistency.words}."
        )


class ScoredLoss(NamedTuple):
    scores: LossScores
    times: np.ndarray
    errors: np.ndarray  # horizontal distances from the withheld fixes


class GnssLoss:
    def __init__(self, at_s: float, first_frame_t: float, regain_at_s: float | None = None) -> None:
        self.at_s, self.t, self._regain_at_s = at_s, first_frame_t + at_s, regain_at_s
        self.end_t = math.inf if regain_at_s is None else first_frame_t + regain_at_s
        self._withheld: dict[float, tuple[float, ...]] = {}  # latitude, longitude, and the variances east and north

    def withheld_from(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        is_told = False
        for sample in samples:
            if self.t <= sample.t < self.end_t and isinstance(sample, Fix | Aiding | Velocity):
                if isinstance(sample, Fix):
                    variances = sample.variance[:2] if sample.variance else (DEFAULT_SIGMA_M[0] ** 2,) * 2
                    self._withheld[sample.t] = sample.place.latitude, sample.place.longitude, *variances
                continue
            if not is_told and sample.t > self.t - 1:
                is_told = True
                yield Aiding(self.t, False)
            yield sample

    def score(self, track: np.ndarray, variances: np.ndarray) -> ScoredLoss | None:
        """Score an estimate against the withheld fixes. None if none of them lies along it.

        `track` has its rows of time, latitude and longitude, and `variances` those east and north.
        """
        if not self._withheld:
            return None
        fixes = np.array([(t, *fix) for t, fix in sorted(self._withheld.items())])
        fixes[:, 2] = np.degrees(np.unwrap(np.radians(fixes[:, 2])))
        t = track[:, 0]
        after = np.minimum(np.searchsorted(fixes[:, 0], t - 1e-3), len(fixes) - 1)
        gap = fixes[after, 0] - fixes[np.maximum(after - 1, 0), 0]
        within = (t > fixes[0, 0]) & (t < fixes[-1, 0]) & (gap < LONGEST_GAP_S)
        within |= np.abs(fixes[after, 0] - t) < 2e-3
        track, variances, fix_variances = track[within], variances[within], fixes[after[within], 3:]
        if not len(track):
            return None
        times = track[:, 0]
        true = np.column_stack([np.interp(times, fixes[:, 0], fixes[:, i]) for i in (1, 2)])
        offsets = np.array([_offset(a, b) for a, b in zip(true, track[:, 1:3], strict=True)])
        errors = np.linalg.norm(offsets, axis=1)
        sigmas = np.sqrt(variances.max(axis=1) + fix_variances.max(axis=1))
        distance_m, last = 0.0, true[0]
        for point in true[1:]:
            if (stride := math.hypot(*_offset(last, point))) > LEAST_STRIDE_M:
                distance_m, last = distance_m + stride, point
        worst = float(errors.max())
        scores = LossScores(
            at_s=self.at_s,
            duration_s=float(times[-1] - self.t),
            distance_m=distance_m,
            worst_error_m=worst,
            final_error_m=float(errors[-1]),
            drift_percent=100 * worst / distance_m if distance_m else None,
            time_to_5_m_s=self._time_to(times[errors > 5]),
            time_to_20_m_s=self._time_to(times[errors > 20]),
            within_3_sigma=float(np.mean(errors <= 3 * sigmas + SLACK_M)),
            **asdict(Consistency.of(offsets, np.sqrt(variances + fix_variances))),
            median_error_m=float(np.median(errors)),
            regained_at_s=self._regain_at_s,
        )
        return ScoredLoss(scores, times, errors)

    def _time_to(self, beyond: np.ndarray) -> float | None:
        return float(beyond[0] - self.t) if len(beyond) else None


def _offset(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Give the metres east and north from one latitude and longitude to another."""
    return offset(Place(a[0], a[1], 0.0), Place(b[0], b[1], 0.0))[:2]
