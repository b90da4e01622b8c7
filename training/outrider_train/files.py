import os
from collections.abc import Callable
from pathlib import Path


def write_atomically(file: Path, write: Callable[[Path], object]) -> None:
    """After a kill the file is whole, or as it was."""
    partial = file.with_name(f"{file.name}.partial")
    write(partial)
    with partial.open("r+b") as written:
        os.fsync(written.fileno())
    partial.replace(file)
