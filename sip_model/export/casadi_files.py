"""The forms that CasADi takes and writes: dictionaries for `nlpsol`, .casadi and .c."""

from __future__ import annotations

import re
from pathlib import Path

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from transcriptions.expressions.batch import Array
from transcriptions.nlp.flat import FlatNLP

# CasADi's code calls erfinv, which the C library lacks.
_C_ERFINV = """
static double erfinv(double a) {
  double size = fabs(a), y, slope;
  int k;
  if (!(size < 1)) return size == 1 ? a * INFINITY : NAN;
  /* Newton's method. Near 1, only erfc keeps the digits, and its logarithm is nearly a parabola. */
  y = sqrt(-log1p(-size * size));
  for (k = 0; k < 8; ++k) {
    slope = 1.1283791670955126 * exp(-y * y);
    y += size < 0.5 ? (size - erf(y)) / slope : log(erfc(y) / (1 - size)) * erfc(y) / slope;
  }
  return copysign(y, a);
}
"""


def problem_of(flat: FlatNLP) -> dict[str, ca.SX]:
    parts = {"x": flat.variables, "p": flat.parameters, "f": flat.objective, "g": flat.rows}
    return {key: ca.SX(part) for key, part in parts.items()}


def arguments_of(flat: FlatNLP) -> dict[str, Array]:
    parts = {
        "x0": flat.start,
        "p": flat.parameter_values,
        "lbx": flat.lower,
        "ubx": flat.upper,
        "lbg": flat.row_lower,
        "ubg": flat.row_upper,
    }
    return {key: np.array(part, dtype=float) for key, part in parts.items()}


def _functions(flat: FlatNLP) -> list[ca.Function]:
    arguments = {key: ca.SX(ca.DM(part)) for key, part in arguments_of(flat).items()}
    if flat.integers:
        arguments["discrete"] = ca.SX(ca.DM(flat.discrete))
    return [
        ca.Function("nlp", problem_of(flat), ["x", "p"], ["f", "g"]),
        ca.Function("arguments", arguments, [], list(arguments)),
    ]


def write_casadi(flat: FlatNLP, path: Path) -> None:
    # A FileSerializer would hide a failed write, such as one to a full disk.
    serializer = ca.StringSerializer()
    try:
        for function in _functions(flat):
            serializer.pack(function)
    except RuntimeError as error:
        raise ModelError(f"CasADi can't save this NLP; use to_casadi(). {error}") from error
    path.write_bytes(serializer.encode().encode())


def write_c(flat: FlatNLP, path: Path) -> None:
    nlp, arguments = _functions(flat)
    generator = ca.CodeGenerator("nlp")
    # These are the names and signatures that CasADi's IPOPT interface looks for in a library.
    derivatives = [
        ("nlp_f", ["x", "p"], ["f"]),
        ("nlp_g", ["x", "p"], ["g"]),
        ("nlp_grad_f", ["x", "p"], ["f", "grad:f:x"]),
        ("nlp_jac_g", ["x", "p"], ["g", "jac:g:x"]),
        ("nlp_hess_l", ["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"]),
        ("nlp_grad", ["x", "p", "lam:f", "lam:g"], ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
    ]
    try:
        generator.add(nlp)
        generator.add(arguments)
        for name, inputs, outputs in derivatives:
            generator.add(nlp.factory(name, inputs, outputs, {"gamma": ["f", "g"]}))
    except RuntimeError as error:
        raise ModelError(f"CasADi can't write this NLP as C; use to_casadi(). {error}") from error
    source, header = generator.dump(), "#include <math.h>\n"
    if re.search(r"\berfinv\(", source):
        source = source.replace(header, header + _C_ERFINV, 1)
    path.write_bytes(source.encode())
