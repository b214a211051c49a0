"""Values of a `Model`'s indices that stand for given values of Pyomo's parameters."""

from __future__ import annotations

from contextlib import suppress

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.modelling.declarations import Index
from sip_model.pyomo.components import nominal_value
from sip_model.pyomo.indices import Marking
from transcriptions.expressions.batch import Array


class Scenarios:
    """A PyROS set may take several indices, of which its parameters are affine functions."""

    def __init__(self) -> None:
        self._charts: dict[Marking, tuple[ca.SX, tuple[Index, ...]]] = {}

    def add(self, marking: Marking, params: ca.SX, indices: tuple[Index, ...]) -> None:
        self._charts[marking] = params, indices

    def nominal(self, marking: Marking, place: str) -> dict[str, Array]:
        """By the name of each of the marking's indices."""
        params, indices = self._charts[marking]
        if not indices:
            return {}
        values = marking.nominal or [nominal_value(q, place) for q in marking.params]
        y = ca.vcat([index.symbol for index in indices])
        offset, slopes = ca.Function("chart", [y], [params, ca.jacobian(params, y)])(0)
        point = np.linalg.lstsq(slopes.full(), values - offset.full()[:, 0], rcond=None)[0]
        ends = np.cumsum([index.shape[0] for index in indices])
        return dict(zip((index.name for index in indices), np.split(point, ends), strict=False))

    def known(self) -> dict[str, Array]:
        """The nominal values of all the indices whose parameters have values."""
        values: dict[str, Array] = {}
        for marking in self._charts:
            with suppress(ModelError):
                values |= self.nominal(marking, "")
        return values
