"""Each method's NLP, with its extra variables minimized out, is the paper's function."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm

NODES = np.linspace(0, 1, 30)
# Violated far, violated here and there, and with room at every node.
POINTS = [(-1.0, 0.2), (0.45, 0.5), (1.3, 0.9)]


def model_at(x0, finite=True):
    """A finite set, so that the nodes are known."""
    m = sm.Model()
    x = m.variable("x", 2, init=x0)
    t = m.index("t", sm.Finite(NODES[:, None]))
    m.minimize(x[0] ** 2 + 3 * x[1])
    m.subject_to(ca.sin(3 * t) <= x[0] + x[1] * t)
    if finite:
        m.subject_to(x[0] * x[1] <= 0.2)
        m.subject_to(x[0] ** 3 == x[1])
    return m


def parts(x):
    """f, g at the nodes, the inequality and the equality."""
    a, b = x
    return a**2 + 3 * b, np.sin(3 * NODES) - a - b * NODES, a * b - 0.2, a**3 - b


def summed(penalty, x):
    _, g, inequality, equality = parts(x)
    return penalty(g).mean() + penalty(np.array([inequality, equality, -equality])).sum()


def minimized(model, method, fixed=()):
    """The NLP's least value with its first variables `fixed`, and all its variables there."""
    problem, arguments = model.transcribe(method).to_casadi()
    arguments = {name: np.array(value) for name, value in arguments.items()}
    for name in ("x0", "lbx", "ubx"):
        arguments[name][: len(fixed)] = fixed
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    solver = ca.nlpsol("s", "ipopt", problem, {"print_time": False, "ipopt": ipopt})
    result = solver(**arguments)
    assert solver.stats()["success"]
    return float(result["f"]), result["x"].full().ravel()


def lian(u, epsilon, v):
    """Lian's (1.4)."""
    near = (2 * v - 1) / ((v + 2) * epsilon**2) * np.maximum(u, 0) ** (v + 2)
    big = np.maximum(u, epsilon)
    far = big**v + epsilon * big ** (v - 1) - 5 / (v + 2) * epsilon**v
    return np.where(u < epsilon, near, far)


@pytest.mark.parametrize("x", POINTS)
@pytest.mark.parametrize("v", [0.5, 2 / 3, 0.9])
def test_the_lower_order_function_and_its_error_bound(x, v):
    q, epsilon = 3.0, 0.1
    value, _ = minimized(model_at(x), sm.LowerOrder(v=v, q=q, epsilon=epsilon), x)
    assert value == approx(parts(x)[0] + q * summed(lambda u: lian(u, epsilon, v), x), abs=1e-7)
    # Theorem 1.1, for one family of total weight 1, one inequality and one equality.
    unsmoothed = parts(x)[0] + q * summed(lambda u: np.maximum(u, 0) ** v, x)
    assert 0 <= unsmoothed - value <= 5 / (v + 2) * 3 * q * epsilon**v


@pytest.mark.parametrize("x", POINTS)
@pytest.mark.parametrize("v", [0.2, 1 / 3])
def test_below_a_half_the_penalty_rises_from_the_bottom_of_its_dip(x, v):
    grid = np.linspace(0, 1, 1_000_001)
    bottom = grid[lian(grid, 0.1, v).argmin()]
    assert lian(bottom, 0.1, v) < 0

    def rising(u):
        return lian(np.maximum(u, bottom), 0.1, v) - lian(bottom, 0.1, v)

    value, _ = minimized(model_at(x), sm.LowerOrder(v=v, q=3, epsilon=0.1), x)
    assert value == approx(parts(x)[0] + 3 * summed(rising, x), abs=1e-7)


@pytest.mark.parametrize(
    ("v", "rows"),
    [
        (1 / 3, [(2.996704, 1.996741), (2.931383, 1.932444)]),
        (1 / 2, [(2.993250, 1.993579), (2.858075, 1.865501)]),
        (2 / 3, [(2.987660, 1.988704), (2.743870, 1.766386)]),
    ],
)
def test_lians_tables_1_to_3(v, rows):
    method = sm.LowerOrder(v=v, q=0.01, q_growth=20, epsilon=0.01, epsilon_shrink=0.01)
    model = sm.problems.load("nearest_point")
    assert minimized(model, method)[1][:2] == approx(rows[0], abs=2e-4)
    history = model.solve(method, certify=False).history
    for record, row in zip(history, rows, strict=False):
        # The violation is that of x₁² + x₂² ≤ 5, whose slopes add up to 10.
        assert record.max_violation == approx(np.sum(np.square(row)) - 5, abs=2e-3)
        assert record.objective**0.5 == approx(np.hypot(row[0] - 3, row[1] - 2), abs=3e-4)
    assert [r.parameters["q"] for r in history[:3]] == approx([0.01, 0.2, 4])
    assert [r.parameters["epsilon"] for r in history[:3]] == approx([1e-2, 1e-4, 1e-6])
    assert history[2].objective == approx(2, abs=1e-5)


POWERS = [(2, 2), (2, 1), (1, 1), (3, 1.5), (4, 4)]


@pytest.mark.parametrize("x", POINTS)
@pytest.mark.parametrize(("alpha", "beta"), POWERS)
def test_the_exact_penalty_function_and_lemma_1(x, alpha, beta):
    sigma, method = 7.0, sm.ExactPenalty(alpha=alpha, beta=beta, sigma=7.0)
    violation = summed(lambda u: np.maximum(u, 0) ** 2, x)

    def printed(epsilon):
        return parts(x)[0] + epsilon**-alpha * violation + sigma * epsilon**beta

    assert minimized(model_at(x), method, (*x, 0.3))[0] == approx(printed(0.3), rel=1e-8)
    best = (alpha * violation / (sigma * beta)) ** (1 / (alpha + beta))
    value, variables = minimized(model_at(x), method, x)
    assert (value, variables[2]) == approx((printed(best), best), rel=1e-6)


def test_epsilon_stops_at_its_bound_and_vanishes_at_a_feasible_point():
    far, _, feasible = POINTS
    method = sm.ExactPenalty(beta=1, sigma=1, max_epsilon=0.5)
    assert minimized(model_at(far), method, far)[1][2] == approx(0.5)
    value, variables = minimized(model_at(feasible, finite=False), method, feasible)
    assert (value, variables[2]) == approx((parts(feasible)[0], 0), abs=1e-7)


def test_sigma_grows_tenfold_until_epsilon_is_zero():
    """min (x − 13)² with x ≤ 11: F_σ is f + 2·√σ·violation, which is exact from σ = 4 on."""
    m = sm.Model()
    x = m.variable("x", init=13)
    m.minimize((x - 13) ** 2)
    m.subject_to(x <= 11)
    history = m.solve(sm.ExactPenalty(sigma=0.1)).history
    assert [r.parameters["sigma"] for r in history] == approx([0.1, 1, 10])
    assert [r.max_violation for r in history] == approx([2 - 0.1**0.5, 1, 0], abs=1e-6)
    assert history[1].parameters["epsilon"] == approx(1)
    assert history[2].parameters["epsilon"] < 1e-4

    capped = m.solve(sm.ExactPenalty(sigma=0.1, max_sigma=2))
    assert capped.status == "failed" and "max_sigma" in capped.message


PHI = {
    "softplus": lambda t: np.logaddexp(0, t),
    "exp_log": lambda t: np.where(t < 0, 2 * np.exp(-abs(t)), t + np.log(1 + abs(t)) + 2),
    "exp_linear": lambda t: np.where(t < 0, np.exp(-abs(t)), t + 1),
    "sqrt": lambda t: (t + np.sqrt(t**2 + 4)) / 2,
}


@pytest.mark.parametrize("x", POINTS)
@pytest.mark.parametrize("r", [0.3, 1e-4])  # with the second, exp(g/r) would overflow
@pytest.mark.parametrize("phi", PHI)
def test_the_augmented_lagrangian(x, r, phi):
    rho, multiplier = 5.0, 2.0
    method = sm.AugmentedLagrangian(phi=phi, r=r, rho=rho, multiplier=multiplier)
    integral = r * summed(lambda u: PHI[phi](u / r), x)
    printed = rho / 2 * (integral + multiplier / rho) ** 2 - multiplier**2 / (2 * rho)
    assert minimized(model_at(x), method, x)[0] == approx(parts(x)[0] + printed, rel=1e-7)


@pytest.mark.parametrize("phi", PHI)
@pytest.mark.parametrize("most", [None, 1e3])
def test_the_updates_of_liu_and_wang(phi, most):
    m = sm.Model()
    x = m.variable("x", init=3)
    m.minimize((x - 4) ** 2)
    m.subject_to(x <= 2)
    halving = {"r": 1, "r_shrink": 0.5, "epsilon": 1, "epsilon_shrink": 0.5}
    method = sm.AugmentedLagrangian(
        phi, rho=1, rho_growth=2, multiplier=1, max_multiplier=most, **halving
    )
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(4, abs=1e-5)
    for k, (old, new) in enumerate(zip(sol.history[:8], sol.history[1:], strict=False)):
        multiplier, rho, r = (old.parameters[name] for name in ("multiplier", "rho", "r"))
        g = 2 - old.objective**0.5
        assert new.parameters == approx(
            {
                "r": 0.5 ** (k + 1),
                "epsilon": 0.5 ** (k + 1),
                "rho": rho if g <= 0.5**k else 2 * rho,
                "multiplier": min(multiplier + rho * r * PHI[phi](g / r), most or (2 / r) ** 0.5),
            }
        )


def gamma(x, rho):
    return np.log(np.mean(np.exp(rho * parts(x)[1]))) / rho


def corner(z, rho):
    return (np.sqrt(z**2 + 1 / rho) + z) / 2


@pytest.mark.parametrize("rho", [2.0, 30.0, 1e8])
def test_the_entropy_and_its_bounds(rho):
    """The least x with γ_ρ(sin 3t − x) ≤ 0 is the entropy of sin 3t."""
    m = sm.Model()
    x = m.variable("x")
    m.minimize(x)
    m.subject_to(ca.sin(3 * m.index("t", sm.Finite(NODES[:, None]))) <= x)
    value, heights = minimized(m, sm.Entropy(rho=rho))[0], np.sin(3 * NODES)
    assert value == approx((np.logaddexp.reduce(rho * heights) - np.log(30)) / rho, abs=1e-8)
    assert -1e-8 <= heights.max() - value <= np.log(30) / rho + 1e-8


@pytest.mark.parametrize("x", POINTS)
def test_the_smoothed_exact_penalty(x):
    f, _, inequality, equality = parts(x)
    method = sm.Entropy(form="penalty", rho=8, penalty=5)
    value, _ = minimized(model_at(x, finite=False), method, x)
    assert value == approx(f + 5 * corner(gamma(x, 8), 8), abs=1e-7)

    levels = np.array([gamma(x, 8), inequality, equality, -equality])
    value, _ = minimized(model_at(x), sm.ProjectedGradient(rho=8, penalty=5), x)
    assert value == approx(f + 5 * corner(levels, 8).sum(), abs=1e-7)


@pytest.mark.parametrize("step_rule", ["spectral", "armijo"])
def test_a_round_of_projected_gradients_minimizes_its_nlp(step_rule):
    model = model_at(POINTS[1], finite=False)
    model.subject_to(model["x"][1] >= -model["x"][0] / 2)
    method = sm.ProjectedGradient(
        rho=1e4, penalty=10, step_rule=step_rule, rescale=False, max_steps=20_000
    )
    x = minimized(model, method)[1][:2]
    assert x[1] == approx(-x[0] / 2)
    first = model.solve(method, max_rounds=1, certify=False).history[0]
    assert first.objective == approx(parts(x)[0], abs=1e-5)
