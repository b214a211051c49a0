"""Hand a round's NLP to other solvers, and take their answer back."""

from sip_model.export.nlp import NLP

__all__ = ["NLP"]
