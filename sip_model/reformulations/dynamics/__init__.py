"""States that follow ODEs, controls, integrals and instants become readings of trajectories."""

from sip_model.reformulations.dynamics.collocate import collocate
from sip_model.reformulations.dynamics.values import functional_definitions

__all__ = ["collocate", "functional_definitions"]
