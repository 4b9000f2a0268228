"""The command line, called as a user would."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from vio_nav.cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Result(NamedTuple):
    folder: Path
    poses: np.ndarray  # the rows of trajectory.tum
    summary: dict
    err: str

    def distance_from(self, other):
        """The largest, over the frames that both have."""
        _, mine, theirs = np.intersect1d(self.poses[:, 0].round(3), other.poses[:, 0].round(3), return_indices=True)
        return np.linalg.norm(self.poses[mine, 1:4] - other.poses[theirs, 1:4], axis=1).max()


def vio_nav(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main([str(argument) for argument in arguments])
    return Outcome(code, out.getvalue(), err.getvalue())


def config(folder, settings):
    """The arguments that give these settings."""
    if not settings:
        return []
    path = folder / "settings.yaml"
    path.write_text(yaml.safe_dump({"vio_nav": {"ros__parameters": settings}}))
    return ["--config", path]


def run(bag, out, *arguments, settings=None, command="run"):
    outcome = vio_nav(command, bag, "--out", out, *arguments, *config(out.parent, settings))
    assert outcome.code == 0, outcome.err
    return Result(out, np.loadtxt(out / "trajectory.tum"), json.loads((out / "summary.json").read_text()), outcome.err)


def assert_refused(outcome, *words):
    assert outcome.code == 2
    message = outcome.err.partition("vio-nav: error: ")[2]
    assert message.count("\n") == 1, outcome.err
    for word in words:
        assert word in message
