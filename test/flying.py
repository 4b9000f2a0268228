"""Simulated flights straight into the estimator, with no bag between."""

import copy
from typing import ClassVar, NamedTuple

import numpy as np

from vio_nav.core.declarations import declarations_of
from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.simulation.flight import START_NS, SimulatedFlight
from vio_nav.simulation.scenario import Scenario, scenario_from

START_S = START_NS / 1e9
UNSEEN = ("ins.", "imu.", "gnss.", "baro.")
BASE = {
    "legs": [[14, 9, 0, 0], [12, 9, 90, 0.5], [14, 9, 180, 0]],
    "height_m": 50,
    "ground.relief_m": 5,
    "camera.width_px": 384,
    "camera.height_px": 288,
    "camera.rate_hz": 5,
    "ins.rate_hz": 25,
    "ins.outage_s": 10,
    "ins.acceleration_error_mps2": 0.04,
}

# As a hobby-grade autopilot and a cheap camera report a flight.
FIELD = {
    "imu.rate_hz": 50,
    "gnss.rate_hz": 5,
    "ins.outage_s": 20,
    "ins.reports_variance": False,
    "ins.acceleration_error_mps2": 0.15,
    "ins.tilt_error_deg": 0.8,
    "ins.compass_error_deg": 4,
    "camera.readout_s": 0.03,
    "baro.suction": 0.3,
}


class _Flight(SimulatedFlight):
    """Flights that differ in nothing but their inertial sensors and GNSS are rendered once."""

    rendered: ClassVar[dict] = {}

    def _visual(self, on_frame):
        shown = [name for name, each in declarations_of(Scenario).items() if not each.name.startswith(UNSEEN)]
        poses = self.path.position(self.frame_times).tobytes(), self.path.attitude(self.frame_times).as_quat().tobytes()
        key = self.camera, poses, *(getattr(self.scenario, name) for name in shown)
        if key not in self.rendered:
            self.rendered[key] = list(super()._visual(on_frame))
        return iter(copy.deepcopy(self.rendered[key]))


def flight_of(changes=None):
    return _Flight(scenario_from(BASE | (changes or {})))


def samples_of(flight, edit=lambda t, entry: entry):
    converter = Converter(Settings(), Notices(), flight.camera)
    by_type = {kind: role for role in roles.roles_for(Settings()) for kind in role.types}
    entries = (edit((stamp_ns(entry.message) - START_NS) / 1e9, entry) for entry in flight.entries())
    converted = (converter.convert(by_type[entry.message.__msgtype__], entry.message) for entry in entries if entry)
    return [sample for samples in converted for sample in samples]


class Flown(NamedTuple):
    estimator: Estimator
    estimates: list
    t: np.ndarray  # from the start of the flight
    errors: np.ndarray  # (n, 3)
    sigmas: np.ndarray
    drift: float  # in percent
    ins_drift: float

    def states(self, start=0.0, end=np.inf):
        return {estimate.state.value for t, estimate in zip(self.t, self.estimates, strict=True) if start < t < end}

    @property
    def warnings(self):
        return {kind for kind, notice in self.estimator.notices.by_kind.items() if notice.remedy}

    @property
    def within_three_sigma(self):
        return (np.abs(self.errors[:, :2]) <= 3 * self.sigmas[:, :2] + 0.1).all(axis=1)

    @property
    def is_within_three_sigma(self):
        return self.within_three_sigma.all()


def assert_consistent(flown, since_s=10):
    """Judge sigma from both sides: it covers the errors, with no slack, and is not many times their size."""
    ratios = (np.abs(flown.errors) / np.maximum(flown.sigmas, 1e-9))[flown.t > since_s, :2]
    assert (ratios <= 3).all(axis=1).mean() >= 0.95 and ratios.max() < 5
    assert np.sqrt(np.mean(ratios**2)) > 0.1


def scored(flight, estimator, estimates):
    t = np.array([estimate.t - START_S for estimate in estimates])
    true = flight.path.position(t) - flight.path.position(t[:1])
    errors, ins_errors = (
        np.array([getattr(e, name) for e in estimates]) - true for name in ("position", "ins_position")
    )
    distance = np.linalg.norm(np.diff(true[:, :2], axis=0), axis=1).sum()
    drifts = (100 * np.linalg.norm(each[:, :2], axis=1).max() / distance for each in (errors, ins_errors))
    return Flown(
        estimator, estimates, t, errors, np.sqrt([e.position_covariance.diagonal() for e in estimates]), *drifts
    )


def without(*kinds):
    return lambda t, sample: None if isinstance(sample, kinds) else sample


def fly(flight, change=lambda t, sample: sample, edit=lambda t, entry: entry, **settings):
    """`change` may replace a sample, or drop it by returning None. `edit` may do so with a bag's entry."""
    estimator = Estimator(Settings(**settings))
    samples = (change(sample.t - START_S, sample) for sample in samples_of(flight, edit))
    return scored(flight, estimator, list(estimator.process(sample for sample in samples if sample)))
