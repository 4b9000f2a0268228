"""The two keyframes that, with the newest frame, make the three-frame problem."""

import numpy as np

from vio_nav.estimation.paper.three_frames import FEWEST_LANDMARKS, Sighting
from vio_nav.estimation.state import CameraPose
from vio_nav.vision.geometry import level
from vio_nav.vision.tracker import Tracks


def shared(ids: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices into two ascending id arrays of the ids that both hold."""
    if not len(among):
        return np.zeros(0, int), np.zeros(0, int)
    at = np.minimum(np.searchsorted(among, ids), len(among) - 1)
    found = np.flatnonzero(among[at] == ids)
    return found, at[found]


def sighting(
    tracks: Tracks,
    newest: CameraPose,
    last: CameraPose,
    older: tuple[Tracks, CameraPose] | None,
    keyframe_weight: float = 0.0,
) -> Sighting | None:
    """Level bearings of the landmarks that three frames share, or failing that two.

    `tracks` link the last keyframe to the newest frame. `older` is the keyframe before it, with the tracks that
    link it to the last. None if too few landmarks lie below the horizon.
    """
    options = [([newest, last], [tracks.now, tracks.before], 0.0)]
    if older:
        i, j = shared(tracks.ids, older[0].ids)
        triples = [tracks.now[i], tracks.before[i], older[0].before[j]]
        options.insert(0, ([newest, last, older[1]], triples, keyframe_weight))
    for poses, points, weight in options:
        bearings = level(np.array(points), np.array([pose.R_wc for pose in poses]))
        usable = np.isfinite(bearings[:, :, 0].sum(axis=0))
        if np.count_nonzero(usable) >= FEWEST_LANDMARKS:
            return Sighting(bearings[:, usable], np.array([pose.position for pose in poses]) - last.position, weight)
    return None
