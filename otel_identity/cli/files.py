"""Write keys and directories so that a failure leaves nothing half-done."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from otel_identity.errors import ConfigurationError

_PATIENCE = 3


def create(path: Path, text: str, mode: int) -> None:
    """Create a file that has `mode` from the start. Never overwrite an existing file."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        _write(descriptor, text)
    except BaseException:
        path.unlink()
        raise


@contextmanager
def replacing(path: Path) -> Iterator[Callable[[str], None]]:
    """Lock out other writers, and yield a function that replaces the file atomically.

    As in git, the lock is the file that the new version is written to.
    """
    path = Path(os.path.realpath(path))  # Replace a symlink's target, not the symlink.
    lock, is_ours = Path(f"{path}.lock"), True

    def replace(text: str) -> None:
        nonlocal is_ours
        _write(lock, text)
        if path.exists():
            shutil.copymode(path, lock)
        lock.replace(path)
        is_ours = False

    _take(lock)
    try:
        yield replace
    finally:
        if is_ours:
            lock.unlink(missing_ok=True)


def _take(lock: Path) -> None:
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return lock.touch(0o644, exist_ok=False)
        except FileExistsError:
            if time.monotonic() > deadline:
                raise ConfigurationError(
                    f"Another command holds {lock}. If none is running, delete that file."
                ) from None
            time.sleep(0.02)


def _write(target: Path | int, text: str) -> None:
    with open(target, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
