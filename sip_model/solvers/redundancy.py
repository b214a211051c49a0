"""Solve an NLP some of whose rows follow from the others, as a flowsheet's balances do.

Solvers count such equalities against the degrees of freedom, and then refuse the NLP or stop at
its first feasible point. So they are left out. A solution of the rest that meets them anyway solves
the whole, and if it doesn't meet them, they are put back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP, Sample
from transcriptions.nlp.flat import Answer, Exit, FlatNLP
from transcriptions.nlp.redundancy import redundant_rows

# An equality that the solver must not count gets this share of the tolerance to either side.
_BAND = 0.01


def solve_without_spare_rows(nlp: NLP, flat: FlatNLP, solve: Callable[[FlatNLP], Answer]) -> Answer:
    is_spare = np.zeros(len(flat.row_lower), dtype=bool)
    if nlp.keep_finite:
        is_redundant = redundant_rows(nlp.problem, nlp.start, nlp.lower, nlp.upper)
        is_spare[: len(is_redundant)] = is_redundant
    settled = [sample for sample in nlp.samples if _holds_no_free_variable(nlp, sample)]
    for sample in settled:
        is_spare[nlp.rows_of(sample)] = True
    band = _BAND * nlp.iterate.tol
    if is_spare.any():
        answer = solve(_solvable(_widened(flat, is_spare, np.inf), band))
        if answer.exit in (Exit.INFEASIBLE, Exit.LIMIT):
            return answer
        if _violation(nlp, settled, answer.variables[: len(nlp.start)]) <= nlp.iterate.tol:
            return answer
    return solve(_solvable(flat, band))


def _holds_no_free_variable(nlp: NLP, sample: Sample) -> bool:
    """No solver can mend such rows, though they may be within the tolerance."""
    support = nlp.problem.families[sample.position].support
    return sample.limit is None and bool((nlp.lower[support] == nlp.upper[support]).all())


def _violation(nlp: NLP, samples: list[Sample], x: Array) -> float:
    finite, p = nlp.problem.finite, nlp.problem.parameter_values
    excess = [nlp.problem.families[s.position].evaluate(x, p, s.nodes) for s in samples]
    if nlp.keep_finite:
        excess.append(finite.excess(finite.values(x, p)[1]))
    return float(np.concatenate(excess).max(initial=0.0))


def _solvable(flat: FlatNLP, band: float) -> FlatNLP:
    """With more equalities than free variables, the last of them become narrow ranges."""
    is_equality = flat.row_lower == flat.row_upper
    is_surplus = is_equality & (is_equality.cumsum() > np.count_nonzero(flat.lower < flat.upper))
    return _widened(flat, is_surplus, band) if is_surplus.any() else flat


def _widened(flat: FlatNLP, chosen: Array, margin: float) -> FlatNLP:
    margins = np.where(chosen, margin, 0.0)
    return replace(flat, row_lower=flat.row_lower - margins, row_upper=flat.row_upper + margins)
