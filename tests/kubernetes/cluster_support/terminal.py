"""Reads the output of a program in a pseudo-terminal, and renders it as the rows that a user would see."""

import contextlib
import os
import re
import subprocess
import threading

from .waiting import DEFAULT_TIMEOUT, wait_for

COLOUR = re.compile(r"\x1b\[[\d;]*m")
# The escape sequence that moves the cursor up by N rows and erases everything below it.
REWIND = re.compile(r"\x1b\[(\d+)F\x1b\[J")


class Terminal:
    """A running program, and everything that it has written to its pseudo-terminal."""

    def __init__(self, process: subprocess.Popen[bytes], screen: int, columns: int) -> None:
        self.process = process
        self.written = b""
        self._columns = columns
        self._reader = threading.Thread(target=self._read, args=[screen], daemon=True)
        self._reader.start()

    def rows(self) -> list[str]:
        """Returns the rows on the screen and those that have scrolled off it. Long lines wrap."""
        rows: list[str] = []
        text = COLOUR.sub("", self.written.decode(errors="replace"))
        # The parts alternate between text and the number of rows to erase.
        for position, part in enumerate(REWIND.split(text)):
            if position % 2:
                del rows[-int(part) :]
                continue
            for line in part.splitlines():
                rows += [line[at : at + self._columns] for at in range(0, len(line) or 1, self._columns)]
        return rows

    def wait_for_row(self, pattern: str) -> None:
        wait_for(f"a row like {pattern}", lambda: any(re.search(pattern, row) for row in self.rows()))

    def finish(self) -> int:
        """Waits for the program to exit, and returns its exit code."""
        self._reader.join(DEFAULT_TIMEOUT)
        return self.process.wait(1)

    def _read(self, screen: int) -> None:
        # On Linux, the read fails with an error once the program has closed the terminal.
        with contextlib.suppress(OSError):
            while data := os.read(screen, 65536):
                self.written += data
        os.close(screen)
