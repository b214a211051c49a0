"""Time and memory of large models, each in a fresh process."""

import resource

import scale_cases
from measuring import figure, in_child, print_header, print_row, timed

import sip_model as sm


def measured(build, size):
    def solve():
        model, check = build(size)
        return model.solve(), check

    sm.problems.load("tangent_3").solve()  # Modules load here.
    (sol, check), taken = timed(solve)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    verdict = "passes" if sol.success and check(sol) else "FAILS"
    return taken, f"{megabytes:.0f}", verdict, "yes" if sol.proven else "no"


def main():
    print_header("Case", "size", "seconds", "growth", "peak MB", "independent check", "proven")
    for build, sizes in scale_cases.CASES.items():
        last = float("nan")
        for size in sizes:
            taken, *rest = in_child(measured, build, size)
            print_row(build.__name__, size, figure(taken, 2), figure(taken / last), *rest)
            last = taken
