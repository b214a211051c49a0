"""The mathematics of sip-model: the problem and NLP types, the protocol, and one file a method.

The names here are what a method of your own is written against.
"""

from transcriptions.entropy import Entropy
from transcriptions.exchange import Exchange
from transcriptions.filter_trust_region import FilterTrustRegion
from transcriptions.flat import Answer, Exit
from transcriptions.grid import Grid
from transcriptions.kkt import KKT
from transcriptions.nlp import NLP
from transcriptions.problem import Problem
from transcriptions.protocol import Iterate, Outcome, Step, Transcription, Update, needs_fixed_nodes

__all__ = [
    "KKT",
    "NLP",
    "Answer",
    "Entropy",
    "Exchange",
    "Exit",
    "FilterTrustRegion",
    "Grid",
    "Iterate",
    "Outcome",
    "Problem",
    "Step",
    "Transcription",
    "Update",
    "needs_fixed_nodes",
]
