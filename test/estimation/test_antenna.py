"""A GNSS antenna on a mast."""

import numpy as np
from tracks import fly_tracks, tracked

from vio_nav.core.geodesy import moved
from vio_nav.core.samples import Fix

MAST = (0.0, 0.8, 0.6)  # to the side: ahead, it would pass for a delay of the fixes
TURN = {"legs": [[6, 9, 0, 0], [10, 9, 180, 0], [4, 9, 180, 0]], "ins.outage_s": 30}


def test_rtk_fixes_of_an_antenna_on_a_mast_give_the_body_s_track():
    with tracked(TURN) as (flight, samples):
        start = next(each for each in samples if isinstance(each, Fix)).place

    def on_the_mast(t, sample):
        if not isinstance(sample, Fix):
            return sample
        at = np.array([t])
        point = flight.path.position(at)[0] + flight.path.attitude(at).apply(MAST)[0]
        return Fix(sample.t, moved(start, point), (0.02**2,) * 3)

    (_, told), (_, untold) = (fly_tracks(TURN, on_the_mast, given) for given in ({"gnss_position_m": MAST}, {}))
    worst, without = (np.linalg.norm(each.errors[each.t > 16], axis=1).max() for each in (told, untold))
    assert worst < 0.1 and without > 2 * worst and not told.warnings
