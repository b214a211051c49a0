"""The solution that `init` picks, as a function of the variables and indices.

At each x, Newton's method goes from `init` to a root at the centre of the index set, and that root
is continued to the other index values. Nothing depends on what was evaluated before, so a solve,
`check` and `value` all see the same branch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.states import newton
from sip_model.states.equations import Equations
from sip_model.states.folds import Folds
from sip_model.states.newton import Mask
from transcriptions.expressions.batch import Array, Compiled, Single, dense

# Entries of Jacobians that are held at once.
_MOST_ENTRIES = 1_000_000
# A state's `init` says this much about its size, since it may be a poor guess.
_TRUST_IN_START = 1e-3
# A state within these shares of that size is solved again in its own. Below them it is rounding.
_TINY = 1e-12, 1e-2
# Starts to try, as steps from `init` in its own size, once Newton's method has failed from there.
_DETOURS = (0.0, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0, 100.0)


class Roots(NamedTuple):
    """Where no state `exists`, `states` leave about the least residual."""

    states: Array
    exists: Mask


class _Anchor(NamedTuple):
    arguments: Array
    states: Array
    exists: bool


@dataclass(frozen=True, eq=False)
class Branch(Compiled):
    """`design` lists the variables and parameters that matter, and `usual` is the same with the
    variables at their starts.

    Each column of `landmarks`, an expression of `design`, gives the arguments of the `equations` at
    one index value: the centre first, and then some far from it. Unless the set `is_convex`, the
    line from the centre to an index value may leave it. The states must keep within `bounds`.
    """

    equations: Equations
    start: Array
    design: ca.SX
    usual: ca.SX
    landmarks: ca.SX
    is_convex: bool
    bounds: tuple[Array, Array]

    def roots(self, design: Array, a: Array) -> Roots:
        """At the arguments `a`, which belong to this `design`."""
        size = self.equations.size
        length = max(_MOST_ENTRIES // (size * min(size, 40)), 1)
        with np.errstate(all="ignore"):
            parts = [self._roots(design, a[k : k + length]) for k in range(0, len(a), length)]
        empty = Roots(np.zeros((0, size)), np.zeros(0, dtype=bool))
        return Roots(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def folds(self, design: Array) -> Folds:
        """Its scales are the same for all x."""
        return self._folds(self._usual(design).tobytes())

    def _roots(self, design: Array, a: Array) -> Roots:
        anchor = self._anchor(design.tobytes())
        if anchor.exists:
            z, exists = self._from(anchor, a)
        else:
            z, exists = np.tile(anchor.states, (len(a), 1)), np.zeros(len(a), dtype=bool)
        if not (anchor.exists and self.is_convex) and len(lost := np.flatnonzero(~exists)):
            again = self._from_start(a[lost])
            chosen = again.exists | (not anchor.exists)
            z[lost[chosen]], exists[lost] = again.states[chosen], again.exists
        if not exists.all():
            z[~exists] = self.folds(design).nearest(a[~exists], z[~exists])
        return Roots(self._sharpened(a, z, exists), exists)

    def _sharpened(self, a: Array, z: Array, exists: Mask) -> Array:
        """With all the digits of states that are far smaller than their `init`."""
        shares = abs(z) / self._least_sizes
        is_tiny = (shares > _TINY[0]) & (shares < _TINY[1]) & exists[:, None]
        if len(rough := np.flatnonzero(is_tiny.any(axis=1))):
            sizes = self._least_sizes * np.where(is_tiny.any(axis=0), _TINY[0], 1.0)
            found, is_solved = newton.damped(self.equations, a[rough], z[rough], sizes, None)
            z[rough[is_solved]] = found[is_solved]
        return z

    def _from(self, anchor: _Anchor, a: Array) -> Roots:
        sizes = np.maximum(abs(anchor.states), self._least_sizes)
        return Roots(*newton.followed(self.equations, anchor.arguments, anchor.states, a, sizes))

    def _find_anchor(self, key: bytes) -> _Anchor:
        """If `init` leads to no root, the root at the variables' starts is continued to here."""
        design = np.frombuffer(key)
        places = self._landmarks(design).reshape(self.landmarks.size2(), -1)
        for place in places:
            if (found := self._from_start(place[None])).exists[0]:
                return _Anchor(place, found.states[0], True)
        usual = self._usual(design)
        if usual.tobytes() != key and (earlier := self._anchor(usual.tobytes())).exists:
            found = self._from(earlier, places[:1])
        else:
            found = self._by_any_means(places[0])
        return _Anchor(places[0], found.states[0], bool(found.exists[0]))

    def _from_start(self, a: Array) -> Roots:
        """All equations at once, and where that fails block by block."""
        start = np.tile(self.start, (len(a), 1))
        z, exists = self._on_side_of(self.equations, a, start, self._least_sizes)
        if not exists.all() and len(self.equations.pattern.blocks) > 1:
            z[~exists], exists[~exists] = self._by_blocks(a[~exists], self._on_side_of)
        return Roots(z, exists)

    def _by_any_means(self, place: Array) -> Roots:
        def from_detours(equations: Equations, a: Array, start: Array, sizes: Array) -> Roots:
            starts = start + np.array(_DETOURS)[:, None] * sizes / _TRUST_IN_START
            z, exists = newton.damped(equations, a.repeat(len(starts), axis=0), starts, sizes, None)
            if not exists.any():
                starts = _least_squares(equations, a, start)
                z[:1], exists[:1] = newton.damped(equations, a, starts, sizes, None)
            return Roots(z[[exists.argmax()]], exists[[exists.argmax()]])

        return self._by_blocks(place[None], from_detours)

    def _by_blocks(
        self, a: Array, solve: Callable[[Equations, Array, Array, Array], Roots]
    ) -> Roots:
        offset, exists = a.shape[1], np.ones(len(a), dtype=bool)
        known = np.hstack([a, np.tile(self.start, (len(a), 1))])
        z = known[:, offset:]
        for equations, given, own in self.equations.stages:
            z[:, own], found = solve(equations, known[:, given], z[:, own], self._least_sizes[own])
            if not (exists := exists & found).any():
                break
        return Roots(z, exists)

    @staticmethod
    def _on_side_of(equations: Equations, a: Array, start: Array, sizes: Array) -> Roots:
        """A start on which the Jacobian is singular or undefined, as zeros often are, moves up."""
        signs = equations.signs(a, start)
        if not (is_regular := (abs(signs) == 1).all(axis=1, keepdims=True)).all():
            start = np.where(is_regular, start, start + 10 * sizes * _uneven(len(sizes)))
            signs = equations.signs(a, start)
        return Roots(*newton.damped(equations, a, start, sizes, signs))

    def _find_folds(self, usual: bytes) -> Folds:
        anchor = self._anchor(usual)
        z = anchor.states if anchor.exists else self.start
        sizes = np.where(abs(z) > 1e-6 * self._least_sizes, abs(z), self._start_sizes)
        pull = self.equations.term_sizes(anchor.arguments, z, sizes)
        return Folds(self.equations, pull * _uneven(len(z)), sizes)

    @cached_property
    def _start_sizes(self) -> Array:
        return np.where(self.start == 0, 1.0, abs(self.start))

    @cached_property
    def _least_sizes(self) -> Array:
        return _TRUST_IN_START * self._start_sizes

    @cached_property
    def _anchor(self) -> Callable[[bytes], _Anchor]:
        return lru_cache(maxsize=16)(self._find_anchor)

    @cached_property
    def _folds(self) -> Callable[[bytes], Folds]:
        return lru_cache(maxsize=16)(self._find_folds)

    @cached_property
    def _landmarks(self) -> Single:
        return Single([self.design], dense(self.landmarks))

    @cached_property
    def _usual(self) -> Single:
        return Single([self.design], dense(self.usual))


def _uneven(count: int) -> Array:
    """Factors between 1/2 and 1 that follow no pattern, so that no symmetry cancels them."""
    return 1 - 0.5 * (np.arange(count) * 0.618034 % 1)


def _least_squares(equations: Equations, a: Array, start: Array) -> Array:
    from scipy.optimize import root

    def linearized(z: Array) -> tuple[Array, Array]:
        residuals, entries = equations.linearize(a, z[None])
        jacobian = np.zeros((len(z), len(z)))
        jacobian[equations.pattern.rows, equations.pattern.columns] = entries[0]
        return residuals[0], jacobian

    return root(linearized, start[0], jac=True, method="lm", options={"maxiter": 200}).x[None]
