"""Complex expressions, as pairs of CasADi's real ones."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from sip_model.inputs.values import InputError, as_expression, blaming

_CASADI = ca.SX | ca.MX | ca.DM


class Complex:
    """real + j·imag, where each part is a number, an array or a CasADi expression.

    Shapes follow CasADi: a 1-D array is a column, except to the left of `@`, where it is a row.
    """

    def __init__(self, real: Any, imag: Any = 0) -> None:
        with blaming("Complex"):
            parts = _part(real, "its real part"), _part(imag, "its imaginary part")
            if parts[0].shape != parts[1].shape:
                if not any(part.is_scalar() for part in parts):
                    raise InputError(f"its parts have the shapes {[p.shape for p in parts]}")
                ones = ca.DM.ones(*max(parts, key=lambda part: not part.is_scalar()).shape)
                parts = parts[0] * ones, parts[1] * ones
        self._real, self._imag = parts
        # |z|², where that has a simpler form than the sum of the parts' squares.
        self._known_square: Any = None

    @property
    def real(self) -> Any:
        """The real part, a real expression."""
        return type(self._real)(self._real)

    @property
    def imag(self) -> Any:
        """The imaginary part, a real expression."""
        return type(self._imag)(self._imag)

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self._real.shape

    @property
    def T(self) -> Complex:
        """The transpose, not conjugated."""
        return Complex(self._real.T, self._imag.T)

    def conj(self) -> Complex:
        """The complex conjugate, entry by entry."""
        return _with_square(Complex(self._real, -self._imag), self._known_square)

    def angle(self) -> Any:
        """The phase in radians, from −π to π."""
        return ca.atan2(self._imag, self._real)

    def sum(self) -> Complex:
        """The sum of all entries."""
        return Complex(ca.sum1(ca.vec(self._real)), ca.sum1(ca.vec(self._imag)))

    def __getitem__(self, key: Any) -> Complex:
        return Complex(self._real[key], self._imag[key])

    # As with CasADi's matrices; `__getitem__` alone would make Python iterate until an error.
    __iter__ = None

    @property
    def _square(self) -> Any:
        return self._real**2 + self._imag**2 if self._known_square is None else self._known_square

    def __abs__(self) -> Any:
        # Not hypot, since CasADi turns the square of a root back into the smooth sum.
        return ca.sqrt(self._square)

    def __pos__(self) -> Complex:
        return self

    def __neg__(self) -> Complex:
        return _with_square(Complex(-self._real, -self._imag), self._known_square)

    def __add__(self, other: Any) -> Complex:
        z = as_complex(other)
        return Complex(self._real + z._real, self._imag + z._imag)

    def __sub__(self, other: Any) -> Complex:
        z = as_complex(other)
        return Complex(self._real - z._real, self._imag - z._imag)

    def __mul__(self, other: Any) -> Complex:
        z = as_complex(other)
        product = _product(operator.mul, self, z)
        if self._known_square is None and z._known_square is None:
            return product
        return _with_square(product, self._square * z._square)

    def __truediv__(self, other: Any) -> Complex:
        z = as_complex(other)
        if z._imag.is_zero():
            top, bottom = self, z._real
        else:
            top, bottom = _product(operator.mul, self, z.conj()), z._square
        quotient = Complex(top._real / bottom, top._imag / bottom)
        # |a|²/|b|² has half the degree of the parts' squares, and no cancellation.
        return _with_square(quotient, self._square / z._square)

    def __matmul__(self, other: Any) -> Complex:
        z = as_complex(other)
        if self.shape[1] != z.shape[0]:
            _refuse(f"@ can't multiply the shapes {self.shape} and {z.shape}; .T makes a row")
        return _product(ca.mtimes, self, z)

    def __pow__(self, exponent: Any) -> Complex:
        powers = as_complex(exponent)
        if not isinstance(powers._real, ca.DM) or not powers._imag.is_zero():
            _refuse("a power must be a whole number")
        if not powers._real.is_scalar():
            return self._powers(powers._real)
        if not (count := float(powers._real)).is_integer():
            _refuse(f"a power must be a whole number, not {count:g}")
        if count < 0:
            return 1 / self**-count
        if count <= 1:
            return self if count else Complex(ca.DM.ones(*self.shape))
        half = self ** (count // 2)
        return half * half * self if count % 2 else half * half

    def _powers(self, exponents: ca.DM) -> Complex:
        if self.shape != (1, 1):
            _refuse("only a scalar takes an array of powers")
        each = [self**count for count in exponents.nonzeros()]
        parts = [z._real for z in each], [z._imag for z in each]
        return Complex(*(ca.reshape(ca.vcat(part), *exponents.shape) for part in parts))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Complex:
        return as_complex(other) - self

    def __rtruediv__(self, other: Any) -> Complex:
        return as_complex(other) / self

    def __rmatmul__(self, other: Any) -> Complex:
        left = as_complex(other)
        is_flat = not isinstance(other, _CASADI | Complex) and np.ndim(other) == 1
        return (left.T if is_flat else left) @ self

    def __eq__(self, other: Any) -> Any:
        """The comparisons of the real parts, above those of the imaginary parts."""
        z = as_complex(other)
        return ca.vertcat(self._real == z._real, self._imag == z._imag)

    def __le__(self, other: Any) -> NoReturn:
        _refuse("complex numbers have no order: compare abs(z), z.real, z.imag or z.angle()")

    __ge__ = __lt__ = __gt__ = __le__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul and operands[1] is self:
            return self.__rmatmul__(operands[0])
        return _numpy(ufunc)(as_complex(operands[0]), *operands[1:])

    def __array_function__(
        self, function: Callable[..., Any], types: Any, values: Any, options: Any
    ) -> Any:
        return _numpy(function)(*values, **options)

    def __repr__(self) -> str:
        return f"Complex({self._real}, {self._imag})"


def as_complex(value: Any) -> Complex:
    if isinstance(value, Complex):
        return value
    if not isinstance(value, _CASADI) and _holds_complex_numbers(value):
        return Complex(np.real(value), np.imag(value))
    return Complex(value)


def _holds_complex_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_complex_numbers, value))
    return isinstance(value, complex | np.generic | np.ndarray) and np.iscomplexobj(value)


def _part(value: Any, what: str) -> Any:
    if isinstance(value, _CASADI):
        # A copy, since `x[0] = 1` would change it in place.
        return ca.densify(value)
    expression = as_expression(value, what)
    return ca.DM(expression) if expression.is_constant() else expression


def _with_square(z: Complex, square: Any) -> Complex:
    z._known_square = square
    return z


def _product(times: Callable[[Any, Any], Any], a: Complex, b: Complex) -> Complex:
    return Complex(
        times(a._real, b._real) - times(a._imag, b._imag),
        times(a._real, b._imag) + times(a._imag, b._real),
    )


def _exp(z: Complex) -> Complex:
    size = ca.exp(z._real)
    return _with_square(Complex(size * ca.cos(z._imag), size * ca.sin(z._imag)), size**2)


def _polyval(coefficients: Any, z: Any) -> Complex:
    """Horner's rule, with the highest power first."""
    column = as_complex(coefficients)
    terms = (column[k] for k in range(column.shape[0] * column.shape[1]))
    return functools.reduce(lambda total, term: total * z + term, terms, 0 * as_complex(z))


def _refuse(cause: str) -> NoReturn:
    with blaming("A complex expression"):
        raise InputError(cause)


_NUMPY: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.matmul: operator.matmul,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.equal: operator.eq,
    np.absolute: abs,
    np.conjugate: Complex.conj,
    np.exp: _exp,
    np.real: operator.attrgetter("real"),
    np.imag: operator.attrgetter("imag"),
    np.angle: Complex.angle,
    np.sum: Complex.sum,
    np.polyval: _polyval,
}


def _numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    if function not in _NUMPY:
        _refuse(
            f"numpy.{function.__name__} doesn't take it. These do: "
            "exp, abs, real, imag, conj, angle, sum and polyval"
        )
    return _NUMPY[function]


j = Complex(0, 1)
