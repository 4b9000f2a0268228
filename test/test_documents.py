import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

from vio_nav.cli.main import COMMANDS, main
from vio_nav.core.declarations import declarations_of
from vio_nav.core.settings import DECLARATIONS, Settings, load_settings, read_settings_file, settings_from
from vio_nav.core.version import VERSION
from vio_nav.evaluation.results.run_log import CSV_HEADER
from vio_nav.simulation.scenario import Scenario

ROOT = Path(__file__).parent.parent


def test_the_parameter_file_shows_every_setting_with_its_default_but_for_a_sound_sigma(tmp_path):
    file = ROOT / "config/vio_nav.yaml"
    assert load_settings(file, {"autopilot": "mavros"}) == settings_from(
        {"autopilot": "mavros", "feed.max_sigma_m": 10}
    )
    (tmp_path / "all.yaml").write_text(file.read_text().replace("    # ", "    "))
    assert read_settings_file(tmp_path / "all.yaml").keys() == DECLARATIONS.keys()
    assert load_settings(tmp_path / "all.yaml") == Settings(feed_max_sigma_m=10)


def assert_all_defaults(declaring, pattern, text):
    rows = dict(re.findall(pattern, text, re.MULTILINE))
    for declaration in declarations_of(declaring).values():
        assert yaml.safe_load(rows[declaration.name]) == json.loads(json.dumps(declaration.default))


def test_the_reference_gives_every_setting_and_the_simulator_s_help_every_key(capsys):
    assert_all_defaults(Settings, r"^\| `([\w.]+)` \| `(.*?)` \|", (ROOT / "docs/reference.md").read_text())
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    assert_all_defaults(Scenario, r"^  ([\w.]+): (.*)$", capsys.readouterr().out)


def test_the_reference_names_every_command_and_result(clean):
    page = (ROOT / "docs/reference.md").read_text()
    assert not [name for name in [*COMMANDS, *clean.summary, CSV_HEADER.strip()] if f"`{name}" not in page]


def test_the_two_builds_have_one_version():
    assert ElementTree.parse(ROOT / "package.xml").findtext("version") == VERSION


def test_humble_s_ros2_bag_gets_the_plugin_that_recordings_need():
    needed = [each.text for each in ElementTree.parse(ROOT / "package.xml").findall("exec_depend")]
    assert "rosbag2_storage_mcap" in needed and "`rosbag2_storage_mcap`" in (ROOT / "docs/reference.md").read_text()
