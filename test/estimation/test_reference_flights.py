"""Drift on flights made apart from the simulator. VIO_NAV_FLIGHTS holds NAME/bag and NAME/truth.tum for each."""

import os
from pathlib import Path

import numpy as np
import pytest
from commands import run

TARGET_PERCENT = {"sheffield": 1.0, "cruise": 1.0, "circuit": 0.5, "survey": 0.5, "seneca": 1.0}
TARGET_PERCENT |= {"sortie": 0.3, "transit": 0.5, "homeward": 1.5, "squares": 0.3, "quad": 0.3}
TRUTH_ERROR_M = {"sheffield": 2.0, "seneca": 2.0}  # their truth is consumer GNSS


def flown(name, out, *arguments):
    folder = Path(os.environ.get("VIO_NAV_FLIGHTS", ""), name)
    if "VIO_NAV_FLIGHTS" not in os.environ or not folder.is_dir():
        pytest.skip(f"VIO_NAV_FLIGHTS does not name a folder that holds {name}")
    return run(folder / "bag", out, "--truth", folder / "truth.tum", *arguments), np.loadtxt(folder / "truth.tum")


@pytest.mark.parametrize("name", TARGET_PERCENT)
def test_drift_and_sigma(name, tmp_path):
    result, truth = flown(name, tmp_path / "out")
    scores = result.summary["evaluation"]
    assert scores["drift_percent"] <= TARGET_PERCENT[name] and scores["coverage"] > 0.97

    t, *columns = np.loadtxt(result.folder / "estimates.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2, 4, 5)).T
    errors = np.array([columns[i] - np.interp(t, truth[:, 0], truth[:, 1 + i]) for i in (0, 1)])
    sigmas = np.sqrt(columns[2:])
    assert (np.abs(errors - errors[:, :1]) <= 3 * sigmas + TRUTH_ERROR_M.get(name, 0.0)).all(axis=0).mean() >= 0.95
    assert sigmas.max() < 2 * TARGET_PERCENT[name] / 100 * scores["distance_m"]


def test_the_published_method_on_real_photos(tmp_path):
    assert flown("sheffield", tmp_path / "out", "--method", "paper")[0].summary["evaluation"]["drift_percent"] <= 35


def test_a_wrong_heading_is_named_and_does_no_harm(tmp_path):
    result, _ = flown("brighton", tmp_path / "out")
    assert result.summary["evaluation"]["drift_percent"] <= result.summary["ins_evaluation"]["drift_percent"]
    assert "heading" in result.err
