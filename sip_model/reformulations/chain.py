"""The reformulations that depend on a model's structure alone, in the order in which they run."""

from __future__ import annotations

from collections.abc import Callable

from sip_model.modelling.declarations import Declarations
from sip_model.reformulations.conditions import split_conditions
from sip_model.reformulations.dynamics import collocate
from sip_model.reformulations.epigraph import epigraph
from sip_model.reformulations.erfinv import refine_erfinv
from sip_model.reformulations.kinks import split_kinks
from sip_model.reformulations.limits import cancel_singularities
from sip_model.reformulations.special_forms import special_forms
from sip_model.reformulations.stages import decision_rules, eliminate_states, nominal_objective
from sip_model.reformulations.tables import expand_tables

# Each returns its argument if it has nothing to do. One that eliminates symbols adds a
# `Definition` of them, and one that finds the model ill-formed raises `ModelError`.
CHAIN: tuple[Callable[[Declarations], Declarations], ...] = (
    refine_erfinv,
    decision_rules,
    split_kinks,
    expand_tables,
    cancel_singularities,
    collocate,
    eliminate_states,
    nominal_objective,
    epigraph,
    split_conditions,
    special_forms,
)


def reformulated(declared: Declarations, may_split_sets: bool = True) -> Declarations:
    for reformulate in CHAIN:
        if may_split_sets or reformulate is not split_conditions:
            declared = reformulate(declared)
    return declared
