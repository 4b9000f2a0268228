"""The generalised likelihood ratio (GLR) of each hypothesis "a step, or a ramp, began in this source at that time".

Each hypothesis is a probe: a fault theta, of up to three axes, that the filter takes for zero. `Gaussian` follows what
it would have done to the state, and the evidence d and information C about it in the innovations. If theta has the
prior N(0, sigma^2 I), the log-likelihood ratio against no fault is

    l = d^T (C + I / sigma^2)^-1 d / 2 - log det(I + sigma^2 C) / 2
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.filter import Filter
from vio_nav.estimation.gaussian import AXES, Probes
from vio_nav.estimation.sources import SOURCES
from vio_nav.estimation.state import MOTION, POSITION

TICK_S = 0.4
# Each slot of a source begins its hypothesis anew every so many ticks: whether it is a ramp, the period and the phase.
LONGEST = 54  # ticks, for which a hypothesis is kept
STEPS, RAMPS = ((1, 0), (5, 0), (20, 0)), ((1, 0), (5, 0), (LONGEST, 0), (LONGEST, 18), (LONGEST, 36))
LADDER = (*((False, *each) for each in STEPS), *((True, *each) for each in RAMPS))
BEST, SLOTS = len(LADDER), len(LADDER) + 2  # two more slots keep the likeliest step and ramp of the short-lived ones
IS_RAMP = np.array([*(is_ramp for is_ramp, _, _ in LADDER), False, True])
RAMP_S = 10.0  # in which a ramp reaches its size
SIZES = np.array([1 / 2, 1 / 12, 1 / 72])  # sigmas of a fault, as shares of the largest: any order of size is as likely
PRIOR_ODDS = math.exp(-9.0)  # of each hypothesis and size, against no fault
TEMPERING = 2.0  # divides each l: the models' errors are neither white nor Gaussian
SUREST = 25.0  # the largest l that is believed: beyond it, all are scaled down alike


class Suspect(NamedTuple):
    """A source's likeliest hypothesis."""

    source: str
    probability: float  # of all its hypotheses
    onset_t: float
    size: float  # that the fault has reached
    full_size: float  # the same, but a ramp's after RAMP_S at the least
    is_ramp: bool


class Mixture(NamedTuple):
    """What the hypotheses, weighted by their probabilities, add to the motion (9) and then to the place (3)."""

    shift: np.ndarray
    covariance: np.ndarray


class ProbeBank:
    def __init__(self, state: Filter) -> None:
        self._filter, self._ticks, self._ticked_t = state, 0, -math.inf
        self._onsets = np.full((len(SOURCES), SLOTS), state.inputs.t)
        self._ratios, self._sizes = np.zeros((2, len(SOURCES), SLOTS))
        self._probabilities = np.zeros((len(SOURCES), SLOTS))
        self.mixture = Mixture(np.zeros(12), np.zeros((12, 12)))
        for gaussian in state.belief.both:
            gaussian.probes = Probes.none(len(gaussian.mean), self._onsets.size)
        self.tick()
        self._onsets -= TICK_S  # these come before the first readings, so they stand for faults from the start

    @property
    def fault_probability(self) -> float:
        return float(self._probabilities.sum())

    def suspects(self) -> list[Suspect]:
        """List the sources, the likeliest first."""
        found, t = [], self._filter.inputs.t
        for source, odds, onsets, sizes in zip(SOURCES, self._probabilities, self._onsets, self._sizes, strict=True):
            slot = int(odds.argmax())
            onset_t, size, is_ramp = float(onsets[slot]), float(sizes[slot]) * source.largest, bool(IS_RAMP[slot])
            grown = (t - onset_t) / RAMP_S if is_ramp else 1.0
            found.append(Suspect(source.name, float(odds.sum()), onset_t, size * grown, size * max(grown, 1), is_ramp))
        return sorted(found, key=lambda each: -each.probability)

    def tick(self) -> None:
        """Weigh the hypotheses and begin new ones, if that is due. Call when the filter has stepped."""
        state, t = self._filter, self._filter.inputs.t
        if t - self._ticked_t < TICK_S - 0.01:
            return
        self.weigh()
        # With nothing to carry the velocity, a scene that begins to move is a manoeuvre.
        may_test_scene = not state.surface.is_moving and (state.gnss.is_aiding(t) or not state.is_constant_velocity)
        for slot, (is_ramp, period, phase) in enumerate(LADDER):
            if self._ticks % period != phase:
                continue
            if period < LONGEST:
                self._keep_best(slot, BEST + is_ramp, t)
            self._onsets[:, slot], self._ratios[:, slot] = t, 0.0
            effect = np.zeros((state.size, len(SOURCES), AXES))
            for number, source in enumerate(SOURCES):
                if source.name == "scene" and not may_test_scene:
                    continue
                states = (state.faults.rates if is_ramp else state.faults.offsets)[source.name]
                effect[states, number, np.arange(len(states))] = source.largest / (RAMP_S if is_ramp else 1.0)
            for gaussian in state.belief.both:
                gaussian.probes.begin(slice(slot, None, SLOTS), effect)
        self._ticks, self._ticked_t = self._ticks + 1, t

    def _keep_best(self, slot: int, best: int, t: float) -> None:
        is_better = (self._ratios[:, slot] > self._ratios[:, best]) | (t - self._onsets[:, best] > LONGEST * TICK_S)
        if len(sources := is_better.nonzero()[0]):
            for each in self._onsets, self._ratios:
                each[sources, best] = each[sources, slot]
            for gaussian in self._filter.belief.both:
                gaussian.probes.copy_over(sources * SLOTS + slot, sources * SLOTS + best)

    def weigh(self) -> None:
        """Find each hypothesis's probability, and the mixture of them all and no fault, matched in its moments."""
        probes, shape = self._filter.belief.posterior.probes, self._onsets.shape
        strengths, axes = np.linalg.eigh(probes.information)  # along these, a fault's axes are independent
        evidence = np.einsum("hij,hi->hj", axes, probes.evidence)
        variances = 1 / (np.maximum(strengths, 0.0) + SIZES[:, None, None] ** -2.0)  # (sizes, hypotheses, axes)
        faults = variances * evidence
        ratios = (faults * evidence + np.log(variances / SIZES[:, None, None] ** 2)).sum(axis=2) / 2
        odds = PRIOR_ODDS * np.exp(ratios / max(TEMPERING, ratios.max() / SUREST))
        weights = odds / (1 + odds.sum())
        self._ratios, self._probabilities = ratios.max(axis=0).reshape(shape), weights.sum(axis=0).reshape(shape)
        self._sizes = np.sqrt((faults[ratios.argmax(axis=0), np.arange(len(axes))] ** 2).sum(axis=1)).reshape(shape)

        rows = np.concatenate(
            [probes.effect[MOTION], probes.effect[POSITION] + probes.effect[self._filter.gnss.origin]]
        )
        effects = rows.reshape(12, -1, AXES).transpose(1, 0, 2) @ axes  # (hypotheses, 12, axes)
        weighted = weights[:, :, None] * faults
        moments = np.einsum("shi,shj->hij", weighted, faults)
        moments[:, range(AXES), range(AXES)] += np.einsum("sh,shi->hi", weights, variances)
        shift = np.einsum("hri,hi->r", effects, weighted.sum(axis=0))
        self.mixture = Mixture(
            shift, np.tensordot(effects @ moments, effects, ([0, 2], [0, 2])) - np.outer(shift, shift)
        )
