"""A removable singularity, such as sin(t)/t at 0, is cancelled out of its expression."""

from sip_model.reformulations.limits.cancelling import cancel_singularities, with_limits

__all__ = ["cancel_singularities", "with_limits"]
