"""The ways in which a solve by masters can end, beside those of any solve."""

from sip_model.driver.endings import Ending
from sip_model.status import Status

GAP_CLOSED = Ending(
    Status.optimal,
    "Converged to a global optimum, within a gap of {gap:.1e} to a bound from {solver}.",
)
BEST_NEARBY = Ending(
    Status.optimal,
    "Converged to a local optimum: {solver} found no better whole numbers, and no step of one in a "
    "single integer helps. That is no bound on the global optimum{advice}.",
)
GAP_OPEN = Ending(
    Status.feasible,
    "The point is feasible, but not shown optimal: the gap stays at {gap:.1e}, since {cause}.",
)
INFEASIBLE = Ending(
    Status.infeasible,
    "The model is infeasible: by {solver}, no point{whole} meets the constraints even at a few "
    "values of the indices. Relax a constraint or a bound.",
)
NO_WHOLE_NUMBER = Ending(
    Status.infeasible, "The model is infeasible: no whole number lies within the bounds of {name}."
)
NO_POINT = Ending(
    Status.failed,
    "No feasible point was found, though the model isn't shown to be infeasible: {cause}.",
)

NO_CUT = "further nodes no longer cut off the master's point. Ask for a larger gap, or rescale"
FALSE_BOUND = "the bound from {solver} contradicted a feasible point, and was dropped"
LOCAL_ONLY = (
    "{message}, which proves nothing where the model may be nonconvex. Give a better init, or pass "
    "gap=1e-4 for a global search"
)
NOT_A_RELAXATION = "{message}, which proves nothing, since {flaw}. Relax a constraint or a bound"
