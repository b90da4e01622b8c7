"""The `outrider train` process that started this one. src/training/requests.ts answers what is asked of it."""

import json
import os
import queue
import sys
import threading
import time
from typing import Any

REQUEST_MARK = "@request "
"""A line of standard output that starts with this is a request. The reply is a line of standard input."""


class Host:
    def __init__(self) -> None:
        self.replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.setup_seconds = 0.0
        """How long the host has taken to convert and load weights, which does not count against `--minutes`."""
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self) -> None:
        """The host holds our standard input open for as long as it lives, so this process ends when that closes."""
        unread = b""
        while piece := os.read(sys.stdin.fileno(), 2**20):
            *lines, unread = (unread + piece).split(b"\n")
            for line in lines:
                self.replies.put(line)
        os._exit(1)

    def ask(self, kind: str, **fields: object) -> Any:
        """Waits for the reply. If the request fails, the host ends this process and reports the cause itself."""
        print(REQUEST_MARK + json.dumps({"kind": kind, **fields}), flush=True)
        return json.loads(self.replies.get())

    def set_up(self, kind: str, **fields: object) -> None:
        """As `ask`, but off the run's clock."""
        start = time.monotonic()
        self.ask(kind, **fields)
        self.setup_seconds += time.monotonic() - start
