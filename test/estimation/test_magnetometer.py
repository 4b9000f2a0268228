import numpy as np
from tracks import fly_tracks

from vio_nav.core.samples import Attitude, MagneticField, Velocity

LEGS = [[8, 9, 0, 0], [6, 9, 90, 0], [6, 9, 200, 0], [6, 9, 90, 0], [5, 9, 0, 0], [5, 9, 110, 0]]


def blind_in_turns(delay_s):
    def change(t, sample):
        if isinstance(sample, MagneticField):
            return sample._replace(t=sample.t + delay_s)
        return None if isinstance(sample, Attitude | Velocity) else sample

    flight = {"legs": LEGS, "magnetometer.rate_hz": 10, "ins.outage_s": 24, "camera.blind_s": [26, 36]}
    return fly_tracks(flight, change, {"start_heading_deg": 90})[1]


def test_late_readings_do_not_tilt_a_blind_aircraft_in_its_turns():
    prompt, late = blind_in_turns(0.0), blind_in_turns(0.1)
    assert late.states(27) == {"dead_reckoning"} and not late.warnings and late.is_within_three_sigma
    assert np.linalg.norm(late.errors - prompt.errors, axis=1).max() < 0.4
