"""The short way to write a matrix inequality."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from sip_model.inputs.complex_numbers import Complex
from sip_model.inputs.values import InputError, as_expression


@dataclass(frozen=True, eq=False)
class Semidefinite:
    """What `psd` returns, for `Model.subject_to`."""

    matrix: Any

    def square(self) -> ca.SX:
        matrix = as_expression(self.matrix, "the matrix in psd")
        if matrix.is_empty() or not matrix.is_square():
            raise InputError(f"psd needs a square matrix, not one of shape {matrix.shape}")
        return matrix


def psd(matrix: Any) -> Semidefinite:
    """The constraint that `matrix` is positive semidefinite: vᵀ·matrix·v ≥ 0 for all unit v.

    Only its symmetric part counts, or its Hermitian part if it is `Complex`.
    """
    if isinstance(matrix, Complex):
        real, imag = matrix.real, matrix.imag
        matrix = ca.blockcat(real, -imag, imag, real)
    return Semidefinite(matrix)
