"""The ways in which a solve can end. Each carries its status and its message."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sip_model.status import Status


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str

    def saying(self, **facts: object) -> Ending:
        """With the blanks of the message filled in."""
        return replace(self, message=self.message.format(**facts))

    def adding(self, *sentences: str) -> Ending:
        return replace(self, message=" ".join(filter(None, [self.message, *sentences])))


class StopError(Exception):
    """The solve must end now, with the best point so far."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


OPTIMAL = Ending(Status.optimal, "Converged to a local optimum.")

_NOT_SHOWN = "The point is feasible, but not shown optimal: "
NOT_STATIONARY = Ending(
    Status.feasible,
    _NOT_SHOWN + "the method stopped, and the first-order conditions leave a relative residual of "
    "{residual:.1e}. Try another method or init, or starts=N.",
)
STALLED = Ending(
    Status.feasible,
    _NOT_SHOWN + "the method has not converged. Its violation is within tol but has stopped "
    "falling, and still moves the objective or the point. Try a smaller tol, or look for a "
    "constraint that leaves no room inside.",
)
BLIND = Ending(
    Status.feasible,
    _NOT_SHOWN + "{name} acts through a jump or a call that has no derivative, so a zero gradient "
    "proves nothing. Write its effect with continuous functions, or try starts=N.",
)
STILL_IMPROVING = Ending(
    Status.feasible,
    _NOT_SHOWN + "the gradient vanishes, and yet steps away from it kept improving the objective. "
    "Go on with warm_start, or give a better init.",
)
_KEEP_DIGITS = "Write it so that no large terms cancel, or keep its set away from there."
HELD_BY_NOISE = Ending(Status.feasible, _NOT_SHOWN + "{noise}. " + _KEEP_DIGITS)
VIOLATED_BY_NOISE = Ending(
    Status.failed, "No feasible point was found, but that shows nothing: {noise}. " + _KEEP_DIGITS
)

INFEASIBLE = Ending(
    Status.infeasible,
    "The model is infeasible. Its constraints are linear in the variables, so no other start "
    "would help: relax a constraint or a bound.",
)
SEEMS_INFEASIBLE = Ending(
    Status.infeasible,
    "The model seems infeasible: minimizing the violation from several starts never reached tol. "
    "That isn't a proof, so if you expect a feasible point, give a better init or use starts=N.",
)
UNBOUNDED = Ending(
    Status.unbounded,
    "The model seems unbounded: the objective kept improving at feasible points until a variable "
    "reached 1e+12 or the objective 1e+20. Look for a missing bound or constraint.",
)

OUT_OF_TIME = Ending(
    Status.time_limit,
    "The time limit of {seconds:g} s ran out. Raise time_limit, or go on with warm_start.",
)
PROOF_OUT_OF_TIME = Ending(
    Status.time_limit,
    "The time limit of {seconds:g} s ran out during the proof of feasibility, so a narrow peak "
    "may have been missed. Raise time_limit, or accept the search with certify=False.",
)
OUT_OF_ROUNDS = Ending(
    Status.iteration_limit,
    "The limit of {rounds} rounds was reached. Raise max_rounds, go on with warm_start, or try "
    "another method.",
)
TOO_COARSE = Ending(
    Status.iteration_limit,
    "{method!r} has done all its rounds, and the final check fails. Use more points, or a method "
    "that adapts its nodes, such as 'exchange'.",
)

SEARCH_BROKE_OFF = Ending(
    Status.not_proven,
    "The method converged, but the point isn't known to be feasible: {reason}. Write the "
    "constraint and its set with smooth functions, fabs, fmax and fmin.",
)
PROOF_OBJECTS = Ending(
    Status.not_proven,
    "The method converged, but the proof met evidence against the point: {reason}. Shrink the set "
    "to where the constraint is defined and bounded.",
)
PROOF_MISSING = Ending(
    Status.not_proven,
    "The method converged and the search found no violation, but feasibility isn't proven: "
    "{reason}. Accept the search with certify='auto'.",
)

STUCK = Ending(Status.failed, "{method!r} failed: {cause}. Try another method or init.")
UNDEFINED = Ending(
    Status.failed,
    "Nothing could be solved: the model is undefined at every start that was tried. Shrink the "
    "set, or give a better init.",
)
LOST_IN_ROUNDING = Ending(
    Status.failed,
    "The method converged, but rounding its point to the model's own units breaks a constraint. "
    "Measure the variables from a nearer origin, or use a larger tol.",
)
CALLED_OFF = Ending(Status.failed, "The callback stopped the solve.")
INTERRUPTED = Ending(Status.failed, "The solve was interrupted by Ctrl-C.")
