"""Which of a Pyomo model's parameters are indices, and the sets that they range over.

A mark is kept on the component that it marks, so it goes wherever Pyomo copies or moves that.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet

from sip_model.errors import ModelError
from sip_model.pyomo.components import index_params
from sip_model.pyomo.set_data import coordinates_of, with_where_written_out
from sip_model.sets import Box, IndexSet

# The attribute of a Param or Var that maps the keys of its marked entries to their markings.
_MARKS = "sip_marks"
_RANKS = itertools.count()


@dataclass(frozen=True, eq=False)
class Marking:
    """`params`, in this order, are the entries of one index. Indices are declared by `rank`.

    `nominal` is None unless they came as PyROS arguments, and empty for their current values.
    """

    params: list[Any]
    index_set: Any
    nominal: list[float] | None = None
    rank: int = field(default_factory=lambda: next(_RANKS))

    @property
    def name(self) -> str:
        names = dict.fromkeys(param.parent_component().name for param in self.params)
        is_whole = len(names) == 1 and len(self.params) == len(self.params[0].parent_component())
        return ",".join(names if is_whole else (param.name for param in self.params))


def mark_index(params: Any, index_set: IndexSet | None) -> None:
    """Make constraints that hold `params` hold for all their values in `index_set`.

    `params` is a mutable `Param`, one entry of it, or a list of these; together they are one point
    of the set. The set's data may be Pyomo expressions, and may hold variables. Marking the same
    parameters again replaces their set, and `None` removes their mark. Clones have the mark too.
    """
    if not isinstance(index_set, IndexSet | None):
        raise ModelError(
            "mark_index needs a set such as sip_model.Interval(0, 1), not this "
            f"{type(index_set).__name__}. Pass PyROS's sets to solve, as uncertainty_set."
        )
    members = index_params(params, "mark_index")
    earlier = list(dict.fromkeys(filter(None, map(marking_on, members))))
    kept = [_what_remains(old, members, index_set is None) for old in earlier]
    if index_set is not None:
        marking = Marking(members, with_where_written_out(index_set))
        kept.append(replace(marking, rank=earlier[0].rank) if earlier else marking)
    for member in members:
        _marks_of(member).pop(member.index(), None)
    for new in filter(None, kept):
        for param in new.params:
            vars(param.parent_component()).setdefault(_MARKS, {})[param.index()] = new


def marking_on(leaf: Any) -> Marking | None:
    """The marking of one entry of a `Param` or `Var`, if it has one."""
    return marks.get(leaf.index()) if (marks := _marks_of(leaf)) else None


def markings_of(block: Any) -> list[Marking]:
    """Those of the whole model, since a block may use the parameters of any other."""
    components = block.model().component_objects((pyo.Param, pyo.Var))
    found = dict.fromkeys(mark for item in components for mark in _marks_of(item).values())
    return sorted(found, key=lambda marking: marking.rank)


def _marks_of(component: Any) -> dict[Any, Marking]:
    return getattr(component.parent_component(), _MARKS, {})


def _what_remains(old: Marking, members: list[Any], is_removal: bool) -> Marking | None:
    """`old` without `members`. Only a box has coordinates that mean the same on their own."""
    taken, dim = ComponentSet(members), len(old.params)
    left = [k for k, param in enumerate(old.params) if param not in taken]
    if not left and (is_removal or len(members) == dim or members[0] is old.params[0]):
        return None
    if left and isinstance(old.index_set, Box):
        lb, ub = (coordinates_of(side, dim) for side in (old.index_set.lb, old.index_set.ub))
        if len(lb) == len(ub) == dim:
            rest = Box([lb[k] for k in left], [ub[k] for k in left])
            return replace(old, params=[old.params[k] for k in left], index_set=rest)
    shared = next(param for param in old.params if param in taken)
    raise ModelError(
        f"mark_index: {shared.name!r} is listed as an index more than once, since it is part of "
        f"the index {old.name!r}. Remove that whole mark first, with mark_index(params, None)."
    )
