"""Let a kind of constraint hand its proof to an explicit one that bounds it."""

from __future__ import annotations

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.attempt import Attempt
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array
from transcriptions.problem import Explicit
from transcriptions.problem.for_all import Allowance, Enclosure


def enclosure(
    family: Explicit, x: Array, p: Array, tol: float, work: Allowance, hints: Array
) -> Enclosure:
    assert isinstance(work, Work)
    data = [[scalars.of(value) for value in array.tolist()] for array in (x, p)]
    attempt = Attempt(family, x, p, tol, work)
    for _ in attempt.steps(lambda domain: Region(domain, data, work), hints):
        pass
    return Enclosure(attempt.bound, attempt._obstacle, attempt.witnesses.points)
