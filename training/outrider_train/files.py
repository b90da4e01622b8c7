import os
import shutil
from collections.abc import Callable
from pathlib import Path

FULL_DISK_BYTES = 2**20
"""A disk with less than this free is taken to be full."""


def write_atomically(file: Path, write: Callable[[Path], object]) -> None:
    """After a kill the file is whole, or as it was."""
    partial = file.with_name(f"{file.name}.partial")
    try:
        write(partial)
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
    except (OSError, RuntimeError) as error:
        # PyTorch reports a failed write as a RuntimeError that names neither the file nor the cause.
        is_full = shutil.disk_usage(file.parent).free < FULL_DISK_BYTES
        partial.unlink(missing_ok=True)
        cause = "the disk is full; free some space, and run the same command again" if is_full else error
        raise OSError(f"cannot write {file}: {cause}") from error
    partial.replace(file)
