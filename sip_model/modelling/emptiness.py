"""Refuse a fixed set that is empty: its constraints would hold for no reason."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.inputs.cells import Cell
from sip_model.worst_case.search.cloud import scatter
from sip_model.worst_case.search.thin_sets import probe
from transcriptions.expressions.batch import Array
from transcriptions.problem import Shape


def seems_empty(cells: tuple[Cell, ...], p: ca.SX, values: Array) -> bool:
    """For cells that hold no variables, at the given values of the parameters p."""
    return all(_seems_empty(cell, p, values) for cell in cells)


def _seems_empty(cell: Cell, p: ca.SX, values: Array) -> bool:
    is_region = any(factor.shape is Shape.REGION for factor in cell.factors)
    if not cell.conditions and not is_region:
        return False
    domain, x = cell.domain(ca.SX(0, 1), p), np.zeros(0)
    with np.errstate(all="ignore"):
        if cell.conditions and not (domain.condition_values(x, values) <= 0).all():
            return True
        counts = (128, max(128, 100_000 // domain.dim))
        if not is_region or any(len(scatter(domain, x, values, n, 0)) for n in counts):
            return False
        return domain.faces is not None or not len(probe(domain, x, values, 0)[0])
