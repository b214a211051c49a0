"""Solve one model by several methods, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

from sip_model.driver.settings import require
from sip_model.errors import MethodError
from sip_model.model import Model
from sip_model.results.display import Rows, html_table, text_table
from sip_model.results.solution import Solution
from sip_model.status import Status
from sip_model.strategies.methods import Method, fitting_methods, named_method

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Row:
    """One method's outcome. If it doesn't fit, there is no `solution`, and `message` says why."""

    method: str
    status: Status
    objective: float
    max_violation: float
    rounds: int
    seconds: float
    message: str
    solution: Solution | None = field(repr=False)


class Comparison(Sequence[Row]):
    """A sequence of rows, one a method, by position or by name. It prints as a table.

    A row has `method`, `status`, `objective`, `max_violation`, `rounds`, `seconds`, `message` and
    `solution`. If the method doesn't fit, `solution` is None and `message` says why.
    """

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = tuple(rows)

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, key: int | str) -> Row: ...

    @overload
    def __getitem__(self, key: slice) -> Sequence[Row]: ...

    def __getitem__(self, key: int | str | slice) -> Row | Sequence[Row]:
        return (
            {row.method: row for row in self._rows}[key]
            if isinstance(key, str)
            else self._rows[key]
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each method's time, with its status and objective, and return the figure."""
        from sip_model.results.plots import plot_comparison

        return plot_comparison(self._rows, ax)

    def _table(self) -> Rows:
        def cells(row: Row) -> list[str]:
            if row.solution is None:
                return ["doesn't fit", "", "", "", ""]
            figures = f"{row.objective:.9g} {row.max_violation:.1e} {row.rounds} {row.seconds:.3g}"
            return [row.status, *figures.split()]

        header = ["method", "status", "objective", "violation", "rounds", "seconds"]
        return [header, *([row.method, *cells(row)] for row in self._rows)]

    def __repr__(self) -> str:
        return text_table("Comparison", self._table())

    def _repr_html_(self) -> str:
        return html_table("Comparison", self._table(), has_header=True)


def compare(model: Model, methods: Iterable[Method] | None = None, **options: Any) -> Comparison:
    """Solve `model` by each of `methods`, or by all that fit, and return a `Comparison`.

    The options are those of `Model.solve`.
    """
    require("The first argument of compare", model, isinstance(model, Model), "a Model")
    require("method", options.get("method"), "method" not in options, "given as methods=[...]")
    if methods is None:
        methods = fitting_methods(model._problem())
    chosen = [methods] if isinstance(methods, str) else list(methods)
    # A misspelt name is refused before any time is spent.
    names = [method if method == "auto" else named_method(method).name for method in chosen]
    rows = []
    for name, method in zip(names, chosen, strict=True):
        label = str(name) if names.count(name) == 1 else str(method)
        try:
            found = model.solve(method, **options)
        except MethodError as error:
            nan = float("nan")
            rows.append(Row(label, Status.failed, nan, nan, 0, 0.0, str(error), None))
        else:
            figures = found.objective, found.max_violation, len(found.history), found.seconds
            rows.append(Row(label, found.status, *figures, found.message, found))
    return Comparison(rows)
