"""The four smoothing methods beside themselves at an earlier commit.

Each tree has a process of its own, which runs this file and solves what it is told to.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measuring import figure, print_header, print_row, timed
from peer_problems import SMALL, passes
from scipy.stats import gmean

EARLIER = "1d35af0"
METHODS = ["entropy", "exact_penalty", "lower_order", "augmented_lagrangian"]
ROOT = Path(__file__).resolve().parents[2]


def serve():
    import peers

    import sip_model

    assert Path(sip_model.__file__).is_relative_to(os.environ["PYTHONPATH"])
    for method in METHODS:
        peers.sip_model(SMALL["pt"], "auto", method)  # Modules and plugins load here.
    for line in sys.stdin:
        method, name = line.split()
        x, taken = timed(partial(peers.sip_model, SMALL[name], "auto", method))
        print(taken if passes(SMALL[name], x) else np.nan, flush=True)


def worker(tree):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    settings = os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.Popen([sys.executable, __file__], env=settings, **pipes)


def ask(process, method, name):
    print(method, name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main():
    archive = subprocess.run(["git", "archive", EARLIER], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"\nThe smoothings need a clone of the repository that has commit {EARLIER}.")
        return
    print_header("Method", "Solved then", "Solved now", "Geometric means", "Then over now", "Aim")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        with worker(folder) as then, worker(ROOT) as now:
            for method in METHODS:
                pairs = np.array(
                    [[ask(tree, method, name) for tree in (then, now)] for name in SMALL]
                )
                is_solved = ~np.isnan(pairs)
                before, after = 1e3 * gmean(pairs[is_solved.all(axis=1)])
                means = f"{before:.0f} and {after:.0f} ms"
                print_row(method, *is_solved.sum(axis=0), means, figure(before / after, 2), 2)


if __name__ == "__main__":
    serve()
