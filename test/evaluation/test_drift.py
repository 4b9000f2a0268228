import pytest
import yaml
from commands import assert_refused, vio_nav
from flying import BASE, FIELD

from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.scenario import built_in_names, load_scenario

SHORT = BASE | FIELD | {"legs": [[6, 9, 40, 0], [24, 9, 0, 0]], "ins.outage_s": 10, "ins.coast_s": 0}


def rows_of(tmp_path, command, scenario, *arguments):
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(scenario))
    outcome = vio_nav(command, tmp_path / "own.yaml", "--jobs", 1, *arguments)
    assert outcome.code == 0, outcome.err
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in outcome.out.splitlines() if line[:2] == "| "]


@pytest.mark.slow
def test_figures_count_only_the_distance_without_gnss_and_the_camera_beats_dead_reckoning(tmp_path):
    row = dict(zip(*rows_of(tmp_path, "figures", SHORT, "--seeds", 2), strict=True))
    distance, error, drift, blind = (
        float(row[name].rstrip(" m%")) for name in ("Without GNSS", "Worst error", "Drift", "Without the camera")
    )
    least, most = map(float, row["Least to most"].rstrip("%").split(" to "))
    assert distance == pytest.approx(9 * 19.5, rel=0.03) and drift == pytest.approx(100 * error / distance, abs=0.1)
    assert least < drift < most < 3 and blind > 2 * drift


@pytest.mark.slow
def test_the_envelope_marks_a_flight_too_low_for_its_speed(tmp_path):
    sensors = SHORT | {"camera.rate_hz": 2, "camera.width_px": 256, "camera.height_px": 192, "imu.rate_hz": 25}
    head, low, high = rows_of(tmp_path, "envelope", sensors, "--heights", 4, 60, "--speeds", 12, "--seeds", 1)
    assert head == ["Height", "12 m/s"] and low[0] == "4 m" and "tracks" in low[1] and "tracks" not in high[1]


def test_a_scenario_that_keeps_gnss_is_refused(tmp_path):
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(SHORT | {"legs": [[3, 5, 0, 0]]}))
    assert_refused(vio_nav("figures", tmp_path / "own.yaml", "--seeds", 1), "ins.outage_s")


@pytest.mark.parametrize("name", built_in_names())
def test_every_built_in_scenario_loses_gnss_and_clears_the_ground(name):
    flight = SimulatedFlight(load_scenario(name))
    assert flight.scenario.outage_s < flight.frame_times[-1] / 2
