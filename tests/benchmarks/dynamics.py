"""How the time and the memory of an optimal control problem grow with the control's pieces.

Usage: python tests/benchmarks/dynamics.py [PIECES ...]

The problem is a Van der Pol oscillator with a bound on a state. Each size runs in a process of its
own. Time is CPU time to build and to solve, and memory is the rise in the peak resident size, both
after a first tiny solve has loaded the libraries.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import sip_model as sm

SIZES = (10, 20, 50, 100, 200, 500, 1000)


def van_der_pol(pieces):
    m = sm.Model()
    t = m.index("t", sm.Interval(0, 5))
    u, z = m.control("u", t, pieces, lb=-0.3, ub=1), m.state("z", 2)
    m.ode(z, [(1 - z[1] ** 2) * z[0] - z[1] + u, z[0]], over=t, initial=[0, 1])
    m.subject_to(z[0] >= -0.4)
    m.minimize(m.integral(z[0] ** 2 + z[1] ** 2 + u**2, t))
    return m


def peak_megabytes():
    units = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units


def measure(pieces):
    van_der_pol(8).solve("exchange", certify=False, max_rounds=1)
    began, before = time.process_time(), peak_megabytes()
    sol = van_der_pol(pieces).solve(certify=False)
    seconds, peak = time.process_time() - began, peak_megabytes()
    return str(sol.status), sol.objective, seconds, peak - before, peak


def main(sizes):
    print("pieces  status   objective  seconds  added MB  peak MB   against a tenth of the pieces")
    rows = {}
    for pieces in sizes:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            status, objective, seconds, added, peak = pool.submit(measure, pieces).result()
        rows[pieces], line = (seconds, max(added, 1.0), peak), ""
        if tenth := rows.get(pieces / 10):
            ratios = [now / then for now, then in zip(rows[pieces], tenth, strict=True)]
            line = "time {:.1f}x, added memory {:.1f}x, peak memory {:.1f}x".format(*ratios)
        figures = f"{objective:9.7f} {seconds:8.2f} {added:9.0f} {peak:8.0f}"
        print(f"{pieces:6}  {status:8} {figures}   {line}", flush=True)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or SIZES)
