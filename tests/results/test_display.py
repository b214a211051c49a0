"""Plots, and how things print."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx

import sip_model as sm


@pytest.fixture(autouse=True)
def never_show(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    yield
    pyplot.close("all")


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_a_curve_shows_the_constraint_and_its_active_points(tangent):
    sol = tangent.solve()
    figure, ax = pyplot.subplots()
    assert sol.plot("above", ax) is figure
    t, excess = ax.lines[0].get_data()
    assert excess == approx(np.tan(t) - np.polyval(sol.value("x")[::-1], t), abs=1e-12)
    assert drawn(ax, "active").get_xdata() == approx([1 / 3, 1], abs=1e-3)


def test_an_objective_is_drawn_as_itself(m):
    x, t = m.variable("x", ub=2), m.index("t", sm.Interval(1, 3))
    m.maximize_worst_case(x * t)
    t, values = m.solve().plot().axes[0].lines[0].get_data()
    assert values == approx(2 * t)


@pytest.mark.parametrize(
    "index_set",
    [
        sm.Interval(1, 1),
        sm.Union(sm.Interval(0, 1), sm.Finite([2, 3])),
        sm.Region(1, lambda y: [(y**2 - 1) ** 2 <= 0.5]),
        sm.Box([0, 0], 1),
        sm.Ball([0, 0], 1),
        sm.Sphere([0, 0], 1),
        sm.Finite([[0, 1], [1, 1]]),
        sm.Region(2, lambda y: [y <= 1]),
        sm.Simplex(3),
        sm.Finite(np.eye(3)),
        sm.Ellipsoid([0, 0, 0], [[1], [2], [3]]),
        sm.Box(np.zeros(12), 1),
    ],
    ids=lambda index_set: type(index_set).__name__,
)
def test_every_kind_of_set_draws_its_worst_point(highest, index_set, tmp_path):
    sol = highest(index_set, ca.sum1, certify=False)
    figure, worst = sol.plot(), sol.worst_case("g").point
    figure.savefig(tmp_path / "plot.png")
    marks = drawn(figure.axes[0], "active" if len(worst) <= 2 else "worst point").get_xydata()
    expected = {1: [worst[0], 0], 2: worst}.get(len(worst), [0, 0])
    assert np.abs(marks - expected).max(axis=1).min() < 1e-6


def test_convergence_and_comparison(tangent):
    sol = tangent.solve("entropy")
    violations = drawn(sol.plot_convergence().axes[0], "violation").get_ydata()
    assert violations == approx([record.max_violation for record in sol.history], abs=1e-9)
    table = sm.compare(tangent, ["exchange", "grid"])
    widths = [bar.get_width() for bar in table.plot().axes[0].patches]
    assert widths == [row.seconds for row in table]


def test_nothing_to_draw():
    with pytest.raises(sm.ModelError, match="no for-all constraint"):
        sm.problems.load("nearest_point").solve().plot()


def test_without_matplotlib_the_error_says_how_to_install_it():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import sip_model;"
        "sip_model.problems.load('pt').solve().plot()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in result.stderr


def test_names_stay_text(m, tmp_path):
    name = "<script>$\\nonsense{$"
    x = m.variable(name, ub=0)
    m.subject_to(m.index(name + "t", sm.Interval(0, 1)) <= x, name=name)
    sol = m.solve()
    for thing in (m, sol, m.check({name: 0})):
        assert "<script>" not in thing._repr_html_() and "&lt;script&gt;" in thing._repr_html_()
        assert name in str(thing)
    sol.plot().savefig(tmp_path / "plot.png")
