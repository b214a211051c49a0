"""The reformulations that eliminate states and recourse."""

from sip_model.reformulations.stages.decision_rules import decision_rules
from sip_model.reformulations.stages.nominal import nominal_objective
from sip_model.reformulations.stages.states import eliminate_states

__all__ = ["decision_rules", "eliminate_states", "nominal_objective"]
