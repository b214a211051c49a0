"""Do work that can't be interrupted or silenced in a process of its own, which can be ended."""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import IO, Any, TypeVar

_Result = TypeVar("_Result")
# Not multiprocessing, which would run the user's script again or fork a process with threads.
_SCRIPT = "from sip_model.solvers.child import serve; serve()"
# Waits are cut into slices, since on Windows a long one would hold off Ctrl-C.
_SLICE = 0.25
_STDOUT = 1
_ENDED = object()


class ChildError(Exception):
    """The process ended with no result."""


class Child:
    """A process that starts with the first call, and serves until `close` or a missed deadline.

    If it `is_secluded`, it works in an empty folder, where a solver finds no file of options.
    """

    def __init__(self, quiet: bool = True, is_secluded: bool = False) -> None:
        self._quiet, self._is_secluded = quiet, is_secluded
        self._resources = ExitStack()
        self._channel: tuple[IO[bytes], queue.SimpleQueue[Any]] | None = None

    def call(self, work: Callable[[], _Result], deadline: float) -> _Result:
        """Raises `TimeoutError` at the `deadline`, by `time.monotonic`, or what `work` raises."""
        request = pickle.dumps(pickle.dumps(work))
        try:
            requests, replies = self._channel = self._channel or self._start()
            requests.write(request)
            requests.flush()
        except OSError as error:
            self.close()
            raise ChildError(f"its process can't be reached: {error}") from error
        while (left := deadline - time.monotonic()) > 0:
            with suppress(queue.Empty):
                return self._read(replies.get(timeout=min(left, _SLICE)))
        self.close()
        raise TimeoutError

    def close(self) -> None:
        self._channel = None
        self._resources.close()

    def _read(self, reply: Any) -> Any:
        if reply is _ENDED:
            self.close()
            raise ChildError("its process ended without an answer")
        if isinstance(result := pickle.loads(reply), Exception):
            raise result
        return result

    def _start(self) -> tuple[IO[bytes], queue.SimpleQueue[Any]]:
        folder = None
        if self._is_secluded:
            folder = self._resources.enter_context(tempfile.TemporaryDirectory(prefix="sip-"))
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SCRIPT],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if self._quiet else _STDOUT,
            cwd=folder,
            # Ctrl-C must reach the parent alone, which then ends the child.
            start_new_session=True,
        )
        assert process.stdin and process.stdout
        replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        reader = threading.Thread(target=_forward, args=(process.stdout, replies), daemon=True)
        reader.start()
        self._resources.callback(_stop, process, reader)
        return process.stdin, replies


def in_child(work: Callable[[], _Result], deadline: float, quiet: bool = True) -> _Result:
    """One call of a new `Child`."""
    with closing(Child(quiet)) as child:
        return child.call(work, deadline)


def _stop(process: subprocess.Popen[bytes], reader: threading.Thread) -> None:
    process.kill()
    reader.join()
    with suppress(OSError), process:  # closes the pipes, and waits
        pass


def _forward(stream: IO[bytes], messages: queue.SimpleQueue[Any]) -> None:
    try:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(stream))
    finally:
        messages.put(_ENDED)


def serve() -> None:
    """The other end. It stops as soon as its parent has gone, even in the middle of its work."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        _forward(sys.stdin.buffer, requests)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while (request := requests.get()) is not _ENDED:
        try:
            result = pickle.loads(request)()
        except Exception as error:  # the parent raises it
            result = error
        sys.stdout.flush()
        pickle.dump(pickle.dumps(result), replies)
        replies.flush()
