"""The way back: from another solver's answer to the user's variables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.export.names import as_identifiers, as_lines, variable_names
from transcriptions.expressions.batch import Array
from transcriptions.nlp.flat import FlatNLP


def read(flat: FlatNLP, answer: Any) -> dict[str, float | Array]:
    if isinstance(answer, str | os.PathLike):
        answer = _sol_values(flat, Path(answer))
    vector = _from_names(flat, answer) if isinstance(answer, Mapping) else _vector(flat, answer)
    values: dict[str, float | Array] = {}
    for block in flat.user_blocks:
        entries = vector[block.entries]
        if not np.isfinite(entries).all():
            raise ModelError(f"The answer's values of {block.name!r} are not all finite.")
        if block.shape[1] > 1:
            values[block.name] = entries.reshape(block.shape, order="F")
        else:
            values[block.name] = entries if len(entries) > 1 else float(entries[0])
    return values


def _vector(flat: FlatNLP, answer: Any) -> Array:
    count = flat.variables.numel()
    try:
        vector = np.array(answer.full() if isinstance(answer, ca.DM) else answer, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            "The answer must be a vector of numbers, the path of a .sol file, or a dict from "
            f"names to numbers, not this {type(answer).__name__}."
        ) from None
    if vector.size != count or max(vector.shape, default=1) != count:
        raise ModelError(
            f"The answer has shape {vector.shape}, but this NLP has {count} variables, "
            "the method's own included."
        )
    return vector.ravel()


def _from_names(flat: FlatNLP, answer: Mapping[str, Any]) -> Array:
    names = variable_names(flat)
    spellings = (as_lines(names), as_identifiers(names, "v_"))
    names = max(spellings, key=lambda spelling: sum(name in answer for name in spelling))
    # Writers leave out a variable that has no effect, and then any value will do.
    matters = ca.which_depends(ca.vertcat(flat.objective, flat.rows), flat.variables, 1, False)
    for block in flat.user_blocks:
        for name, needed in zip(names[block.entries], matters[block.entries], strict=True):
            if needed and name not in answer:
                raise ModelError(f"The answer has no value for {name!r}. Is it for another NLP?")
    start = np.clip(flat.start, flat.lower, flat.upper)
    return _vector(flat, [answer.get(*pair) for pair in zip(names, start, strict=True)])


def _sol_values(flat: FlatNLP, path: Path) -> dict[str, float]:
    from pyomo.contrib.solver.common.util import SolverError
    from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file

    from sip_model.export.pyomo_files import nl_text

    with path.open(encoding="utf-8", errors="replace") as file:
        try:
            parsed = parse_asl_sol_file(file)
        except (SolverError, AssertionError, ValueError, IndexError) as error:
            raise ModelError(f"{str(path)!r} is not a whole .sol text file. {error}") from error
    if not parsed.primals:
        raise ModelError(f"{str(path)!r} holds no point. The solver said: {parsed.message}")
    # An .nl file orders its variables by how they appear in it.
    column_file = path.with_suffix(".col")
    if column_file.is_file():
        columns = column_file.read_text(encoding="utf-8").splitlines()
    else:
        columns = nl_text(flat)[2]
    if len(columns) != len(parsed.primals):
        raise ModelError(
            f"{str(path)!r} has {len(parsed.primals)} variables, but the .nl file has "
            f"{len(columns)}. Is it for another NLP?"
        )
    return dict(zip(columns, parsed.primals, strict=True))
