"""Take models from Pyomo. Importing this package registers `SolverFactory("sip")`."""

from sip_model.pyomo import solver as _solver  # noqa: F401
from sip_model.pyomo.conversion import to_model
from sip_model.pyomo.indices import mark_index

__all__ = ["mark_index", "to_model"]
