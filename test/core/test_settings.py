import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from vio_nav.core.errors import InputError
from vio_nav.core.settings import DECLARATIONS, Settings, load_settings, read_settings_file, settings_from, values_of

SAVED = """\
vio_nav:
  ros__parameters:
    # caméra
    camera:
      time_offset_s: 0.02
      mount_rpy_deg: [0, 1.5, 90]
"""
FORMS = {
    "plain": SAVED.encode(),
    "byte-order mark": SAVED.encode("utf-8-sig"),
    "CRLF": SAVED.replace("\n", "\r\n").encode(),
    "UTF-16": SAVED.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": SAVED.encode("utf-16-be"),
    "an old code page": SAVED.encode("cp1252"),
    "tabs and empty rows": SAVED.replace("  ", "\t").replace("\n", "\n\n").encode(),
    "for any node": SAVED.replace("vio_nav", "/**").encode(),
    "beside another node's": (SAVED + "mavros:\n  ros__parameters:\n    fcu_url: x\n").encode(),
    "numbers in quotes": SAVED.replace("0.02", '"0.02"').replace("1.5", "'1.5'").encode(),
    "a word in capitals": (SAVED + "    method: FUSED\n").encode(),
    "copied with its fence": f"```yaml\n{SAVED}```\n".encode(),
    "unwrapped and dotted": b"camera.time_offset_s: 2e-2\ncamera.mount_rpy_deg: [0, 1.5, 090]\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_settings_as_people_save_them(form, tmp_path):
    (tmp_path / "a.yaml").write_bytes(FORMS[form])
    assert load_settings(tmp_path / "a.yaml") == Settings(time_offset_s=0.02, mount_rpy_deg=(0, 1.5, 90))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("method: ins\nmethod: paper\n", "line 2.*given twice"),
        ("camera.time_offset_s: 0.1\ncamera:\n  time_offset_s: 0.2\n", "twice"),
        ("camera.time_offset_s: .nan\n", "from -1 to 1"),
        ("other:\n  ros__parameters:\n    method: ins\n", "for other only"),
        ("- method\n", "name: value"),
    ],
)
def test_an_ambiguous_file_is_refused(text, cause, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_settings(tmp_path / "a.yaml")


def test_a_given_value_wins_over_the_preset():
    chosen = settings_from({"autopilot": "mavros", "topics.imu": "/imu/data"})
    assert (chosen.imu_topic, chosen.pressure_topic) == ("/imu/data", "/mavros/imu/static_pressure")


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["ned", "px4", "/a"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
FILES = st.dictionaries(st.sampled_from(sorted(DECLARATIONS)), VALUES, max_size=2).map(lambda d: yaml.dump(d).encode())
SCRAPS = st.lists(st.sampled_from([*"[]{}:,-#&*!?|>'\"\n\t 1.e", "method", "!!int ", "2026-13-45", "\0"]), max_size=12)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(content=FILES | st.binary(max_size=40) | SCRAPS.map(lambda parts: "".join(parts).encode()))
def test_any_file_gives_valid_settings_or_a_refusal(content, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_bytes(content)
    try:
        loaded = load_settings(path)
    except InputError as error:
        assert "any.yaml" in str(error) or "setting" in str(error) or "mavlink.url" in str(error)
    else:
        plain = json.loads(json.dumps(values_of(loaded)))  # with no two values the same object, so no aliases
        path.write_text(yaml.safe_dump({"vio_nav": {"ros__parameters": plain}}))
        assert load_settings(path) == loaded
        assert all(type(value) is type(DECLARATIONS[name].default) for name, value in values_of(loaded).items())


def test_an_aircraft_s_own_section_wins_wherever_it_stands(tmp_path):
    limits = {"/uav1/vio_nav": 3, "vio_nav": 30, "/**": 50}
    lines = [f"{name}: {{ros__parameters: {{feed.max_sigma_m: {limit}}}}}\n" for name, limit in limits.items()]
    (tmp_path / "a.yaml").write_text("".join(lines))
    found = [read_settings_file(tmp_path / "a.yaml", f"/{name}/vio_nav") for name in ("uav1", "uav2")]
    assert [each["feed.max_sigma_m"] for each in found] == [3, 30]


def test_a_node_takes_its_own_section(tmp_path):
    sections = {"/left/vio_nav": {"method": "ins"}, "/right/vio_nav": {"method": "paper"}, "/**": {"method": "fused"}}
    (tmp_path / "a.yaml").write_text(yaml.dump({name: {"ros__parameters": each} for name, each in sections.items()}))
    for node, method in {"/left/vio_nav": "ins", "/right/vio_nav": "paper", "/other": "fused"}.items():
        assert read_settings_file(tmp_path / "a.yaml", node) == {"method": method}
    with pytest.raises(InputError, match="several nodes"):
        load_settings(tmp_path / "a.yaml")
