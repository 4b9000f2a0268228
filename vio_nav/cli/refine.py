"""`vio-nav refine`"""

import argparse
from typing import TYPE_CHECKING

from vio_nav.cli import run
from vio_nav.core.errors import InputError

if TYPE_CHECKING:
    from vio_nav.refinement.refiner import Refiner

add_arguments = run.add_arguments


def execute(args: argparse.Namespace) -> int:
    return run.execute(args, refiner_class())


def refiner_class() -> "type[Refiner]":
    """Import the refiner. Raises InputError if GTSAM is missing or too old."""
    try:
        from vio_nav.refinement.refiner import Refiner
    except ImportError as error:
        if not (error.name or "").startswith("gtsam"):
            raise
        raise InputError(
            "refine needs gtsam 4.3 or later, which needs Python 3.11 or later. In a virtual environment, and in "
            'vio_nav\'s folder, install it: pip install ".[refine]"'
        ) from None
    return Refiner
