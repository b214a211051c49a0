"""Models that are written with `casadi.Opti`."""

from sip_model.opti.conversion import from_opti

__all__ = ["from_opti"]
