import os
from contextlib import closing

# Before NumPy, OpenCV or ROS load. Tests run side by side, so each process keeps to one thread and its own domain.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OPENCV_FOR_THREADS_NUM"] = "1"
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(20 + os.getpid() % 40)
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"  # as Humble always does
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

import pytest


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The folder of the small flight: bag/ and truth.tum."""
    from small_flight import FLIGHT

    folder = tmp_path_factory.mktemp("small")
    FLIGHT.write(folder)
    return folder


@pytest.fixture(scope="session")
def clean(small):
    """The result of `vio-nav run` on the small flight."""
    from commands import run

    return run(small / "bag", small / "out", "--truth", small / "truth.tum")


@pytest.fixture(scope="session")
def refined(small):
    """The result of `vio-nav refine` on the small flight."""
    from commands import run

    pytest.importorskip("vio_nav.refinement.refiner", exc_type=ImportError)
    return run(small / "bag", small / "refined", "--truth", small / "truth.tum", command="refine")


@pytest.fixture
def peer():
    from live import Peer

    with closing(Peer()) as peer:
        yield peer


def pytest_itemcollected(item):
    if "peer" in getattr(item, "fixturenames", ()):
        item.add_marker("live")
