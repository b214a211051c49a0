import itertools
import pickle
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov

import sip_model as sm
from sip_model.worst_case.proof.eigenvalues import largest_eigenvalues


def symmetric(m, n):
    return ca.tril2symm(ca.SX(ca.Sparsity.lower(n), m.variable("P", n * (n + 1) // 2)))


def stable(random, n):
    A = random.normal(size=(n, n))
    return A - (np.linalg.eigvals(A).real.max() + 1) * np.eye(n)


def least_trace(systems):
    """min trace P with −(AᵀP + PA) − I = LLᵀ for each A, by IPOPT alone."""
    n, opti = len(systems[0]), ca.Opti()
    P = opti.variable(n, n, "symmetric")
    opti.minimize(ca.trace(P))
    for A in systems:
        L = ca.MX(ca.Sparsity.lower(n), entries := opti.variable(n * (n + 1) // 2))
        opti.set_initial(entries, np.eye(n)[np.triu_indices(n)])
        opti.subject_to(ca.diag(L) >= 0)
        gap = A.T @ P + P @ A + np.eye(n) + L @ L.T
        opti.subject_to(gap[ca.Sparsity.lower(n)].nz[:] == 0)
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return opti.solve().value(opti.f)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_lyapunov_inequality_of_six_states(m, by_hand):
    random = np.random.default_rng(2)
    A, B, C = stable(random, 6), *random.normal(scale=0.07, size=(2, 6, 6))
    P, t = symmetric(m, 6), m.index("t", sm.Box([-1, -1], 1))
    system = A + t[0] * B + t[1] * C
    M = -(system.T @ P + P @ system) - np.eye(6)
    m.minimize(ca.trace(P))
    if by_hand:
        v = m.index("v", sm.Sphere(np.zeros(6), 1))
    handle = m.subject_to(v.T @ M @ v >= 0 if by_hand else sm.psd(M))
    sol = m.solve()

    corners = [A + a * B + b * C for a, b in itertools.product([-1, 1], repeat=2)]
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(least_trace(corners), rel=1e-6)
    where, direction = np.split((worst := sol.worst_case(handle)).point, [2])
    assert -direction @ sol.value(M, at={"t": where}) @ direction == pytest.approx(worst.value)


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy"])
def test_the_oscillator_of_uncertain_stiffness(m, method):
    P, t = symmetric(m, 2), m.index("t", sm.Interval(0, 1))
    A = ca.blockcat([[0, 1], [-2 - t, -1]])
    m.minimize(ca.trace(P))
    m.subject_to(sm.psd(-(A.T @ P + P @ A) - np.eye(2)))
    sol = pickle.loads(pickle.dumps(m)).solve(method)
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(3.867352, abs=5e-6)


def test_with_no_index_all_eigenvalues_meet_at_the_lyapunov_equation(m):
    A, P = stable(np.random.default_rng(1), 6), symmetric(m, 6)
    m.minimize(ca.trace(P))
    m.subject_to([sm.psd(-(A.T @ P + P @ A) - np.eye(6)), sm.psd(P)])
    sol = m.solve()
    assert sol.success and sol.proven
    assert sol.value(P) == pytest.approx(solve_continuous_lyapunov(A.T, -np.eye(6)), abs=1e-6)


def test_the_bounded_real_lemma_gives_the_peak_gain(m):
    A, B, C = stable(np.random.default_rng(3), 4), np.ones((4, 1)), np.eye(4)[:1]
    P, gain, b = symmetric(m, 4), m.variable("gain"), m.index("b", sm.Interval(0.5, 2))
    M = ca.blockcat([[A.T @ P + P @ A, b * P @ B, C.T], [b * B.T @ P, -gain, 0], [C, 0, -gain]])
    m.minimize(gain)
    lemma = m.subject_to(sm.psd(-M))
    sol = m.solve()

    resolvents = np.linalg.inv(1j * np.linspace(0, 10, 20001)[:, None, None] * np.eye(4) - A)
    assert sol.success and sol.proven and len(sol.history) < 5
    assert sol.objective == pytest.approx(2 * np.abs(C @ resolvents @ B).max(), rel=1e-5)
    # The dual matrix balances the objective's slope in the gain.
    active = sol.active(lemma)
    assert active.multipliers @ (active.points[:, -2:] ** 2).sum(axis=1) == pytest.approx(1, 1e-3)


ANGLES = np.linspace(0, 2 * np.pi, 2001)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


@pytest.mark.parametrize(
    ("index_set", "extremes"),
    [
        (sm.Ball([0, 0], 1), CIRCLE),
        (sm.Sphere([0, 0], 1), CIRCLE),
        (sm.Simplex(2), np.eye(2)),
        (sm.Finite([[1, 2], [-3, 0.5]]), [[1, 2], [-3, 0.5]]),
        (sm.Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 2]), [[0, 0], [2, 0], [0, 1]]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_largest_eigenvalue_on_each_kind_of_set(m, index_set, extremes):
    A, B, C = (S + S.T for S in np.random.default_rng(0).normal(size=(3, 4, 4)))
    x, t = m.variable("x"), m.index("t", index_set)
    m.minimize(x)
    m.subject_to(sm.psd(x * np.eye(4) - A - t[0] * B - t[1] * C))
    sol = m.solve()
    expected = max(np.linalg.eigvalsh(A + a * B + b * C)[-1] for a, b in extremes)
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(expected, rel=1e-5)


def test_a_hermitian_matrix_gives_the_peak_singular_value(m):
    level, w = m.variable("level"), m.index("w", sm.Interval(0, 10))
    s = sm.j * w
    G = np.array([[1, 2j], [0, 1]]) / (s**2 + 0.4 * s + 1)
    m.minimize(level)
    m.subject_to(sm.psd(level * np.eye(2) - G.conj().T @ G))
    sol = m.solve()
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx((1 + 2**0.5) ** 2 / (0.16 * 0.96))


def test_the_proof_finds_a_dip_that_the_search_misses(m):
    x, t = m.variable("x"), m.index("t", sm.Interval(0, 1))
    spike = 3 * ca.exp(-(((t - 0.618) / 1e-7) ** 2))
    m.subject_to(sm.psd(ca.blockcat([[x, spike], [spike, x]])))
    assert m.check({"x": 1}, certify=False).feasible
    assert m.check({"x": 1}).max_violation == pytest.approx(2)
    assert m.check({"x": 3}).proven


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(2, 4), st.sampled_from([1e-4, -1e-4]))
def test_a_proof_is_found_just_when_a_fine_grid_agrees(seed, size, margin):
    A, B, C = np.random.default_rng(seed).normal(size=(3, size, size))
    grid = np.linspace(-1, 2, 3001)[:, None, None]
    matrices = A + np.sin(3 * grid) * B + grid**2 * C
    top = np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1)).max() / 2
    m = sm.Model()
    x, t = m.variable("x"), m.index("t", sm.Interval(-1, 2))
    m.subject_to(sm.psd(x * np.eye(size) - A - ca.sin(3 * t) * B - t**2 * C))
    assert m.check({"x": top + margin}).proven == (margin > 0)
    assert m.check({"x": top + margin}, tol=2e-4).violation_bound >= -margin


@given(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3))
@settings(derandomize=True, deadline=None, database=None)
def test_an_eigenvalue_bound_holds_in_exact_arithmetic(entries):
    a, b, c = entries
    bound = Fraction(largest_eigenvalues(np.array([[a, b], [b, c]])).item())
    first, second = bound - Fraction(a), bound - Fraction(c)
    assert min(first, second) >= 0 and first * second >= Fraction(b) ** 2


def test_other_functions_on_a_sphere_are_not_taken_for_quadratic_forms(highest):
    for g in (lambda v: v[0] ** 2 + v[1], lambda v: v[0] ** 2 + 0.25 + v[1] ** 4 + v[2] ** 2 / 4):
        assert highest(sm.Sphere([0, 0, 0], 1), g).objective == pytest.approx(1.25)
    assert highest(sm.Sphere([1, 0], 2), ca.sumsqr).objective == pytest.approx(9)
    assert highest(sm.Sphere([0, 0], 2), lambda v: v[0] * v[1] + 1).objective == pytest.approx(3)


def test_the_picture_is_of_the_least_eigenvalue(m):
    x, t = m.variable("x"), m.index("t", sm.Interval(0, 2))
    m.minimize(x)
    m.subject_to([sm.psd(ca.blockcat([[x, t], [t, x]])), sm.psd(x * np.eye(2))])
    sol = m.solve()
    (axes,) = sol.plot("c0").axes
    places, heights = max(axes.lines, key=lambda line: len(line.get_xdata())).get_data()
    assert heights == pytest.approx(places - 2, abs=1e-6)
    assert sol.plot().axes


def test_a_plain_comparison_stays_entry_by_entry(m):
    x = m.variable("x")
    m.minimize(x)
    m.subject_to(ca.blockcat([[x, 2], [2, x]]) >= 0)
    assert m.solve().objective == pytest.approx(0, abs=1e-6)
    with pytest.raises(sm.ModelError, match="square"):
        m.subject_to([sm.psd(x), sm.psd(ca.vertcat(x, x))])
    m.subject_to([sm.psd(x - 1), sm.psd(ca.blockcat([[x, 2], [2, x]]))])
    assert m.solve().objective == pytest.approx(2)


def test_a_gain_bound_for_all_frequencies_is_proven(m):
    bound, w = m.variable("bound"), m.index("w", sm.Interval(0, np.inf))
    G = 1 / (1 + 0.4 * sm.j * w - w**2)
    real, imag = [[bound, G.real], [G.real, bound]], [[0, G.imag], [-G.imag, 0]]
    m.subject_to(sm.psd(sm.Complex(ca.blockcat(real), ca.blockcat(imag))))
    m.minimize(bound)
    sol = m.solve()
    assert sol.proven and sol.objective == pytest.approx(1 / (0.4 * 0.96**0.5))


def test_a_matrix_that_fails_only_very_far_out_is_not_proven(m):
    x, w = m.variable("x"), m.index("w", sm.Interval(0, np.inf))
    m.subject_to(sm.psd(ca.blockcat([[x, w / (1e60 + w)], [w / (1e60 + w), 1]])))
    assert not m.check({"x": 0.9}).proven
