"""Each mistake gets an error that names its cause."""

import casadi as ca
import numpy as np
import pytest

import sip_model as sm


class Sketch:
    def __init__(self):
        self.m = m = sm.Model()
        self.t, self.q = m.index("t", sm.Interval(0, 2)), m.index("q", sm.Box([0, 0], [1, 1]))
        self.u, self.z, self.y = m.control("u", self.t, 4), m.state("z", 2), m.state("y")
        m.ode(self.z, [self.z[1], self.u], over=self.t, initial=0)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda s: s.m.ode(s.z[0], 1, over=s.t, initial=0), "'z' would have two ODEs"),
        (lambda s: s.m.ode(ca.vertcat(s.y, s.y), [1, 2], over=s.t, initial=0), "twice"),
        (lambda s: s.m.ode(s.y, s.z, over=s.t, initial=0), "rhs has shape"),
        (lambda s: s.m.ode(s.y, 1, over=s.t, initial=[0, 0]), "initial has shape"),
        (lambda s: s.m.ode(s.u, 1, over=s.t, initial=0), "must be a state"),
        (lambda s: s.m.ode(s.y, 1, over=s.q[0], initial=0), "must be in an Interval"),
        (lambda s: s.m.ode(s.y, 1, over=s.t, initial=s.t), "varies with time"),
        (lambda s: s.m.at(s.z, s.t, 2.5), "outside the interval"),
        (lambda s: s.m.at(s.z, s.t, s.q[0]), "only variables and parameters"),
        (lambda s: s.m.control("v", s.t, 0), "pieces must be a positive int"),
        (lambda s: s.m.control("v", s.t, 3, order=2), "order must be 0"),
        (lambda s: s.m.control("v", s.t, 10**9), "the limit is"),
        (lambda s: s.m.integral(1, s.m.index("s", sm.Interval(0, np.inf))), "must be finite"),
    ],
)
def test_a_bad_declaration(mistake, cause):
    with pytest.raises(sm.ModelError, match=cause):
        mistake(Sketch())


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda s: s.m.subject_to(s.y + s.z[0] <= 1), "'y' at .* has no equation"),
        (
            lambda s: (s.m.ode(w := s.m.state("w"), s.y, s.t, 0), s.m.subject_to(w == s.t)),
            "higher-index DAE",
        ),
        (
            lambda s: s.m.subject_to([(e := s.y + s.m.state("w")) == s.u, 2 * e == s.z[0]]),
            "singular everywhere",
        ),
        (lambda s: s.m.minimize(s.z[0]), "varies with the index 't'"),
        (lambda s: s.m.minimize(s.m.integral(s.q[0] * s.u, s.t)), "minimize_worst_case"),
        (lambda s: s.m.ode(s.y, 1, s.t, initial=s.m.at(s.y, s.t, 2)), "its own trajectory"),
    ],
)
def test_a_bad_model(mistake, cause):
    mistake(sketch := Sketch())
    with pytest.raises(sm.ModelError, match=cause):
        sketch.m.solve()


def test_a_value_outside_the_interval():
    m = sm.Model()
    t, z = m.index("t", sm.Interval(0, 2)), m.state("z")
    m.ode(z, m.control("u", t, 2), over=t, initial=0)
    with pytest.raises(sm.ModelError, match="outside its interval"):
        m.check({"u": 1}).value(z, at={"t": 3})
