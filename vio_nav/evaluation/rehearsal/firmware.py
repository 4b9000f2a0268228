"""ArduCopter's simulator as a child process, which can be reached from this computer alone."""

import os
import socket
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from vio_nav.core.errors import InputError
from vio_nav.evaluation.rehearsal.scenarios import HOME

LOOPBACK = "127.0.0.1"
UNUSED_PORTS = (2, 4, 5, 6, 7, 8)  # each would listen on every interface; 3 is the GNSS receiver


def loopback_socket() -> socket.socket:
    found = socket.socket(type=socket.SOCK_DGRAM)
    found.bind((LOOPBACK, 0))
    return found


def check_firmware(path: Path) -> None:
    if not (path.is_file() and os.access(path, os.X_OK)):
        raise InputError(
            f"{path} is not a program. Give --firmware the simulator's `arducopter`, built for this computer."
        )
    content = path.read_bytes()
    if b"ArduCopter" not in content or b"--rc-in-port" not in content:
        raise InputError(f"{path} is not ArduCopter's simulator. Give --firmware the `arducopter` of a SITL build.")


@contextmanager
def child(
    command: list[str], folder: Path, log: str, environment: Mapping[str, str] | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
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


@contextmanager
def simulator(
    firmware: Path, folder: Path, parameters: Mapping[str, float], ports: tuple[int, int]
) -> Iterator["subprocess.Popen[bytes]"]:
    """`ports` are those of the pilot and of the node, on loopback. The simulator calls them, and listens nowhere."""
    (folder / "flown.parm").write_text("".join(f"{name},{value:g}\n" for name, value in parameters.items()))
    with ExitStack() as stack:
        # It would take radio input from any interface. It cannot, while we hold the port that it is given for that.
        radio = stack.enter_context(loopback_socket())
        command = [str(firmware.resolve()), "--model", "+", "--wipe", "--speedup", "1", "--defaults", "flown.parm"]
        command += ["--home", ",".join(map(str, (*HOME, 0))), "--rc-in-port", str(radio.getsockname()[1])]
        command += [f"--serial{number}=udpclient:{LOOPBACK}:{port}" for number, port in enumerate(ports)]
        command += [f"--serial{number}=none" for number in UNUSED_PORTS]
        yield stack.enter_context(child(command, folder, "firmware.log"))
