"""Solve an NLP whose optimum may lie where a 2-norm is zero, and so has no derivative.

Most norms are smooth at the optimum, and the NLP as written is the smaller one. So that is tried
first, briefly, and only then the one in which the norms have variables of their own.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Callable

from transcriptions.expressions.norms import holds_norm
from transcriptions.expressions.operations import ROOTS
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.problem import Problem

# A solver that zigzags across a kink never stops by itself.
_PLAIN_ITERATIONS = 60


def solve_past_kinks(
    solve: Callable[[NLP, float | None], Answer], nlp: NLP, seconds: float | None
) -> Answer:
    if not _has_norms(nlp.problem):
        return solve(nlp, seconds)
    started, plain, named = time.monotonic(), copy.copy(nlp), copy.copy(nlp)
    plain.max_iterations, named.name_norms = min(nlp.max_iterations, _PLAIN_ITERATIONS), True
    answer = solve(plain, seconds)
    left = None if seconds is None else seconds - (time.monotonic() - started)
    is_over = answer.exit is Exit.SOLVED or (left is not None and left <= 0)
    return answer if is_over else solve(named, left)


def _has_norms(problem: Problem) -> bool:
    if "norms" not in problem.cache:
        forms = [f.closed_form for f in problem.families if f.has(ROOTS, of_index=False)]
        expressions = [problem.finite.stacked, *(g for g in forms if g is not None)]
        problem.cache["norms"] = any(holds_norm(each, problem.x) for each in expressions)
    return problem.cache["norms"]
