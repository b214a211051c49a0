"""The mathematics of sip-model: the problem and NLP types, the protocol, and one file a method.

The names here are what a method or a kind of constraint of your own is written against.
"""

from transcriptions.methods.augmented_lagrangian import AugmentedLagrangian
from transcriptions.methods.entropy import Entropy
from transcriptions.methods.exact_penalty import ExactPenalty
from transcriptions.methods.exchange import Exchange
from transcriptions.methods.filter_trust_region import FilterTrustRegion
from transcriptions.methods.grid import Grid
from transcriptions.methods.kkt import KKT
from transcriptions.methods.lower_order import LowerOrder
from transcriptions.methods.projected_gradient import ProjectedGradient
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.problem import Domain, Enclosure, ForAll, Iterate, Origin, Problem, Scope, Step
from transcriptions.protocol import Outcome, Transcription, Update, needs_fixed_nodes

__all__ = [
    "KKT",
    "NLP",
    "Answer",
    "AugmentedLagrangian",
    "Domain",
    "Enclosure",
    "Entropy",
    "ExactPenalty",
    "Exchange",
    "Exit",
    "FilterTrustRegion",
    "ForAll",
    "Grid",
    "Iterate",
    "LowerOrder",
    "Origin",
    "Outcome",
    "Problem",
    "ProjectedGradient",
    "Scope",
    "Step",
    "Transcription",
    "Update",
    "needs_fixed_nodes",
]
