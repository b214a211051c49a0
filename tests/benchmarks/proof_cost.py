"""The processor time of the default proof at each test problem's solution.

Run it as `python tests/benchmarks/proof_cost.py`.
"""

import statistics
import time
from unittest import mock

import sip_model as sm
from sip_model.worst_case import proof

REPEATS = 5


def measure(name):
    """The largest index dimension, the last proof of a solve, and its median milliseconds."""
    with mock.patch.object(proof, "prove", wraps=proof.prove) as spy:
        sm.problems.load(name).solve()
    if not spy.called:
        return None
    arguments, options = spy.call_args
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        result = proof.prove(*arguments, **options)
        seconds.append(time.process_time() - start)
    dim = max((family.domain.dim for family in arguments[0].families), default=0)
    return dim, result, 1e3 * statistics.median(seconds)


def main():
    groups = {"no index": [], "one dimension": [], "more dimensions": []}
    for name in sm.problems.names():
        measured = measure(name)
        if measured is None:
            print(f"{name:28} the solve found no point to prove")
            continue
        dim, result, milliseconds = measured
        list(groups.values())[min(dim, 2)].append((result.proven, milliseconds))
        print(f"{name:28} dim {dim:3} {milliseconds:7.1f} ms  {result.reason or 'proven'}")
    for title, rows in groups.items():
        proven, times = zip(*rows, strict=True)
        print(
            f"{title}: {sum(proven)} of {len(rows)} proven, "
            f"median {statistics.median(times):.1f} ms, longest {max(times):.1f} ms"
        )


if __name__ == "__main__":
    main()
