"""Hold back what a plugin prints when no option of its own can.

CasADi writes through Python's `sys.stdout` and `sys.stderr`, in the thread that called it. So the
file descriptors stay as they are, and what other threads print meanwhile gets through.
"""

from __future__ import annotations

import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LOCK = threading.Lock()
_HELD: dict[int, io.StringIO] = {}


class _Switch:
    """Stands in for a stream while any thread is muted."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        target = _HELD.get(threading.get_ident(), self.stream)
        return len(text) if target is None else int(target.write(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def muted() -> Iterator[io.StringIO]:
    """Yields what this thread would have printed. It doesn't nest."""
    with _LOCK:
        if not _HELD:
            sys.stdout, sys.stderr = _Switch(sys.stdout), _Switch(sys.stderr)
        held = _HELD[threading.get_ident()] = io.StringIO()
    try:
        yield held
    finally:
        with _LOCK:
            del _HELD[threading.get_ident()]
            for name in () if _HELD else ("stdout", "stderr"):
                if isinstance(switch := getattr(sys, name), _Switch):
                    setattr(sys, name, switch.stream)
