"""MAVLink 2 signing: the key's file, and the signatures' time. No message here may quote the key or the file's name."""

import hashlib
import os
import re
import time

from vio_nav.core.errors import InputError
from vio_nav.core.settings import KEY_SETTING

KEY_BYTES, LARGEST_FILE_BYTES = 32, 1024
EPOCH_S, TICKS_PER_S = 1_420_070_400, 100_000  # a signature's time counts from 2015


def read_key(path: str) -> bytes:
    """Read a key of 32 bytes, as they are or in hexadecimal, or a passphrase, whose SHA-256 is the key.

    The errors leave the path out, since a user may have given the key itself in its place.
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(LARGEST_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is no path"
        raise InputError(f"Cannot read the file of {KEY_SETTING}: {cause}. Name a file that holds the key.") from None
    line = data.decode("utf-8-sig", errors="replace").rstrip("\r\n")
    is_text = line.isprintable() and "\ufffd" not in line
    if len(data) == KEY_BYTES and not is_text:
        return data
    if re.fullmatch(r"[0-9a-fA-F]{64}", line.strip()):
        return bytes.fromhex(line)
    if not (is_text and line.strip()) or len(data) > LARGEST_FILE_BYTES:
        raise InputError(
            f"The file of {KEY_SETTING} holds no key. Write one line: the passphrase, or 64 hexadecimal digits."
        )
    return hashlib.sha256(line.encode()).digest()


def timestamp_now() -> int:
    """Return this computer's time as a signature gives it."""
    return max(int((time.time() - EPOCH_S) * TICKS_PER_S), 0)
