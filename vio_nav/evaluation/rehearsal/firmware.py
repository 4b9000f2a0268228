"""A firmware's simulator as a child process, which can be reached from this computer alone."""

import socket
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from vio_nav.core.errors import InputError
from vio_nav.evaluation.rehearsal.scenarios import Scenario

if TYPE_CHECKING:  # it needs pymavlink
    from vio_nav.evaluation.rehearsal.pilot import Pilot

LOOPBACK = "127.0.0.1"

Process: TypeAlias = "subprocess.Popen[bytes]"


class Ports(NamedTuple):
    """On loopback. The simulator calls them, and listens nowhere."""

    pilot: int
    feed: int
    status: int  # what comes from here is forwarded to the pilot


class Log(NamedTuple):
    """What the firmware's own log holds. The first column of each table is the time since boot."""

    believed: np.ndarray  # latitude and longitude
    true: np.ndarray
    believed_heading: np.ndarray  # degrees
    true_heading: np.ndarray
    failsafes: int


class Firmware(ABC):
    name: str
    log_name: str  # in the result
    log_pattern: str  # where the simulator writes it
    shipped: Sequence[str]  # the parameter files, for an aircraft with a receiver and then for one without
    taken_prefixes: tuple[str, ...]  # of a user's parameters: the rest describe hardware, or open network ports
    refused: Mapping[str, str] = {}  # scenarios, with the reason
    can_sign = False  # it takes a key on the pilot's link, and goes on obeying that link unsigned

    def __init__(self, program: Path) -> None:
        self.program = program.resolve()

    def adapted(self, scenario: Scenario) -> Scenario:
        return scenario

    @abstractmethod
    def parameters(self, scenario: Scenario, seed: int) -> dict[str, float]:
        """Of a calibrated aircraft that flies its mission by itself, and of the wind and the sensors' errors."""

    @abstractmethod
    def simulator(self, folder: Path, parameters: Mapping[str, float], ports: Ports) -> AbstractContextManager[Process]:
        """`parameters` are also in the folder's flown.parm."""

    @abstractmethod
    def pilot(self, link: socket.socket, scenario: Scenario) -> "Pilot": ...

    @abstractmethod
    def read(self, log: Path) -> Log: ...


def loopback_socket() -> socket.socket:
    found = socket.socket(type=socket.SOCK_DGRAM)
    found.bind((LOOPBACK, 0))
    return found


@contextmanager
def child(
    command: list[str], folder: Path, log: str, environment: Mapping[str, str] | None = None
) -> Iterator[Process]:
    with (folder / log).open("wb") as output:
        try:
            process = subprocess.Popen(
                command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        except OSError as error:
            raise InputError(
                f"{command[0]} cannot be started: {error.strerror}. Is it built for this computer?"
            ) from None
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
