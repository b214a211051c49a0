"""The mathematics of sip-model: the problem and NLP types, the protocol, and one file a method.

The names here are what a method of your own is written against.
"""

from transcriptions.augmented_lagrangian import AugmentedLagrangian
from transcriptions.entropy import Entropy
from transcriptions.exact_penalty import ExactPenalty
from transcriptions.exchange import Exchange
from transcriptions.filter_trust_region import FilterTrustRegion
from transcriptions.flat import Answer, Exit
from transcriptions.grid import Grid
from transcriptions.kkt import KKT
from transcriptions.lower_order import LowerOrder
from transcriptions.nlp import NLP
from transcriptions.problem import Problem
from transcriptions.projected_gradient import ProjectedGradient
from transcriptions.protocol import Iterate, Outcome, Step, Transcription, Update, needs_fixed_nodes

__all__ = [
    "KKT",
    "NLP",
    "Answer",
    "AugmentedLagrangian",
    "Entropy",
    "ExactPenalty",
    "Exchange",
    "Exit",
    "FilterTrustRegion",
    "Grid",
    "Iterate",
    "LowerOrder",
    "Outcome",
    "Problem",
    "ProjectedGradient",
    "Step",
    "Transcription",
    "Update",
    "needs_fixed_nodes",
]
