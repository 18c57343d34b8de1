"""A pseudo-terminal, and what a person would see in it."""

import contextlib
import os
import pty
import re
import struct
import termios
from fcntl import ioctl

COLOUR = re.compile(r"\x1b\[[\d;]*m")
# Go up so many rows, and erase all below.
REWIND = re.compile(r"\x1b\[(\d+)F\x1b\[J")


class Terminal:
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
        with contextlib.suppress(BlockingIOError):
            while True:
                self._written += os.read(self._screen, 65536)
        rows = []
        for position, part in enumerate(REWIND.split(COLOUR.sub("", self._written.decode(errors="replace")))):
            if position % 2:
                del rows[-int(part) :]
            else:
                rows += part.splitlines()
        return rows
