"""About how long a solver may work on an NLP before it next looks at the clock."""

from __future__ import annotations

from collections.abc import Collection

import casadi as ca
import numpy as np

from sip_model.solvers.capabilities import Plugin
from sip_model.solvers.oracle import Oracle
from transcriptions.nlp.builder import NLP, Sample

# Of the second by which a solve may overrun its time limit, this much is for a solver's last step.
GRACE = 0.5

# Seconds on a slow core. An estimate that is too high only costs the start of a process.
_TO_WRITE = 1e-6  # one instruction, by CasADi
_TO_REWRITE = 3e-5  # one instruction, in Python
_TO_DIFFERENTIATE = 1e-6  # one instruction, in one symbolic sweep
_TO_EVALUATE = 1e-8  # one instruction
_TO_FACTORIZE = 5e-9  # one multiplication, in the several factorizations of an iteration
# By (variables + rows)³, for a whole solve by a plugin with no clock: those are active-set methods.
_TO_PIVOT = 1e-5
# A gradient has about this many instructions for each one of its function.
_GRADIENT_LENGTH = 4


def writing_seconds(nlp: NLP, without: Collection[Sample] = (), for_pyomo: bool = False) -> float:
    """To flatten the NLP."""
    is_rewritten = for_pyomo or nlp.keep_sparse or nlp.name_norms or nlp.problem.may_kink_in_x
    rate = _TO_REWRITE if is_rewritten else _TO_WRITE
    return rate * (_sampled_instructions(nlp, without) + ca.n_nodes(nlp.own_rows))


def own_solver_seconds(nlp: NLP) -> float:
    """For a method that differentiates its sampled rows once, and its own by each variable."""
    own = ca.n_nodes(nlp.own_rows) * len(nlp.start)
    return float((_TO_WRITE + _TO_DIFFERENTIATE) * _sampled_instructions(nlp) + _TO_WRITE * own)


def curvature_seconds(nlp: NLP) -> float:
    """To derive the Hessian of one node of each curved family: a sweep for each variable."""
    curved = (f for f in nlp.problem.families if f.closed_form is not None and not f.is_linear)
    return _TO_DIFFERENTIATE * _GRADIENT_LENGTH * sum(f.cost * len(f.support) for f in curved)


def _sampled_instructions(nlp: NLP, without: Collection[Sample] = ()) -> float:
    """What the other kinds cost to evaluate says nothing of the rows that they impose."""
    pairs = ((nlp.problem.families[s.position], s) for s in nlp.samples if s not in without)
    return sum(len(s.nodes) * family.cost for family, s in pairs if family.closed_form is not None)


def may_outlast(seconds: float, oracle: Oracle, plugin: Plugin) -> bool:
    """Whether building the solver and one step of it may take longer than this."""
    variables, rows = oracle.written.numel_in(0), oracle.written.numel_out(1)
    if plugin.clock is None and _TO_PIVOT * (variables + rows) ** 3 > seconds:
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
