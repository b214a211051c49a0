"""Take models from Pyomo. Importing this package registers `SolverFactory("sip")`."""

from sip_model.pyomo import solver as _solver  # noqa: F401
from sip_model.pyomo.conversion import to_model
from sip_model.pyomo.dae import mark_control
from sip_model.pyomo.indices import mark_index
from sip_model.pyomo.stages import mark_recourse, mark_state

__all__ = ["mark_control", "mark_index", "mark_recourse", "mark_state", "to_model"]
