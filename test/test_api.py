import re
from pathlib import Path

import numpy as np
import pytest

from vio_nav import api

PAGE = (Path(__file__).parent.parent / "docs/python.md").read_text()
FROM_A_BAG, PUSHING = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
CAMERA = api.Camera(32, 24, 30, 30, 16, 12)


def test_the_example_with_a_bag_gives_what_run_gives(small, clean, tmp_path, monkeypatch, capsys):
    (tmp_path / "flight").symlink_to(small / "bag")
    monkeypatch.chdir(tmp_path)
    exec(FROM_A_BAG, {})
    printed = [line.split()[2:4] for line in capsys.readouterr().out.splitlines()]
    np.testing.assert_allclose(np.array(printed, float), clean.poses[:, 1:3], atol=0.006)


def test_the_example_with_pushed_samples_ends_as_the_page_says(capsys):
    exec(PUSHING, {})
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 51 and f"Its last line is `{lines[-1]}`" in PAGE


def test_the_page_names_the_whole_interface():
    assert [name for name in api.__all__ if name.lower() not in PAGE.lower()] == []


def test_a_missing_bag_is_refused_at_the_call(tmp_path):
    with pytest.raises(api.InputError, match="nothing"):
        api.estimate_bag(tmp_path / "nothing")


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        (api.Frame(0, np.zeros((24, 32, 3), np.uint8), CAMERA), "grey uint8"),
        (api.Frame(0, np.zeros((24, 32)), CAMERA), "float64"),
        (api.Attitude(0.0, (0, 0, 0, 0)), "length 0"),
        (api.Velocity(0.0, (1, 2)), "not a sample"),
        (api.Height(np.nan, 1.0), "finite"),
        (api.RawImu(0.0, (0, 0, np.inf), (0, 0, 9.8)), "finite"),
        (api.Fix(0.0, api.Place(147, 8, 0)), "in range"),
        ("a word", "not a sample"),
    ],
)
def test_a_bad_sample_is_refused(sample, cause):
    with pytest.raises(api.InputError, match=cause):
        api.Estimator().add(sample)
