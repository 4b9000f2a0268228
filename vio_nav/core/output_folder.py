"""Writes results so that a failure leaves earlier ones whole, and other people's files are never replaced."""

import hashlib
import json
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from vio_nav.core.errors import InputError

LEDGER = ".vio_nav_files.json"  # digests of the files that were written here


@contextmanager
def staged(folder: Path, names: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder in which to write the files `names`. They move into `folder` once all are complete.

    Of the `optional` files, one that is not written takes an earlier run's away with it.
    """
    is_new = not os.path.lexists(folder)
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _digests_if_ours(folder, [*names, *optional])
        stage = Path(tempfile.mkdtemp(prefix=".vio_nav_partial_", dir=folder))
        yield stage
        written = [name for name in optional if (stage / name).exists()]
        _publish(stage, folder, [*names, *written])
        for name in set(optional) - set(written):
            with suppress(InputError):  # someone else's stays
                if _digests_if_ours(folder, [name]):
                    (folder / name).unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write to the output folder {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # only if it is still empty


def _publish(stage: Path, folder: Path, names: Sequence[str]) -> None:
    present = _digests_if_ours(folder, names)
    ledger = _ledger(folder)
    for name in names:  # both versions are listed, so a power cut among the moves locks nobody out
        ledger[name] = [_digest(stage / name), *present.get(name, [])]
    (stage / LEDGER).write_text(json.dumps(ledger, indent=1))
    for name in (LEDGER, *names):
        (folder / name).parent.mkdir(exist_ok=True)
        with (stage / name).open("rb") as file:
            os.fsync(file.fileno())
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        for name in (LEDGER, *names):
            os.replace(stage / name, folder / name)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _digests_if_ours(folder: Path, names: Sequence[str]) -> dict[str, list[str]]:
    ledger, present = _ledger(folder), {}
    for name in names:
        path = folder / name
        if os.path.lexists(path):
            present[name] = [_digest(path) if path.is_file() and not path.is_symlink() else ""]
            if present[name][0] not in ledger.get(name, []):
                raise InputError(
                    f"{path} was not written by vio-nav, or has been changed since, and will not be overwritten. "
                    "Move it away or choose another folder with --out."
                )
    return present


def _ledger(folder: Path) -> dict[str, list[str]]:
    try:
        return {name: list(digests) for name, digests in json.loads((folder / LEDGER).read_text()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
