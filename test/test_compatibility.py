"""What release 337f9f1 offered still works. released/ holds a result folder and the settings file that it wrote."""

import inspect
import json
import re
import shutil
from pathlib import Path

import pytest
from commands import run, vio_nav

from vio_nav.core.samples import State
from vio_nav.core.settings import Settings, load_settings, settings_from
from vio_nav.solver import minimize

ROOT, RELEASED = Path(__file__).parent.parent, Path(__file__).parent / "released"
SUMMARY = json.loads((RELEASED / "result/summary.json").read_text())
FLAGS = {
    "run": "--out --method --config --truth",
    "check": "--config",
    "node": "--config --ros-args",
    "play": "--rate --loop --ros-args",
    "demo": "--out",
    "simulate": "--out --seed",
    "evaluate": "--json",
    "reproduce": "--out --seeds --minutes",
    "benchmark": "--truth --config --parts run solver live long",
}
STATUS = (
    "header state features inliers solver_iterations processing_time_ms latency_ms resets dropped_frames "
    "skipped_images feed_active feed_reason"
)
NODE = {
    "/vio/pose": "geometry_msgs/msg/PoseStamped",
    "/vio/odometry": "nav_msgs/msg/Odometry",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
    "/vio/path": "nav_msgs/msg/Path",
    "/vio/debug_image": "sensor_msgs/msg/Image",
    "/vio/reset": "std_srvs/srv/Trigger",
}


def keys_of(values, above=""):
    inner = (keys_of(value, f"{above}{key}/") for key, value in values.items() if isinstance(value, dict))
    return {above + key for key in values}.union(*inner)


def test_its_settings_mean_the_same():
    assert load_settings(RELEASED / "settings.yaml") == settings_from(SUMMARY["settings"]) == Settings(gnss_topic="")


def test_its_result_opens_and_a_new_run_keeps_every_key_and_column(tmp_path, small):
    out = Path(shutil.copytree(RELEASED / "result", tmp_path / "out"))
    assert vio_nav("evaluate", out / "trajectory.tum", out / "trajectory.tum").code == 0
    result = run(small / "bag", out, "--truth", small / "truth.tum")
    assert keys_of(SUMMARY) <= keys_of(result.summary) and list(result.summary)[: len(SUMMARY)] == list(SUMMARY)
    assert result.summary["format_version"] == 1
    old, new = ((folder / "estimates.csv").read_text().partition("\n")[0] for folder in (RELEASED / "result", out))
    assert new.startswith(old + ",")


@pytest.mark.parametrize("gap", [" ", ","])
def test_a_truth_file_may_have_more_columns_than_its_header_names(gap, tmp_path):
    rows = (RELEASED / "result/trajectory.tum").read_text()
    (tmp_path / "truth.csv").write_text(("t x y z\n" + rows).replace(" ", gap))
    outcome = vio_nav("evaluate", RELEASED / "result/trajectory.tum", tmp_path / "truth.csv", "--json")
    assert json.loads(outcome.out)["worst_error_m"] == 0


@pytest.mark.parametrize("command", FLAGS)
def test_its_commands_and_flags(command, capsys):
    from vio_nav.cli.main import main

    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(re.findall(r"[-\w]+", capsys.readouterr().out))


def test_its_status_message_states_launch_arguments_and_function():
    fields = re.findall(r"^\S+ ([a-z_]+)\b", (ROOT / "msg/VioStatus.msg").read_text().replace("# ", "#"), re.MULTILINE)
    assert [field for field in fields if field in STATUS.split()] == STATUS.split()
    assert {"starting", "tracking", "dead_reckoning", "contradicted", "stale_input"} <= {each.value for each in State}
    arguments = re.findall(r'^    "(\w+)": \(', (ROOT / "launch/vio.launch.py").read_text(), re.MULTILINE)
    assert {"config", "bag", "rate", "autopilot", "use_sim_time", "rviz"} <= set(arguments)
    assert " ".join(inspect.signature(minimize).parameters) == "fun x0 A b jac hess tol maxiter dt callback"


def test_its_topics_and_service(peer):
    import live

    def offered():
        found = peer.node.get_topic_names_and_types() + peer.node.get_service_names_and_types()
        return {name: types[0] for name, types in found if peer.node.count_publishers(name) or name == "/vio/reset"}

    with live.node():
        assert live.wait_until(lambda: NODE.items() <= offered().items())
