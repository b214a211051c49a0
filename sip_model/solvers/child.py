"""Do work that can't be interrupted in a process of its own, which can be ended."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")
# Not multiprocessing, which would run the user's script again or fork a process with threads.
_SCRIPT = "import sys; from sip_model.solvers.child import serve; serve(sys.argv[1])"


class ChildError(Exception):
    """The process ended with no result."""


def in_child(work: Callable[[], _Result], deadline: float, quiet: bool = True) -> _Result:
    """Raises `TimeoutError` at the `deadline`, by `time.monotonic`, and else what `work` raises."""
    output = subprocess.DEVNULL if quiet else None
    with tempfile.TemporaryDirectory(prefix="sip-") as folder:
        Path(folder, "work").write_bytes(pickle.dumps(work))
        try:
            ended = subprocess.run(
                [sys.executable, "-P", "-c", _SCRIPT, folder],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=max(deadline - time.monotonic(), 0.0),
            )
        except subprocess.TimeoutExpired:
            raise TimeoutError from None
        if ended.returncode:
            raise ChildError(f"its process ended with the code {ended.returncode}")
        result = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(result, Exception):
        raise result
    return result


def serve(folder: str) -> None:
    work = pickle.loads(Path(folder, "work").read_bytes())
    try:
        result = work()
    except Exception as error:  # the parent raises it
        result = error
    Path(folder, "result").write_bytes(pickle.dumps(result))
