"""Everything that the event log can change and replay: the filter, its window, and the probes of the fault test."""

import numpy as np

from vio_nav.core.settings import Settings
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.probes import ProbeBank
from vio_nav.estimation.window.loop_correction import Correction
from vio_nav.estimation.window.visual_updater import VisualUpdater
from vio_nav.synchronisation.alignment import Motion


class Solution:
    def __init__(self, first: Motion, settings: Settings) -> None:
        self.filter = Filter(first, settings)
        self.vision, self.probes = VisualUpdater(self.filter), ProbeBank(self.filter)
        self.smoother = self.vision.smoother
        self.loop_correction = Correction(self.filter, self.smoother)

    def advance(self, motion: Motion) -> np.ndarray:
        """Move on to the end of the motion, and return the travel."""
        travel = self.filter.advance(motion)
        if self.filter.is_current:
            self.probes.tick()
        return travel

    def catch_up(self) -> None:
        """Step the filter over the motions that it has only coasted through."""
        self.filter.catch_up()
        self.probes.tick()
