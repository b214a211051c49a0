"""Run the benchmark, and print its tables as Markdown.

    python tests/benchmarks/run.py [part ...]

A time counts only if the answer passes a check that shares no code with the tools.
"""

import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version

# In this order, since a child process starts out with its parent's peak memory.
PARTS = ["growth", "beside_peers", "smoothings", "resolves", "first_call"]
PARTS += ["two_stage", "beside_shooting", "beside_milp"]


def main(parts):
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {min(unknown)!r}. The parts are {', '.join(PARTS)}.")
    # Idle BLAS threads would count as processor time. NumPy reads this when it is first imported.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("CasADi", "NumPy", "SciPy", "Pyomo")
    )
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
    for part in parts:
        print(f"\n## {part}", flush=True)
        import_module(part).main()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
