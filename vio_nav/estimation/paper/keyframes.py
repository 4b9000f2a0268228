"""The two keyframes that, with the newest frame, make the three-frame problem."""

import math
from collections.abc import Callable

import numpy as np

from vio_nav.estimation.paper.three_frames import FEWEST_LANDMARKS, Sighting
from vio_nav.estimation.state import CameraPose
from vio_nav.vision.geometry import level, shared
from vio_nav.vision.tracker import Tracks


def sighting(
    tracks: Tracks,
    newest: CameraPose,
    last: CameraPose,
    older: tuple[Tracks, CameraPose] | None,
    keyframe_weight: float = 0.0,
    corrected: Callable[[np.ndarray], np.ndarray] = lambda points: points,
) -> Sighting | None:
    """Level bearings of the landmarks that three frames share, or failing that two.

    `tracks` link the last keyframe to the newest frame. `older` is the keyframe before it, with the tracks that
    link it to the last. `corrected` takes the lens's errors out of points (..., 2). None if too few landmarks lie below
    the horizon.
    """
    options = [([newest, last], [tracks.now, tracks.before], 0.0)]
    if older:
        i, j = shared(tracks.ids, older[0].ids)
        triples = [tracks.now.take(i, 0), tracks.before.take(i, 0), older[0].before.take(j, 0)]
        options.insert(0, ([newest, last, older[1]], triples, keyframe_weight))
    for poses, points, weight in options:
        bearings = level(corrected(np.array(points)), np.array([pose.R_wc for pose in poses]))
        if not math.isfinite(np.vdot(bearings, bearings)):
            bearings = bearings[:, np.isfinite(bearings[:, :, 0].sum(axis=0))]
        if bearings.shape[1] >= FEWEST_LANDMARKS:
            return Sighting(bearings, np.array([pose.position for pose in poses]) - last.position, weight)
    return None
