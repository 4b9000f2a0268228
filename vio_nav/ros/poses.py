"""One pose for each frame, in order, whichever thread has it first: the estimator's own, or an extrapolated one."""

import math
import threading
from collections import deque
from collections.abc import Callable

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate
from vio_nav.ros.defects import surviving
from vio_nav.ros.extrapolation import Extrapolator
from vio_nav.synchronisation.alignment import MOST_WAITING_FRAMES


class Poses:
    def __init__(self, publish: Callable[[Estimate, float], None], notices: Notices) -> None:
        self.extrapolator = Extrapolator()
        self.lock = threading.Lock()  # held by whoever publishes
        self._publish, self._notices = publish, notices
        self._owed: deque[tuple[int, float]] = deque(maxlen=MOST_WAITING_FRAMES)  # stamps and arrivals

    @property
    def owed_since(self) -> float:
        with self.lock:
            return self._owed[0][1] if self._owed else math.inf

    def owe(self, stamp_ns: int, arrival: float) -> None:
        with self.lock:
            self._owed.append((stamp_ns, arrival))

    def give_up_newest(self) -> None:
        with self.lock:
            if self._owed:
                self._owed.pop()

    def extrapolate(self) -> bool:
        """For the oldest frame that has had no pose. While that cannot be done, the later ones wait for it."""
        with self.lock, surviving(self._notices, "pose"):
            if self._owed and (estimate := self.extrapolator.extrapolated(self._owed[0][0])):
                self._publish(estimate, self._owed.popleft()[1])
                return True
        return False

    def add_own(self, estimate: Estimate, arrival: float) -> None:
        with self.lock, surviving(self._notices, "pose"):
            while self._owed and (self._owed[0][0] <= estimate.stamp_ns or self._owed[0][1] < arrival):
                self._owed.popleft()
            if pose := self.extrapolator.own(estimate):
                self._publish(pose, arrival)
