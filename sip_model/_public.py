"""The public names. The package loads this module when one of them is first used."""

import sip_model.problems as problems
from sip_model.comparison import Comparison, compare
from sip_model.driver.history import Round
from sip_model.errors import MethodError, ModelError
from sip_model.export import NLP
from sip_model.inputs.complex_numbers import Complex, j
from sip_model.inputs.semidefinite import psd
from sip_model.model import Model
from sip_model.modelling.declarations import Constraint
from sip_model.opti import from_opti
from sip_model.results.active import Active
from sip_model.results.check import Check, WorstCase
from sip_model.results.rules import Rule
from sip_model.results.solution import Solution
from sip_model.sets import (
    Ball,
    Box,
    Ellipsoid,
    Finite,
    IndexSet,
    Interval,
    Polytope,
    Region,
    Simplex,
    Sphere,
    Union,
)
from sip_model.status import Status
from transcriptions import (
    KKT,
    AugmentedLagrangian,
    Entropy,
    ExactPenalty,
    Exchange,
    FilterTrustRegion,
    Grid,
    LowerOrder,
    ProjectedGradient,
)

__all__ = [
    "KKT",
    "NLP",
    "Active",
    "AugmentedLagrangian",
    "Ball",
    "Box",
    "Check",
    "Comparison",
    "Complex",
    "Constraint",
    "Ellipsoid",
    "Entropy",
    "ExactPenalty",
    "Exchange",
    "FilterTrustRegion",
    "Finite",
    "Grid",
    "IndexSet",
    "Interval",
    "LowerOrder",
    "MethodError",
    "Model",
    "ModelError",
    "Polytope",
    "ProjectedGradient",
    "Region",
    "Round",
    "Rule",
    "Simplex",
    "Solution",
    "Sphere",
    "Status",
    "Union",
    "WorstCase",
    "compare",
    "from_opti",
    "j",
    "problems",
    "psd",
]
