"""Prove with interval arithmetic that a point meets every constraint on its whole index set."""

from sip_model.worst_case.proof.prover import Proof, prove

__all__ = ["Proof", "prove"]
