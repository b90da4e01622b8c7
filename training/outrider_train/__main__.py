"""Progress goes to standard output. The last line of standard error says why a run failed."""

import os
import sys
import threading
from pathlib import Path

from .job import Job
from .run import Run


def end_with_parent() -> None:
    """`outrider train` holds our standard input open for as long as it lives."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


threading.Thread(target=end_with_parent, daemon=True).start()
Run(Job.read(Path(sys.argv[1]))).finish()
