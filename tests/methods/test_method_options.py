"""Options are checked, and every variant of a method reaches the optimum."""

import dataclasses
import math

import pytest
from pytest import approx

import sip_model as sm

CLASSES = [sm.Entropy, sm.LowerOrder, sm.ExactPenalty, sm.AugmentedLagrangian, sm.ProjectedGradient]
OPTIONS = [(method, field.name) for method in CLASSES for field in dataclasses.fields(method)]


@pytest.mark.parametrize(("method", "option"), OPTIONS)
def test_no_option_takes_nonsense(method, option):
    for value in (-1, math.nan, math.inf, "fast"):
        with pytest.raises(sm.MethodError, match=f"{method.__name__}: {option} must be"):
            method(**{option: value})


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (sm.Entropy, {"rho_growth": 1}),
        (sm.LowerOrder, {"v": 1}),
        (sm.LowerOrder, {"v": 0}),
        (sm.LowerOrder, {"q_growth": 1}),
        (sm.LowerOrder, {"epsilon_shrink": 1}),
        (sm.ExactPenalty, {"beta": 0.5}),
        (sm.ExactPenalty, {"beta": 3}),
        (sm.ExactPenalty, {"sigma": 10, "max_sigma": 1}),
        (sm.AugmentedLagrangian, {"r_shrink": 2}),
        (sm.AugmentedLagrangian, {"max_multiplier": 0}),
        (sm.ProjectedGradient, {"beta": 1}),
        (sm.ProjectedGradient, {"max_steps": 2.5}),
        (sm.ProjectedGradient, {"sufficient_decrease": 0.5, "longer_decrease": 0.1}),
    ],
)
def test_the_papers_ranges(method, options):
    with pytest.raises(sm.MethodError, match=next(iter(options))):
        method(**options)


VARIANTS = {
    "entropy-penalty": sm.Entropy(form="penalty"),
    **{f"v={v:.2f}": sm.LowerOrder(v=v) for v in (0.1, 1 / 3, 0.5, 0.9)},
    **{f"powers={p}": sm.ExactPenalty(*p) for p in [(1, 1), (2, 1), (3, 1.5), (4, 4)]},
    **{phi: sm.AugmentedLagrangian(phi) for phi in ("exp_log", "exp_linear", "sqrt")},
    "armijo": sm.ProjectedGradient(step_rule="armijo"),
}


@pytest.mark.parametrize("name", ["tangent_3", "coope_watson_6", "network_flow"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant(name, variant):
    model = sm.problems.load(name)
    sol = model.solve(VARIANTS[variant], certify=False)
    assert sol.success, sol.message
    assert sol.objective == approx(model.reference, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", ["coope_watson_6", "coope_watson_14"])
def test_spectral_steps_alone(name):
    model = sm.problems.load(name)
    sol = model.solve(sm.ProjectedGradient(rescale=False), certify=False)
    assert sol.success and sol.objective == approx(model.reference, rel=1e-6)


def test_too_few_steps_are_no_success():
    method = sm.ProjectedGradient(step_rule="armijo", max_steps=1, rescale=False)
    sol = sm.problems.load("tangent_3").solve(method, certify=False, max_rounds=40)
    assert not sol.success


@pytest.mark.parametrize(
    "method",
    [
        sm.Entropy(form="penalty", rho=1, penalty=1e4),
        sm.AugmentedLagrangian(r=0.1, multiplier=1e3),
        sm.ProjectedGradient(rho=1, penalty=1e4),
    ],
    ids=lambda method: method.name,
)
def test_a_feasible_round_is_not_the_end(method):
    model = sm.problems.load("exponential")
    sol = model.solve(method, certify=False)
    assert sol.history[0].max_violation == 0 and sol.history[0].objective > 2.21
    assert sol.success and sol.objective == approx(2.2, abs=1e-6)
