"""About how long a plugin may work on an NLP before it next looks at the clock."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.solvers.capabilities import Plugin
from sip_model.solvers.oracle import Oracle

# Seconds on a slow core. An estimate that is too high only costs the start of a process.
_TO_DIFFERENTIATE = 1e-6  # one instruction, in one symbolic sweep
_TO_EVALUATE = 1e-8  # one instruction
_TO_FACTORIZE = 5e-9  # one multiplication, in the several factorizations of an iteration
# By (variables + rows)³: an active-set method may take that many steps, each with a factorization.
_TO_PIVOT = 1e-5


def may_outlast(seconds: float, oracle: Oracle, plugin: Plugin) -> bool:
    """Whether building the solver and one step of it may take longer than this."""
    variables, rows = oracle.written.numel_in(0), oracle.written.numel_out(1)
    if not plugin.is_interior_point and _TO_PIVOT * (variables + rows) ** 3 > seconds:
        return True
    # Taking everything to be dense is quick, and settles most cases.
    return _seconds(oracle, is_dense=True) > seconds and _seconds(oracle, is_dense=False) > seconds


def _seconds(oracle: Oracle, is_dense: bool) -> float:
    variables, rows = oracle.written.numel_in(0), oracle.written.numel_out(1)
    slopes, bends = (variables, variables) if is_dense else _sweeps(oracle.written)
    total = _TO_DIFFERENTIATE * (slopes + bends + 1) * oracle.written.n_instructions()
    width = max(slopes, bends, oracle.curvature_shape[1])
    for mapped in oracle.mapped:
        width = max(width, mapped.node.numel_in(0))
        sweeps = 2 + (width if is_dense else _sweeps(mapped.node)[1])
        each = _TO_DIFFERENTIATE + _TO_EVALUATE * mapped.count
        total += each * sweeps * mapped.node.n_instructions()
    return float(total + _TO_FACTORIZE * (variables + rows) * width**2)


def _sweeps(function: ca.Function) -> tuple[int, int]:
    """For the Jacobian of the outputs in the first input, and for the Hessian of their sum."""
    inputs = function.sx_in()
    outputs = ca.vcat(function.call(inputs))
    gradient = ca.jtimes(outputs, inputs[0], ca.SX.sym("weights", outputs.numel()), True)
    slopes, bends = (ca.jacobian_sparsity(terms, inputs[0]) for terms in (outputs, gradient))
    longest = [np.diff(pattern.colind()).max(initial=0) for pattern in (slopes, slopes.T)]
    # Symmetry makes a few long columns cheap, but k columns with k entries each take k sweeps.
    lengths = np.sort(np.diff(bends.colind()))[::-1]
    return int(min(longest)), int(np.count_nonzero(lengths > np.arange(len(lengths))))
