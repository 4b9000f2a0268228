"""The states that take up a source's fault once it has been found: its bias may then step, ramp and wander."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.belief import Belief
from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

GROWTH_S = 10.0  # in which a loosened bias may ramp, or wander, by the fault's size
RATE_TIME_S = 60.0  # for which a ramp lasts
FADING_S = 10.0  # in which the wandering's variance fades, after the fault was found
LOOSE_S = 15.0  # for which the source counts as excluded


class Loosening(NamedTuple):
    size: float
    found_t: float
    lasting: float  # the part of the size by which the bias goes on wandering


class FaultStates(Sensor):
    def __init__(self, layout: Layout, biases: dict[str, slice]) -> None:
        """Give each source as many states for its rate as it has in `biases`."""
        self.offsets = {name: np.r_[states] for name, states in biases.items()}
        self.rates = {name: np.r_[layout.add([0.0] * len(states))] for name, states in self.offsets.items()}
        self._all = np.concatenate([*self.offsets.values()]), np.concatenate([*self.rates.values()])
        self.loosened: dict[str, Loosening] = {}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.F[self._all], step.keep[self._all[1]] = step.dt, math.exp(-step.dt / RATE_TIME_S)
        for name, (size, found_t, lasting) in self.loosened.items():
            walk = (size / GROWTH_S) ** 2 * step.dt * math.exp(min(found_t - motion.t, 0.0) / FADING_S)
            step.walk[self.offsets[name]] += walk + (lasting / GROWTH_S) ** 2 * step.dt
            step.walk[self.rates[name]] += walk / GROWTH_S

    def loosen(self, belief: Belief, name: str, loosening: Loosening) -> None:
        """Allow for a fault of about this size that begins now."""
        size, found_t, lasting = loosening
        belief.inflate_states(self.offsets[name], size)
        belief.inflate_states(self.rates[name], size / GROWTH_S)
        if before := self.loosened.get(name):
            size = max(size, before.size * math.exp((before.found_t - found_t) / (2 * FADING_S)))
            lasting = max(lasting, before.lasting)
        self.loosened[name] = Loosening(size, found_t, lasting)

    def is_loose(self, name: str, t: float) -> bool:
        return name in self.loosened and t < self.loosened[name].found_t + LOOSE_S

    def readmit(self, belief: Belief, name: str) -> None:
        """Take the source for unbiased again."""
        states = np.concatenate([self.offsets[name], self.rates[name]])
        H = np.eye(belief.size)[states]
        belief.measure(H, -belief.posterior.mean[states], np.full(len(states), (1e-4 * self.loosened[name].size) ** 2))
        del self.loosened[name]
