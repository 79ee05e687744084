"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import sys
import time
from collections.abc import Iterator

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 15


def track(items: range, description: str, show: bool) -> Iterator[int]:
    """Yield `items`, which count up to `items.stop`. One rank alone should `show`."""
    if not show or sys.stderr.isatty():
        yield from tqdm(items, description, total=items.stop, initial=items.start, disable=not show)
        return
    began = reported = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if done in (1, len(items)) or now - reported >= _SECONDS_BETWEEN_LINES:
            reported = now
            left = (now - began) * (len(items) - done) / done
            line = f"{description}: {item + 1}/{items.stop}, {now - began:.0f} s so far, {left:.0f} s left"
            print(line, file=sys.stderr, flush=True)
