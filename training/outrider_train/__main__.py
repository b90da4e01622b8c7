"""Progress goes to standard output. The last line of standard error says why a run failed."""

import sys
from pathlib import Path

from .host import Host
from .job import Job
from .run import Run

Run(Job.read(Path(sys.argv[1])), Host()).finish()
