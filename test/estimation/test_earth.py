"""The place on Earth, and fixes that fail."""

import csv
import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import assert_refused, run, vio_nav
from flying import FIELD, flight_of, fly, samples_of
from geographiclib.geodesic import Geodesic
from small_flight import VELOCITY, bag_of, changed, seconds

from vio_nav.core.geodesy import Chart, Place, moved, offset
from vio_nav.core.samples import Aiding, Fix, Velocity
from vio_nav.evaluation.results import geo_files
from vio_nav.messages import builders

GNSS = "/gnss/fix"
AIDED = FIELD | {"ins.outage_s": 99, "legs": [[20, 9, 0, 0], [20, 9, 90, 0]]}


def on_earth(flight, flown):
    """The errors, and whether each is within three sigma."""
    origin, true = Place(*flight.scenario.gnss_origin), flight.path.position(flown.t)
    errors = np.array([offset(origin, estimate.place) for estimate in flown.estimates]) - true
    sigmas = np.sqrt([estimate.located.covariance.diagonal() for estimate in flown.estimates])
    return errors, (np.abs(errors) < 3 * sigmas).all(axis=1)


def assert_on_earth(flight, flown, within_m):
    errors, covered = on_earth(flight, flown)
    assert covered.all() and np.abs(errors[:, :2]).max() < within_m


@pytest.mark.parametrize("origin", [(47, 8, 350), (-36.8, 179.9995, 20), (69.6, -179.9995, 0)])
def test_the_place_outlasts_the_fixes_anywhere(origin):
    flight = flight_of(FIELD | {"gnss.origin": list(origin), "legs": [[15, 9, 0, 0], [25, 9, 180, 0]]})
    assert_on_earth(flight, fly(flight), 4)


@pytest.mark.parametrize("start", [Place(60, 179.5, 0), Place(-45, -70, 0)])
def test_a_hundred_kilometres_due_east_keep_their_latitude(start):
    chart = Chart(start)
    for east in range(0, 100_001, 40):
        chart.follow(np.array([east, 0, 0.0]))
    end, a, f = chart.place(np.array([1e5, 0, 0])), Geodesic.WGS84.a, Geodesic.WGS84.f
    phi = np.radians(start.latitude)
    radius = a * np.cos(phi) / np.sqrt(1 - f * (2 - f) * np.sin(phi) ** 2)
    assert np.linalg.norm(offset(end, Place(start.latitude, start.longitude + np.degrees(1e5 / radius), 0))) < 1.5
    assert chart.point(end) == pytest.approx([1e5, 0, 0], abs=1e-3)


def shifted(message, by):
    place = moved(Place(message.latitude, message.longitude, message.altitude), np.array(by, float))
    return replace(message, **place._asdict())


FAULTS = {
    "cease": lambda message, last: None,
    "lose status": lambda message, last: replace(shifted(message, [90, 0, 0]), status=builders.fix(0, None).status),
    "repeat": lambda message, last: replace(last, header=message.header),
    "zero": lambda message, last: replace(message, latitude=0.0, longitude=0.0),
    "NaN": lambda message, last: replace(message, latitude=np.nan),
    "no altitude": lambda message, last: replace(message, altitude=np.nan),
    "jump": lambda message, last: shifted(message, [25, -30, 40]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_fixes_that_fail_drag_nothing_and_good_ones_are_taken_up_again(fault):
    good = []

    def failing(t, entry):
        if entry.topic != GNSS:
            return entry
        if not 16 < t < 29:
            good.append(entry.message)
            return entry
        message = FAULTS[fault](entry.message, good[-1])
        return message and entry._replace(message=message)

    flight = flight_of(AIDED)
    flown = fly(flight, edit=failing)
    assert_on_earth(flight, flown, 4)
    assert flown.drift < 0.6 and flown.estimates[-1].located.is_aided
    assert flown.warnings == ({"gnss_disagrees"} if fault == "jump" else set())
    assert ("gnss_return:1" in flown.estimator.notices.by_kind) == (fault != "no altitude")


def test_fixes_that_creep_away_are_named_and_sigma_falls_again_when_they_return():
    def creeping(t, entry):
        is_off = entry.topic == GNSS and 10 < t < 25
        return entry._replace(message=shifted(entry.message, [0, 2 * (t - 10), 0])) if is_off else entry

    flight = flight_of(AIDED)
    flown = fly(flight, edit=creeping)
    assert_on_earth(flight, flown, 4.5)
    assert "gnss_strays" in flown.warnings and flown.estimates[-1].located.covariance[1, 1] < 3**2


def test_a_velocity_that_creeps_away_from_good_fixes_is_named():
    def too_fast(t, sample):
        is_velocity = isinstance(sample, Velocity)
        return sample._replace(vector=tuple(1.2 * each for each in sample.vector)) if is_velocity else sample

    flight = flight_of(AIDED)
    flown = fly(flight, too_fast)
    assert flown.warnings - {"gnss_strays"} == {"velocity"} and on_earth(flight, flown)[1].mean() > 0.9
    assert all("velocity" in flown.estimator.notices.by_kind[kind].cause for kind in flown.warnings)  # as a rival


def test_first_fixes_that_were_wrong_move_the_place_and_not_odom():
    def early(t, entry):
        return entry._replace(message=shifted(entry.message, [40, 0, 0])) if entry.topic == GNSS and t < 4 else entry

    flight = flight_of(AIDED)
    flown = fly(flight, edit=early)
    end = offset(Place(*flight.scenario.gnss_origin), flown.estimates[-1].place) - flight.path.position(flown.t[-1])
    assert flown.drift < 0.6 and np.linalg.norm(end[:2]) < 4


@pytest.mark.parametrize("method", ["fused", "ins"])
def test_a_start_position_serves_without_gnss_and_outlasts_a_reset(method):
    flight = flight_of({"legs": [[10, 9, 30, 0]]})
    start = moved(Place(*flight.scenario.gnss_origin), flight.path.position(flight.frame_times[0]))
    flown = fly(flight, start_position=tuple(start), method=method)
    assert_on_earth(flight, flown, 1.5)
    flown.estimator.reset()
    again = flight_of({"legs": [[12, 9, 30, 0]]})
    first = next(flown.estimator.process(s for s in samples_of(again) if s.t > flown.estimates[-1].t + 0.1))
    assert not first.position.any() and np.linalg.norm(offset(flown.estimates[-1].place, first.place)) < 0.01


def test_without_fixes_there_is_no_place():
    flown = fly(flight_of(FIELD | {"legs": [[4, 9, 0, 0]]}), lambda t, s: None if isinstance(s, Fix | Aiding) else s)
    assert {estimate.place for estimate in flown.estimates} == {None}


def test_withheld_fixes_and_velocities_score_the_run_and_change_nothing(tmp_path, small):
    recorded = list(flight_of(AIDED | {"legs": [[20, 9, 0, 0]]}).entries())
    result = run(bag_of(tmp_path / "a", recorded), tmp_path / "out", "--lose-gnss-at", 8)
    loss, table = result.summary["gnss_loss"], (tmp_path / "out/estimates.csv").read_text()
    assert loss["worst_error_m"] < 3 and 90 < loss["distance_m"] < 105 and loss["time_to_5_m_s"] is None
    assert loss["within_3_sigma"] == 1 and "withheld fixes" not in result.err
    assert "GNSS lost" in (tmp_path / "out/report.html").read_text()
    last = list(csv.DictReader(table.splitlines()))[-1]
    line = json.loads((tmp_path / "out/track.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    assert line[-1] == [float(last[name]) for name in ("longitude", "latitude", "altitude")]

    early, late = ([e for e in recorded if (seconds(e) >= 8.5) == is_late] for is_late in (False, True))
    late = changed(GNSS, lambda message: shifted(message, [0, 30, 0]), among=[e for e in late if e.topic != VELOCITY])
    other = run(bag_of(tmp_path / "b", early + late), tmp_path / "out", "--lose-gnss-at", 8)
    assert (tmp_path / "out/estimates.csv").read_text() == table
    assert other.summary["gnss_loss"]["time_to_20_m_s"] < 0.5
    assert other.summary["gnss_loss"]["within_3_sigma"] < 0.1 and "withheld fixes" in other.err

    assert_refused(vio_nav("run", small / "bag", "--out", tmp_path / "out", "--lose-gnss-at", 3), "fixes")
    run(small / "bag", tmp_path / "out")
    assert not list((tmp_path / "out").glob("track.*"))


def test_track_files_split_at_longitude_180_and_keep_text_as_text():
    lines, name = geo_files.lines_of(np.array([[0, 10, 179.9, 5], [1, 12, -179.9, 7]])), '<b>&"\x01]]>'
    assert np.allclose(lines, [[[0, 10, 179.9, 5], [0.5, 11, 180, 6]], [[0.5, 11, -180, 6], [1, 12, -179.9, 7]]])
    assert json.loads(geo_files.geojson({name: lines}))["features"][0]["properties"]["name"] == name
    for write in geo_files.kml, geo_files.gpx:
        element = ElementTree.fromstring(write({name: lines}).encode()).find(".//{*}name")
        assert not len(element) and "<" not in element.text and '&"' in element.text
