import numpy as np
import pytest
from commands import assert_refused, vio_nav

from vio_nav.evaluation.benchmark.attribution import blames_a_sound_source, rivals
from vio_nav.evaluation.benchmark.random_flight import Errors, Trace, scored
from vio_nav.evaluation.benchmark.rates import rate_lines
from vio_nav.simulation.draws import Draw
from vio_nav.simulation.faults import Fault
from vio_nav.simulation.scenario import Leg, Scenario

T = np.arange(0, 60, 0.1)
SCENARIO = Scenario((Leg(60, 10, 0),), outage_s=20)


def made_up(seed, off_s, faults=(), warnings=None):
    """An error of half a sigma, but of 8 m and 8 sigma for the last `off_s`."""
    metres = np.full((len(T), 2), 0.5)
    metres[len(T) - 10 * off_s :] = 8, 0
    errors, truth = Errors(metres, np.ones_like(metres)), np.outer(T, [10, 0, 0])
    return scored(Trace(Draw(seed, "straight", SCENARIO, faults), T, truth, [], errors, errors, warnings or {}))


def test_the_figures_of_a_known_error():
    brief, long = made_up(0, 1), made_up(0, 6)
    assert long.pose == pytest.approx((0.9, 0.5)) and long.drift_percent == pytest.approx(2, rel=0.01)
    assert (long.worst_m, long.misleading_s, long.misleads, brief.misleads) == (8, 6, True, False)


def test_a_scene_that_gathers_speed_without_fixes_is_counted_apart():
    early, late = ((Fault("scene", "ramp", 1, start_s),) for start_s in (5, 30))
    outcomes = [made_up(1, 0, early, {"moving_scene": ""}), made_up(2, 6, early, {"gyro": ""}), made_up(3, 6, late)]
    text = "\n".join(rate_lines(outcomes))
    for part in (
        "Mislead: 50.0% (1 of 2)",
        "Warn: 100.0%",
        "first: 50.0%",
        "fixes: 1, of which 1 mislead",
        "Pose: 95.0%",
    ):
        assert part in text
    assert "seed 1:" not in text and "seed 2: scene ramp 1 at 5.0 s; worst 8.0 m" in text and "seed 3:" in text


@pytest.mark.parametrize(
    ("cause", "named"),
    [
        ("The IMU's accelerometer or a moving scene is at odds with the barometer.", {"accelerometer", "scene"}),
        ("The gyro, the INS heading or the lens is wrong.", {"gyro", "heading", "zoom"}),
        ("The INS heading (yaw) jumped or was dragged round, and the gyro did not turn with it.", set()),
    ],
)
def test_rivals_are_the_sources_joined_by_or(cause, named):
    assert rivals(cause) == named


@pytest.mark.parametrize(
    ("kind", "cause", "blames"),
    [
        ("imu", "", False),
        ("surprise", "", False),
        ("barometer", "The barometer disagrees with the gyro.", True),
        ("barometer", "The barometer or the gyro is wrong.", False),
        ("unexplained", "The barometer or the velocity is wrong.", True),
    ],
)
def test_a_warning_is_right_if_it_names_the_faulty_source_or_none(kind, cause, blames):
    assert blames_a_sound_source(kind, cause, ["gyro"]) == blames


def test_the_command_gives_rates_and_shows_a_draw():
    rates, shown = vio_nav("figures", "--random", 1, "--first", 3), vio_nav("figures", "--show", 3)
    assert "Seeds 3 to 3" in rates.out and "Mislead: 0.0% (0 of 1)" in rates.out
    assert shown.out.count(" tracking") > 50 and "seed 3: no fault" in shown.out


def test_options_that_do_not_go_together_are_refused(tmp_path):
    (tmp_path / "paper.yaml").write_text("method: paper")
    assert_refused(vio_nav("figures", "line", "--random", 1), "scenarios")
    assert_refused(vio_nav("figures", "--faults", 1), "--random")
    assert_refused(vio_nav("figures", "--show", 1, "--config", tmp_path / "paper.yaml"), "fused")
