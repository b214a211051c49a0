"""The manual's table of which method takes which kind of model says what the methods do."""

import re
from pathlib import Path

import casadi as ca
import pytest

import sip_model as sm
from sip_model.strategies.methods import METHODS

PAGE = Path(__file__).parent.parent / "docs" / "choosing.md"
UNIT = sm.Interval(0, 1)


def fixed_set(m, x):
    y = m.index("y", UNIT)
    m.subject_to(x + 4 * y * (1 - y) <= 2)


def moving_ball(m, x):
    m.subject_to(m.index("y", sm.Ball([0, 0], x))[0] <= 1)


def moving_region(m, x):
    m.subject_to(m.index("y", sm.Region(1, lambda y: y**2 <= x)) <= 1)


def equality(m, x):
    y = m.index("y", UNIT)
    m.subject_to(x * (1 + y) == 1 + y)


def equality_on_moving_region(m, x):
    y = m.index("y", sm.Region(1, lambda y: y**2 <= x))
    m.subject_to(x * y == y)


def complex_magnitude(m, x):
    m.subject_to(abs(x / (1 + sm.j * m.index("y", UNIT))) <= 1)


def decibels(m, x):
    m.subject_to(20 * ca.log10(abs(x / (1 + sm.j * m.index("y", UNIT)))) <= 0)


def table(m, x):
    measured = ca.interpolant("measured", "linear", [[0, 0.5, 1]], [0, 0.5, 1])
    m.subject_to(x + measured(m.index("y", UNIT)) <= 2)


def matrix_inequality(m, x):
    y = m.index("y", UNIT)
    m.subject_to(sm.psd(ca.blockcat([[1, x * y], [x * y, 1]])))


def explicit_state(m, x):
    z = m.state("z")
    m.subject_to([2 * z == x + m.index("y", UNIT), z <= 1])


def implicit_state(m, x):
    z = m.state("z")
    m.subject_to([z + z**3 == x + m.index("y", UNIT), z <= 1])


def decision_rule(m, x, order=1):
    y = m.index("y", UNIT)
    m.subject_to(m.recourse("u", ub=2, order=order) >= x + y)


def free_recourse(m, x):
    decision_rule(m, x, order=None)


def state_on_moving_region(m, x):
    z = m.state("z")
    m.subject_to([z + z**3 == 1 + m.index("y", sm.Region(1, lambda y: y**2 <= x)), z <= 1])


def dynamics(m, x):
    t, z = m.index("t", UNIT), m.state("z")
    m.ode(z, x, over=t, initial=0)
    m.subject_to(z <= 1)


def integers(m, x):
    m.subject_to(x + m.index("y", UNIT) <= m.variable("n", lb=0, ub=2.5, integer=True))


def integers_on_moving_polytope(m, x):
    y = m.index("y", sm.Polytope([[1], [-1]], ca.vertcat(x, 0)))
    m.subject_to(y <= m.variable("n", lb=0, ub=1.5, integer=True))


# The models for each row, by the words that it begins with. Each allows x up to 1.
KINDS = {
    "fixed sets": [fixed_set, complex_magnitude, decibels, table, matrix_inequality],
    "a moving set": [moving_ball],
    "a moving Region": [moving_region],
    "a for-all equality": [equality],
    "decision rules": [decision_rule, explicit_state],
    "implicit states, and": [implicit_state, free_recourse],
    "differential equations": [dynamics],
    "integer variables": [integers],
    "a global optimum": [fixed_set],
    "an equality on": [equality_on_moving_region],
    "integers, with": [integers_on_moving_polytope],
    "implicit states, with": [state_on_moving_region],
}


def manual_table():
    """Whether each method takes the model, by the first cell of each row."""
    section = PAGE.read_text(encoding="utf-8").split("## Which method takes which model")[1]
    lines = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    header, _, *rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    penalties = re.findall(r"`(\w+)`", re.search(r"penalties are [^.]*", section)[0])
    columns = [penalties if h == "penalties" else [h.lower().replace(" ", "_")] for h in header[1:]]
    return {
        re.sub(r"[][`]|\(.*?\)", "", label): {
            method: {"✓": True, "–": False}[cell]
            for methods, cell in zip(columns, cells, strict=True)
            for method in methods
        }
        for label, *cells in rows
    }


def test_each_row_has_its_models_and_each_method_its_column():
    rows = manual_table()
    assert all(sum(label.startswith(kind) for kind in KINDS) == 1 for label in rows)
    assert len(rows) == len(KINDS)
    assert all(set(row) == {"auto", *METHODS} for row in rows.values())


@pytest.mark.parametrize(("kind", "constrain"), [(k, c) for k in KINDS for c in KINDS[k]])
def test_a_method_solves_the_model_or_refuses_it_as_the_table_says(kind, constrain):
    (row,) = [row for label, row in manual_table().items() if label.startswith(kind)]
    m = sm.Model()
    x = m.variable("x", lb=0.1, ub=3, init=0.5)
    m.maximize(x)
    constrain(m, x)
    options = {"certify": False, "gap": 1e-4 if kind == "a global optimum" else None}
    for name, is_taken in row.items():
        # The default grid is too large for a matrix inequality, whose vector is an index too.
        method = sm.Grid(points=11) if name == "grid" else name
        if is_taken:
            solution = m.solve(method, **options)
            assert solution.success and solution.objective == pytest.approx(1, abs=1e-4), name
        else:
            with pytest.raises(sm.MethodError):
                m.solve(method, **options)
