"""The status line that shows the operator the progress of a test or a run on a live plant.

A background thread polls a function for the text and writes it to standard error, so a slow
terminal never delays the sample loop. Messages, such as warnings, reach the same thread through a
queue. On a terminal, ANSI escape codes redraw the line in place.
"""

import contextlib
import queue
import shutil
import sys
import threading
from collections.abc import Callable
from typing import Self

from evaluation.text import printable

# These are the seconds between redraws on a terminal, and between new lines on any other stream.
_REDRAW_INTERVAL, _PRINT_INTERVAL = 0.2, 10.0


class StatusLine:
    """A context manager that keeps a status line up to date.

    The line is redrawn above a terminal's cursor, where it does not disturb what is being typed.
    Any other stream gets a new line every ten seconds.

    Args:
        status: Returns the line's present text. If it is None, only the messages of `say` appear.
    """

    def __init__(self, status: Callable[[], str] | None) -> None:
        self._status = status
        self._messages: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        self._stream = sys.stderr
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._messages.put(None)
        self._thread.join(1.0)

    def say(self, message: str) -> None:
        """Queue a message to be printed on a line of its own. Any thread may call this."""
        self._messages.put(message)

    def _show(self) -> None:
        redraws, is_drawn = self._stream.isatty(), False
        with contextlib.suppress(OSError, ValueError):  # the terminal is gone
            while True:
                try:
                    message = self._messages.get(
                        timeout=_REDRAW_INTERVAL if redraws else _PRINT_INTERVAL
                    )
                except queue.Empty:
                    message = ""
                if message:
                    self._write(printable(message) + "\n")
                    is_drawn = False
                elif self._status and (line := printable(self._status())):
                    line = line[: shutil.get_terminal_size().columns - 1] if redraws else line
                    self._write(f"\0337\033[A\r{line}\033[K\0338" if is_drawn else line + "\n")
                    is_drawn = redraws
                if message is None:
                    return

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()
