"""The last word on a solve: its ending, held against what the final check established."""

from __future__ import annotations

from sip_model.driver import endings
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending
from sip_model.driver.settings import Settings
from sip_model.status import Status
from sip_model.worst_case.search import Point

_CLAIM_FEASIBILITY = (Status.optimal, Status.feasible, Status.unbounded)
_DESPITE_NOISE = {
    Status.optimal: endings.HELD_BY_NOISE,
    Status.feasible: endings.HELD_BY_NOISE,
    Status.infeasible: endings.VIOLATED_BY_NOISE,
}


def verdict(ending: Ending, best: Candidate, settings: Settings, is_late: bool) -> Ending:
    """`best` is in the user's units. The solve `is_late` if its time has run out."""
    point, proof = best.point.tight, best.proof
    if best.noise and ending.status in _DESPITE_NOISE:
        ending = _DESPITE_NOISE[ending.status].saying(noise=best.noise)
    elif best.noise:
        ending = ending.adding(f"Note that {best.noise}.")
    if ending.status not in _CLAIM_FEASIBILITY:
        ending = ending.adding(_standing(best, settings.tol, ending.status))
    elif proof is None or not proof.proven:
        ending = _unproven(ending, best, settings, is_late)
    return ending.adding(*_empty_sets(point))


def _unproven(ending: Ending, best: Candidate, settings: Settings, is_late: bool) -> Ending:
    point, proof = best.point.tight, best.proof
    if proof and proof.is_adverse:
        return endings.PROOF_OBJECTS.saying(reason=proof.reason)
    if point.is_cut_short or (is_late and (proof or point.doubt)):
        cut_short = endings.PROOF_OUT_OF_TIME if proof else endings.OUT_OF_TIME
        return cut_short.saying(seconds=settings.time_limit)
    if point.doubt:
        return endings.SEARCH_BROKE_OFF.saying(reason=point.doubt)
    if point.violation > settings.tol and ending.status is not Status.unbounded:
        return endings.LOST_IN_ROUNDING.adding(_standing(best, settings.tol, Status.failed))
    if proof and settings.certify != "auto":
        return endings.PROOF_MISSING.saying(reason=proof.reason)
    reason = proof.reason if proof else "certify=False asks for no proof"
    evidence = " and ".join(dict.fromkeys(f.evidence for f in point.problem.families)) or "a search"
    return ending.adding(f"Feasibility is unproven, and rests on {evidence}: {reason}.")


def _standing(best: Candidate, tol: float, status: Status) -> str:
    point, proof = best.point.tight, best.proof
    if not point.is_defined or point.violation > tol:
        return f"At the returned point {point.describe_worst()}."
    if status is Status.infeasible:
        return f"At the returned point {point.describe_worst()}: below tol, but large for its size."
    if proof and proof.proven:
        return "The returned point is feasible."
    if point.doubt or (proof and proof.is_adverse):
        return ""
    return "The returned point is feasible, as far as a search can tell."


def _empty_sets(point: Point) -> list[str]:
    filled: dict[str, bool] = {}
    for family, peaks in zip(point.problem.families, point.peaks, strict=True):
        filled[family.origin.label] = (
            filled.get(family.origin.label, False) or len(peaks.values) > 0 or not peaks.is_settled
        )
    return [
        f"The set of {label!r} is empty at this point, so that constraint holds trivially."
        for label, is_filled in filled.items()
        if not is_filled
    ]
