"""What the node does about an exception in one of its outputs: it says so, and flies on."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from vio_nav.core.errors import Notices

REMEDY = "This is a defect: please report it."


@contextmanager
def surviving(notices: Notices, output: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        cause = f"The {output} output failed. The estimate is not affected.\n{traceback.format_exc()}"
        notices.add(f"output:{output}", cause, REMEDY)
