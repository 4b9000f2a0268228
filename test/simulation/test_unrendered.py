import numpy as np
import pytest
from flying import BASE, FIELD, samples_of

from vio_nav.core.samples import Frame
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.landmark_tracker import LANDMARKS, LandmarkTracker
from vio_nav.simulation.scenario import load_scenario, scenario_from
from vio_nav.simulation.truth import START_S, FlightTruth
from vio_nav.simulation.unrendered import unrendered_samples

BRIEF = BASE | {"legs": [[2, 5, 0, 0]], "ins.outage_s": 1, "ins.coast_s": 0.5, "camera.rate_hz": 1}
BARE = {"imu.rate_hz": 50, "imu.orientation": False, "ins.velocity": False, "baro.present": False}


def numbers_of(samples):
    ordered = sorted((s for s in samples if not isinstance(s, Frame)), key=lambda s: (type(s).__name__, s.t))
    return np.hstack([part for s in ordered for part in (s.t - START_S, *s[1:]) if part is not None])


@pytest.mark.parametrize("sensors", [{}, FIELD | {"magnetometer.rate_hz": 5, "ins.outage_s": 1}, BARE])
def test_the_samples_are_those_that_the_bag_gives(sensors):
    flight = SimulatedFlight(scenario_from(BRIEF | sensors))
    assert numbers_of(unrendered_samples(flight)) == pytest.approx(numbers_of(samples_of(flight)), rel=1e-9)


@pytest.mark.parametrize("name", ["ahead45", "ahead90", "hall"])
def test_tracks_follow_the_faces_that_would_be_rendered(name):
    flight = FlightTruth(load_scenario(name))
    tracker, errors, counts, key = LandmarkTracker(flight), [], [], None
    for frame in [sample for sample in unrendered_samples(flight) if isinstance(sample, Frame)][:100]:
        tracks, t = tracker.track(frame), np.array(frame.t - START_S)
        eye, R = flight.path.position(t), flight.path.attitude(t).as_matrix() @ flight.R_bc
        if key:
            rays = np.insert(tracks.before, 2, 1, axis=1) @ key[1].T
            seen = (key[0] + rays * flight.structures.cast(key[0], rays).clip(0, 1e9)[:, None] - eye) @ R
            errors += list(np.linalg.norm(seen[:, :2] / seen[:, 2:] - tracks.now, axis=1) * flight.camera.focal)
            counts.append(len(tracks.ids))
        key = (eye, R) if tracks.is_keyframe else key
    assert np.percentile(errors, 90) < 1 and min(counts) > LANDMARKS / 2
