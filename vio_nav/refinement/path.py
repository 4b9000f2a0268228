"""The filter's own dead reckoning, which gives the shape of the flight between keyframes."""

from collections.abc import Sequence

import numpy as np

from vio_nav.refinement.records import Moment


def interpolated(t: np.ndarray, known_t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate each column of `values` linearly, and hold it beyond the ends."""
    return np.column_stack([np.interp(t, known_t, column) for column in values.T])


class Path:
    def __init__(self, moments: Sequence[Moment]) -> None:
        rows = np.array([moment[:5] for moment in moments])
        self.t, self._position, self._velocity_variance = rows[:, 0], rows[:, 1:4].cumsum(axis=0), rows[:, 4]
        self._quat_xyzw = np.array([moment.quat_xyzw for moment in moments])

    def position(self, t: np.ndarray) -> np.ndarray:
        """Return (n, 3) positions. Beyond the ends, where a time offset may put an exposure, it flies straight on."""
        position = interpolated(t, self.t, self._position)
        for end, inner in ((0, 1), (-1, -2)) if len(self.t) > 1 else ():
            share = np.maximum((t - self.t[end]) / (self.t[end] - self.t[inner]), 0.0)
            position += np.outer(share, self._position[end] - self._position[inner])
        return position

    def velocity_variance(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(t, self.t, self._velocity_variance))

    def quat_xyzw(self, t: np.ndarray) -> np.ndarray:
        """Return (n, 4) attitudes at times at which motions ended, as those of frames are."""
        return np.asarray(self._quat_xyzw[np.minimum(np.searchsorted(self.t, t), len(self.t) - 1)])
