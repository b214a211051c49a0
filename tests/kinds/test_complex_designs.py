"""Filters and arrays, against linear programs in which a disc is a polygon."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import sip_model as sm

SIDES = 48


def least_peak(rows, targets, equalities=None):
    """Bounds on min max |rows·x − targets| for real x, with `equalities`·x = 1 if given."""
    turns = np.exp(2j * np.pi * np.arange(SIDES) / SIDES)[:, None]
    count = rows.shape[1]
    extra = {}
    if equalities is not None:
        parts = np.array([equalities.real, equalities.imag])
        extra = {"A_eq": np.pad(parts, ((0, 0), (0, 1))), "b_eq": [1, 0]}
    faces, limits = (turns[..., None] * rows).real.reshape(-1, count), (turns * targets).real
    faces = np.pad(faces, ((0, 0), (0, 1)), constant_values=-1)
    result = linprog(np.eye(count + 1)[-1], faces, limits.ravel(), bounds=(None, None), **extra)
    return result.fun, np.abs(rows @ result.x[:-1] - targets).max()


def decibels(z):
    return 20 * ca.log10(abs(z) if isinstance(z, sm.Complex) else ca.fabs(z))


def test_a_complex_chebyshev_filter_with_little_delay(m):
    taps = np.arange(12)
    h = m.variable("h", len(taps))
    w = m.index("w", sm.Union(sm.Interval(0, 0.9), sm.Interval(1.6, np.pi)))
    error = np.exp(-sm.j * w * taps).T @ h - (w < 1) * np.exp(-4 * sm.j * w)
    m.minimize_worst_case(abs(error))
    sol = m.solve()

    grid = np.append(np.linspace(0, 0.9, 100), np.linspace(1.6, np.pi, 150))
    rows, targets = np.exp(-1j * np.outer(grid, taps)), (grid < 1) * np.exp(-4j * grid)
    low, high = least_peak(rows, targets)
    assert sol.success and sol.proven
    assert low <= sol.objective <= high < 1.003 * low
    assert sol.value(error, at={"w": grid}) == pytest.approx(rows @ sol.value(h) - targets)


@pytest.fixture(scope="module")
def array():
    """Eight unevenly spaced elements, steered to sin θ = 0.3, and their least sidelobe."""
    places = np.pi * (np.arange(8) + 0.2 * np.sin(np.arange(8) ** 2))

    def steering(u):
        phases = np.exp(1j * np.outer(u, places))
        return np.hstack([phases, 1j * phases])

    grid = np.append(np.linspace(-1, 0, 120), np.linspace(0.6, 1, 50))
    return places, least_peak(steering(grid), 0 * grid, steering([0.3])[0])


@pytest.mark.parametrize("form", ["plain", "dB", "dB of power", "level", "attenuation"])
def test_the_least_sidelobe_in_any_form(m, array, form):
    places, (low, high) = array
    weights = sm.Complex(m.variable("re", 8), m.variable("im", 8))
    u = m.index("u", sm.Union(sm.Interval(-1, 0), sm.Interval(0.6, 1)))
    m.subject_to(np.exp(0.3j * places) @ weights == 1)
    pattern = np.exp(sm.j * u * places).T @ weights
    if form == "level":
        m.minimize(level := m.variable("level"))
        m.subject_to(decibels(pattern) <= level)
    elif form == "attenuation":
        m.maximize_worst_case(-decibels(pattern))
    else:
        power = 10 * ca.log10(abs(pattern) ** 2)
        m.minimize_worst_case({"plain": abs(pattern), "dB": decibels(pattern)}.get(form, power))
    sol = m.solve()
    assert sol.success and sol.proven
    peak = sol.objective if form == "plain" else 10 ** (-abs(sol.objective) / 20)
    assert low <= peak <= high < 1.003 * low
    assert sum(round.iterations for round in sol.history) < 60


@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_decibels_with_true_nulls_give_dolphs_array(m, method):
    """The best pattern of 12 elements is a Chebyshev polynomial, with nulls between its lobes."""
    c, u = m.variable("c", 6), m.index("u", sm.Interval(0.3, 1))
    m.subject_to(ca.sum1(c) == 1)
    lobes = m.minimize_worst_case(decibels(ca.dot(c, ca.cos(np.pi * (np.arange(6) + 0.5) * u))))
    sol = pickle.loads(pickle.dumps(m.solve(method)))
    level = -20 * np.log10(np.cosh(11 * np.arccosh(1 / np.cos(0.15 * np.pi))))
    assert sol.success and sol.proven
    assert sol.worst_case(lobes).value == pytest.approx(level, abs=1e-5)
    assert sol.active(lobes).multipliers.sum() == pytest.approx(1, abs=1e-4)


def test_a_violation_is_reported_in_decibels(m):
    gain, w = m.variable("gain"), m.index("w", sm.Interval(0, np.inf))
    m.subject_to(decibels(gain * sm.j * w / (1 + sm.j * w) ** 2) <= -20)
    assert m.check({"gain": 2}).max_violation == pytest.approx(20)
    m.maximize(gain)
    sol = m.solve()
    assert sol.proven and sol.objective == pytest.approx(0.2)


def test_the_proof_finds_a_narrow_peak_in_decibels(m):
    gain, w = m.variable("gain"), m.index("w", sm.Interval(0, 1))
    m.subject_to(decibels(gain * (1 + 9 * sm.j * ca.exp(-(((w - 0.618) / 1e-7) ** 2)))) <= 0)
    assert m.check({"gain": 0.5}).max_violation == pytest.approx(10 * np.log10(82 / 4))


@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_a_fit_whose_error_is_zero_everywhere(m, method):
    h, w = m.variable("h", 4), m.index("w", sm.Interval(0, np.pi))
    m.minimize_worst_case(abs(np.exp(-sm.j * w * np.arange(4)).T @ h - np.exp(-2j * sm.Complex(w))))
    sol = m.solve(method)
    assert sol.success and sol.proven
    assert sol.value(h) == pytest.approx([0, 0, 1, 0], abs=1e-6)


@pytest.mark.parametrize(
    "form, shift",
    [
        (lambda z: decibels(z) + 30, 30),
        (lambda z: 20 * ca.log10(abs(z) / 10), -20),
        (lambda z: 20 * ca.log10(abs(z) + 1e-12), 0),
    ],
)
def test_a_reference_level_does_not_slow_a_design_in_decibels(m, form, shift):
    c, u = m.variable("c", 12), m.index("u", sm.Interval(0.3, 1))
    m.subject_to(ca.sum1(c) == 1)
    m.minimize_worst_case(form(np.exp(sm.j * np.pi * np.arange(12) * u).T @ c))
    sol = m.solve()
    level = -20 * np.log10(np.cosh(11 * np.arccosh(1 / np.cos(0.15 * np.pi))))
    assert sol.success and sol.proven and sol.objective == pytest.approx(level + shift)
    assert sum(round.iterations for round in sol.history) < 100


def test_a_magnitude_only_filter_in_decibels_from_the_default_start(m):
    taps, h = np.arange(8), m.variable("h", 8)
    passed, stopped = m.index("p", sm.Interval(0, 4e3)), m.index("s", sm.Interval(9e3, 24e3))
    gains = [decibels(np.exp(-sm.j * np.pi * f / 24e3 * taps).T @ h) for f in (passed, stopped)]
    m.subject_to(ca.fabs(gains[0]) <= 0.5)
    m.minimize_worst_case(gains[1])
    sol = m.solve()

    # The power is linear in the autocorrelation.
    def power(low, high, level):
        waves = np.cos(np.pi * np.outer(np.linspace(low, high, 400), taps) / 24e3)
        return np.column_stack([waves, np.full(400, level)])

    rows = [power(0, 4e3, 0), -power(0, 4e3, 0), power(9e3, 24e3, -1), -power(4e3, 24e3, 0)]
    limits = np.repeat([10**0.05, -(10**-0.05), 0, 0], 400)
    least = linprog(np.eye(9)[-1], np.vstack(rows), limits, bounds=(None, None)).fun
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(10 * np.log10(least), abs=5e-3)


def test_a_lower_limit_in_decibels_is_reported_in_decibels(m):
    gain, w = m.variable("gain", init=1), m.index("w", sm.Interval(0, 1))
    notch = 1 - 0.9 * ca.exp(-(((w - 0.618) / 1e-7) ** 2))
    m.subject_to(decibels(gain * notch * (0.6 + 0.8 * sm.j)) >= 0)
    assert m.check({"gain": 1}).max_violation == pytest.approx(20)
    m.minimize(gain)
    sol = m.solve()
    assert sol.success and sol.proven and sol.objective == pytest.approx(10)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_logarithm_with_no_nulls_is_not_taken_for_decibels(m, sign):
    x, t = m.variable("x", init=100), m.index("t", sm.Interval(0, 1))
    m.maximize(x)
    m.subject_to(sign * 1e-3 * ca.log(1 + (x - 5) ** 2) + x <= 5 + 2000 * t)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(5) and len(sol.history) < 4
