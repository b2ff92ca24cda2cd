"""A progress bar that needs only a carriage return, so it works in terminals and in Jupyter."""

import sys
import time
from collections.abc import Iterator


def stretches(label: str, count: int, show: bool) -> Iterator[tuple[int, int]]:
    """Split `range(count)` so that the caller's work on each part takes about a fifth of a second.

    Python regains control between parts, which lets it draw the bar and notice Ctrl-C.
    """
    done, size, started = 0, 1, time.monotonic()
    try:
        while done < count:
            if show:
                _draw(label, done / count, time.monotonic() - started)
            before, end = time.monotonic(), min(done + size, count)
            yield done, end
            done, took = end, time.monotonic() - before
            size = max(1, min(16 * size, int(size * 0.2 / max(took, 1e-6))))
    finally:
        if show and count:
            _draw(label, done / count, time.monotonic() - started)
            print(file=sys.stderr)


def _draw(label: str, share: float, elapsed: float) -> None:
    bar = "#" * int(30 * share)
    print(
        f"\r{label:8} [{bar:30}] {share:4.0%} {elapsed:.0f}s", end="", file=sys.stderr, flush=True
    )
