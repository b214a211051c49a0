"""Small problems beside the tools that users would take instead."""

from functools import partial

import numpy as np
import peers
from measuring import figure, in_child, median_seconds, print_header, print_row, timed
from peer_problems import LARGER, SMALL, passes
from scipy.stats import gmean

PYROS_SECONDS = 12
GRID_SECONDS = 1
COLUMNS = ["ours", "ours, proven", "by hand", "SLSQP grid", "IPOPT grid", "PyROS"]
# The peer, our column, and the ratio that we aim for.
RATIOS = [
    ("by hand", "ours, proven", 1.2),
    ("by hand", "ours", 2),
    ("SLSQP grid", "ours", 1.5),
    ("IPOPT grid", "ours", "–"),
    ("PyROS", "ours, proven", 100),
]


def on_coarsest_grid(solve, case):
    """Finding the grid is not charged to the peer."""
    count, taken = 3, 0.0
    while taken < GRID_SECONDS and count < 100_000:
        x, taken = timed(partial(solve, case, count))
        if passes(case, x):
            return partial(solve, case, count)
        count = count + 1 if count < 8 else round(1.3 * count)
    return None


def pyros_seconds(name):
    case = SMALL[name]
    try:
        peers.pyros(SMALL["half_circle"])  # Imports and plugins load here.
        x, taken = timed(partial(peers.pyros, case))
    except Exception:
        return np.nan
    return taken if passes(case, x) else np.nan


def seconds_on(name, case, with_pyros):
    calls = [
        partial(peers.sip_model, case, False),
        partial(peers.sip_model, case, "auto"),
        partial(peers.exchange_by_hand, case),
    ]
    calls = [call if passes(case, call()) else None for call in calls]
    for solve in (peers.slsqp_on_grid, peers.ipopt_on_grid):
        calls.append(on_coarsest_grid(solve, case) if name in SMALL else None)
    row = median_seconds(dict(zip(COLUMNS, [*calls, None], strict=True)))
    if with_pyros and name in SMALL:
        row["PyROS"] = in_child(pyros_seconds, name, timeout=PYROS_SECONDS)
    return row


def main(with_pyros=True):
    print_header("milliseconds", *COLUMNS)
    table = {}
    for name, case in (SMALL | LARGER).items():
        table[name] = seconds_on(name, case, with_pyros)
        print_row(name, *(figure(1e3 * taken) for taken in table[name].values()))
    print_header("Peer", "Ours", "Problems", "Geometric means", "Its time over ours", "Aim")
    for peer, ours, aim in RATIOS:
        pairs = np.array([[table[name][peer], table[name][ours]] for name in SMALL])
        if len(pairs := pairs[~np.isnan(pairs).any(axis=1)]):
            theirs, mine = 1e3 * gmean(pairs)
            means = f"{theirs:.1f} and {mine:.1f} ms"
            print_row(peer, ours, len(pairs), means, figure(theirs / mine, 2), aim)
