"""The NLP of one round, as users see it."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from sip_model.export import answers, casadi_files, files
from sip_model.export.graph import graph_of, with_values
from sip_model.pickling import pack, unpack
from transcriptions.expressions.batch import Array
from transcriptions.nlp.flat import FlatNLP


class NLP:
    """A finite problem from `Model.transcribe` or `Solution.nlp`, with its bounds and start.

    Parameters have the values that they had when it was made. Its variables are the model's,
    each column by column, and then those that the method added.
    """

    def __init__(self, flat: FlatNLP) -> None:
        self._parametric = flat

    @cached_property
    def _flat(self) -> FlatNLP:
        return with_values(self._parametric)

    def __getstate__(self) -> tuple[bytes, str]:
        return pack(self._parametric)

    def __setstate__(self, packed: tuple[bytes, str]) -> None:
        self._parametric = unpack(packed)

    def __repr__(self) -> str:
        flat = self._parametric
        sense = "maximize" if flat.maximize else "minimize"
        whole = f" ({len(flat.integers)} integer)" if flat.integers else ""
        return (
            f"<NLP: {sense}, {flat.variables.numel()} variables{whole}, {flat.rows.numel()} rows>"
        )

    def to_casadi(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """`(problem, arguments)` for `casadi.nlpsol("s", "ipopt", problem)(**arguments)`.

        CasADi only minimizes, so the objective of a maximization is negated. With integer
        variables, `problem` also holds "discrete". Move that into the solver's options, as in
        `nlpsol("s", "bonmin", problem, {"discrete": problem.pop("discrete")})`.
        """
        flat = self._flat
        discrete = {"discrete": flat.discrete} if flat.integers else {}
        return casadi_files.problem_of(flat) | discrete, casadi_files.arguments_of(flat)

    def to_pyomo(self) -> Any:
        """A new `ConcreteModel` with the variables under their names, `objective` and `rows`."""
        from sip_model.export.pyomo_model import PyomoNLP

        return PyomoNLP(self._flat, graph_of(self._flat)).model

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write .nl (with .row and .col), .gms, .lp, .mps, .casadi or .c, as the suffix says.

        Raises `ModelError` if the format can't hold this NLP. A failed write changes no file.
        """
        files.write(self._flat, Path(path))

    def read(self, answer: Any) -> dict[str, float | Array]:
        """The model's variables in another solver's answer, for `Model.check` and `warm_start`.

        `answer` is the path of a .sol file, a vector in the order of `to_casadi`, or a dict from
        the names in a written file to numbers.
        """
        return answers.read(self._flat, answer)
