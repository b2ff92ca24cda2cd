"""Hand control back to Python a few times a second, to notice Ctrl-C and draw a progress bar."""

import sys
import time
from collections.abc import Iterator

INTERVAL = 0.2
"""Seconds."""

GROWTH = 16
"""The most by which one leg may exceed the last, whose time may have been mostly overhead."""


class Pace:
    """Cuts the `total` steps of a run into legs. Its bar needs only a carriage return."""

    def __init__(self, total: int, chunk: int, show: bool) -> None:
        self.total, self.chunk, self.show = total, chunk, show
        self.done, self.chunks, self.started = 0, 1, time.monotonic()

    def legs(self, begin: int, end: int) -> Iterator[tuple[int, int]]:
        while begin < end:
            self._draw()
            before, stop = time.monotonic(), min(begin + self.chunks * self.chunk, end)
            yield begin, stop
            chunks, took = -((begin - stop) // self.chunk), max(time.monotonic() - before, 1e-6)
            self.chunks = max(
                1, min(GROWTH * max(chunks, self.chunks), int(chunks * INTERVAL / took))
            )
            begin, self.done = stop, self.done + stop - begin

    def close(self) -> None:
        self._draw("\n")

    def _draw(self, end: str = "") -> None:
        if self.show:
            share, elapsed = self.done / self.total, time.monotonic() - self.started
            bar = f"\r[{'#' * int(30 * share):30}] {share:4.0%} {elapsed:.0f}s"
            print(bar, end=end, file=sys.stderr, flush=True)
