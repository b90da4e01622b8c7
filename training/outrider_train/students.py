from collections.abc import Callable

from .block import Block
from .eagle import Eagle
from .early_exit import EarlyExit
from .job import Job
from .moa import Moa
from .spd import Spd
from .student import Student
from .target import Target

STUDENTS: dict[str, Callable[[Target, Job], Student]] = {
    "eagle": Eagle,
    "block": Block,
    "moa": Moa,
    "spd": Spd,
    "exit": EarlyExit,
}
"""By `--drafter`."""
