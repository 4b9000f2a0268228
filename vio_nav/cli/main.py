"""The `vio-nav` command. A subcommand's module is imported only when it runs, so each pays for its own libraries."""

import argparse
import ctypes
import gc
import importlib
import keyword
import os
import signal
import sys
from collections.abc import Sequence
from types import ModuleType

from vio_nav.core.errors import InputError
from vio_nav.core.version import VERSION

COMMANDS = {
    "run": "estimate a recorded flight, with no ROS",
    "refine": "run, and then smooth the whole flight; geotag its photos",
    "import": "make a bag of photos, a video and its log, or a EuRoC or TUM-VI folder",
    "check": "say whether a bag is usable, and what to set",
    "repair": "copy a recording that was cut short into a whole one, with an index",
    "node": "run the ROS 2 node",
    "play": "publish a bag, with /clock",
    "rehearse": "fly an autopilot's simulator with the node in the loop",
    "demo": "simulate a flight, estimate it and score the three methods",
    "simulate": "write a simulated flight as a bag with truth",
    "evaluate": "score a trajectory against truth",
    "reproduce": "run the paper's one-hour simulation",
    "figures": "measure the drift over simulated flights and seeds",
    "envelope": "measure the heights and speeds at which a camera works",
    "benchmark": "measure time and memory",
}
LIBRARIES = {  # the optional ones: what needs each, and its packages
    **dict.fromkeys(("rosbags", "mcap", "lz4", "zstandard"), ("Bags need", "rosbags mcap plotly")),
    "pymavlink": ("This needs", "pymavlink pyserial"),
    "av": ("This needs", "av"),
    "PIL": ("This needs", "pillow"),
    "pyulog": ("This needs", "pyulog"),
}
UNUSABLE_INPUT, INTERRUPTED = 2, 130
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, KEPT_BYTES = -1, -3, 16 * 2**20


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")  # on small matrices and images, threads cost more than they give
    os.environ.setdefault("OPENCV_LOG_LEVEL", "ERROR")
    _keep_freed_memory()
    parser = argparse.ArgumentParser(prog="vio-nav", description="Position of a small aircraft after GNSS is lost.")
    parser.add_argument("--version", action="version", version=f"vio-nav {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {name: commands.add_parser(name, help=text, description=text) for name, text in COMMANDS.items()}
    command = argv[0] if argv and argv[0] in COMMANDS else parser.parse_args(argv).command
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that half-written results are cleared away
    try:
        module = _imported(f"vio_nav.cli.{command}{'_' * keyword.iskeyword(command)}")
        module.add_arguments(parsers[command])
        parsers[command].add_argument("--version", action="version", version=f"vio-nav {VERSION}")
        return int(module.execute(parser.parse_args(argv)))
    except InputError as error:
        print(f"vio-nav: error: {error}", file=sys.stderr)
        return UNUSABLE_INPUT
    except ModuleNotFoundError as error:
        name = (error.name or "").split(".")[0]
        if name not in LIBRARIES:
            raise
        print(f"vio-nav: error: {_advice(name)}", file=sys.stderr)
        return UNUSABLE_INPUT
    except KeyboardInterrupt:
        return 0 if command in ("node", "play") else INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return INTERRUPTED


def _imported(name: str) -> ModuleType:
    """Import a module with the garbage collector off, and freeze what it made.

    The libraries' objects last as long as the process. To search them for garbage takes 50 ms each time.
    """
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _advice(library: str) -> str:
    """Word the pip command for a missing library. It pins NumPy, since ROS's compiled modules fail under another."""
    needs, packages = LIBRARIES[library]
    return (
        f"{needs} {library}. Install it: pip install {packages} numpy=={importlib.import_module('numpy').__version__}"
    )


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse.

    glibc would give every image's pages back to the kernel, and the next frame would fault them in again.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(M_MMAP_THRESHOLD, KEPT_BYTES // 2)
