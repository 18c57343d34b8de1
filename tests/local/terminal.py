"""A pseudo-terminal that renders a program's output as the rows that a user would see."""

import contextlib
import os
import pty
import re
import struct
import termios
from fcntl import ioctl

COLOUR = re.compile(r"\x1b\[[\d;]*m")
# The escape sequence that moves the cursor up by N rows and erases everything below it.
REWIND = re.compile(r"\x1b\[(\d+)F\x1b\[J")


class Terminal:
    """A context manager for a pseudo-terminal of 200 columns. The program writes to `device`."""

    def __enter__(self):
        self._screen, self.device = pty.openpty()
        ioctl(self.device, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 200, 0, 0))
        os.set_blocking(self._screen, False)
        self._written = b""
        return self

    def __exit__(self, *_):
        os.close(self._screen)
        os.close(self.device)

    def rows(self):
        """Reads any new output, and returns the rows on the screen and those that have scrolled off it."""
        with contextlib.suppress(BlockingIOError):
            while True:
                self._written += os.read(self._screen, 65536)
        rows = []
        text = COLOUR.sub("", self._written.decode(errors="replace"))
        # The parts alternate between text and the number of rows to erase.
        for position, part in enumerate(REWIND.split(text)):
            if position % 2:
                del rows[-int(part) :]
            else:
                rows += part.splitlines()
        return rows
