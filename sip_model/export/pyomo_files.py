"""The formats that Pyomo writes: .nl, .gms, .lp and .mps."""

from __future__ import annotations

import io
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.opt import WriterFactory
from pyomo.repn.plugins.nl_writer import NLWriter

from sip_model.errors import ModelError
from sip_model.export.graph import Graph, graph_of
from sip_model.export.names import as_identifiers, as_lines, variable_names
from sip_model.export.nodes import Node, Term
from sip_model.export.pyomo_model import PyomoNLP
from sip_model.export.rules import LOGARITHMIC_RULES, RULES
from transcriptions.nlp.flat import FlatNLP

_GAMS_LARGEST_INTEGER = 1e100


def nl_text(flat: FlatNLP) -> tuple[str, list[str], list[str]]:
    """The .nl file, and the names of its rows and of its columns."""
    graph = graph_of(flat)
    built = PyomoNLP(flat, graph)
    used = {node.arguments[0] for node in graph.nodes if node.operation == "variable"}
    text = io.StringIO()
    # Without symbolic labels no name enters the .nl file, and CasADi can read it.
    written = NLWriter().write(
        built.model,
        text,
        linear_presolve=False,
        skip_trivial_constraints=False,
        export_nonlinear_variables=[v for k, v in enumerate(built.variables) if k not in used],
    )
    columns, rows = _names(flat, built)
    column_lines = dict(zip(columns, as_lines(columns.values()), strict=True))
    row_lines = dict(zip(rows, as_lines(rows.values()), strict=True))
    return (
        text.getvalue(),
        [row_lines[id(row)] for row in (*written.constraints, *written.objectives)],
        [column_lines[id(variable)] for variable in written.variables],
    )


def write_nl(flat: FlatNLP, path: Path) -> None:
    text, rows, columns = nl_text(flat)
    path.write_bytes(text.encode())
    for suffix, names in ((".row", rows), (".col", columns)):
        path.with_suffix(suffix).write_bytes("".join(f"{name}\n" for name in names).encode())


def write_gams(flat: FlatNLP, path: Path) -> None:
    graph = graph_of(flat, RULES | LOGARITHMIC_RULES)
    # The outermost choice is the one that knows which operation it stands for.
    if choice := next((node for node in reversed(graph.nodes) if node.is_choice), None):
        raise ModelError(
            f"Can't write {graph.place_of(choice)} as .gms: Pyomo's GAMS writer has no "
            f"conditional, which {choice.source} needs. Write .nl, .casadi or .c."
        )
    # Pyomo's writer would set this bound itself, with a warning.
    largest = np.where(flat.discrete, _GAMS_LARGEST_INTEGER, np.inf)
    flat = replace(flat, lower=np.fmax(flat.lower, -largest), upper=np.fmin(flat.upper, largest))
    _write(flat, PyomoNLP(flat, graph, lift=True), path, "gams")


def write_lp(flat: FlatNLP, path: Path) -> None:
    _write(flat, _multiplied_out(flat, ".lp"), path, "lp")
    # SCIP reads a square only in this spelling.
    path.write_bytes(path.read_bytes().replace(b" ^ 2", b" ^2"))


def write_mps(flat: FlatNLP, path: Path) -> None:
    # Without the option, a variable that is only in quadratic terms is never declared.
    _write(flat, _multiplied_out(flat, ".mps"), path, "mps", include_all_variable_bounds=True)


def _write(flat: FlatNLP, built: PyomoNLP, path: Path, writer: str, **options: Any) -> None:
    columns, rows = _names(flat, built)
    labels = dict(zip(columns, as_identifiers(columns.values(), "v_"), strict=True))
    # GAMS rows get _lo or _hi appended, which a final underscore keeps from forming another name.
    labels |= zip(rows, (f"{n}_" for n in as_identifiers(rows.values(), "r_")), strict=True)
    options["labeler"] = lambda component: labels.get(id(component)) or component.name
    WriterFactory(writer)(built.model, str(path), lambda capability: True, options)


def _names(flat: FlatNLP, built: PyomoNLP) -> tuple[dict[int, str], dict[int, str]]:
    """The names of the variables, and of the rows and the objective, by the component's id."""
    columns = dict(zip(map(id, built.variables), variable_names(flat), strict=True))
    rows = {
        id(row): name
        for row, name in zip(built.rows, flat.row_names, strict=True)
        if row is not None
    }
    for names, kinds in ((columns, pyo.Var), (rows, (pyo.Constraint, pyo.Objective))):
        for component in built.model.component_data_objects(kinds):
            if id(component) not in names:
                names[id(component)] = component.name
    return columns, rows


def _multiplied_out(flat: FlatNLP, suffix: str) -> PyomoNLP:
    """A quadratic NLP as flat sums, however deeply it was nested or shared."""
    _check_quadratic(graph_of(flat), suffix)
    x, stacked = flat.variables, ca.vertcat(flat.objective, flat.rows)
    jacobian = ca.jacobian(stacked, x)
    slopes = ca.vec(jacobian.nz[:])
    at_zero = ca.Function("at_zero", [x], [stacked, slopes, ca.jacobian(slopes, x)])
    constants, linear, curvature = at_zero(np.zeros(x.numel()))
    mean_slopes = ca.SX(jacobian.sparsity(), linear + ca.mtimes(curvature / 2, x))
    stacked = ca.densify(constants + ca.mtimes(mean_slopes, x))
    flat = replace(flat, objective=stacked[0], rows=stacked[1:, :])
    return PyomoNLP(flat, graph_of(flat))


def _check_quadratic(graph: Graph, suffix: str) -> None:
    degrees: Counter[Term] = Counter()
    too_high: set[Term] = set()
    for node in graph.nodes:
        degree = _degree(node, [degrees[term] for term in node.arguments])
        degrees[node] = degree if degree is not None and degree <= 2 else 3
        if degrees[node] > 2:
            too_high.add(node)
    if too_high:
        culprit = next(node for node in graph.nodes if node in too_high and node.source)
        can_gams = not any(node.is_choice for node in graph.nodes)
        raise ModelError(
            f"Can't write {graph.place_of(culprit)} as {suffix}: its {culprit.source} makes it "
            f"nonlinear and not quadratic. Write .nl, {'.gms, ' * can_gams}.casadi or .c."
        )


def _degree(node: Node, degrees: list[int]) -> int | None:
    match node.operation, node.arguments[-1]:
        case "variable", _:
            return 1
        case ("+" | "-" | "neg", _) | ("/", float()):
            return max(degrees)
        case "*", _:
            return sum(degrees)
        case "**", 2.0:
            return 2 * degrees[0]
    return None
