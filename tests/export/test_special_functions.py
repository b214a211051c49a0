"""Functions that a format lacks, or that CasADi computes poorly, far from the origin."""

import re
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.special import erfinv

import sip_model as sm


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_c_file_with_erfinv_links_and_is_accurate(m, tmp_path):
    m.minimize(ca.erfinv(m.variable("x", lb=-1, ub=1)))
    m.transcribe("exchange").write(tmp_path / "nlp.c")
    command = "cc -shared -fPIC -Werror -Wl,--no-undefined nlp.c -o nlp.so -lm"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    objective = ca.external("nlp_f", str(tmp_path / "nlp.so"))
    sizes = np.array([0, 1e-200, 1e-9, 0.3, 0.5, 0.9, 1 - 1e-6, 1 - 1e-14])
    for a in [*sizes, *-sizes]:
        assert float(objective(a, [])) == approx(erfinv(a), rel=1e-12, abs=0)


@pytest.mark.parametrize("tail", [1e-1, 1e-6, 1e-9])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_far_quantile_is_found_to_within_the_tolerance(side, tail, highest):
    end = side * (1 - tail)
    sol = highest(sm.Interval(min(end, 0), max(end, 0)), lambda t: side * ca.erfinv(t))
    assert sol.objective == approx(erfinv(1 - tail), abs=1e-7)
    # Further out, the rounding of t alone is worth more than the tolerance to a proof.
    assert sol.proven or tail < 1e-6


def test_erfinv_is_refined_beside_an_interpolant(highest):
    table = ca.interpolant("table", "linear", [[0, 1]], [0, -1 + 1e-6])
    sol = highest(sm.Interval(0, 1), lambda t: -ca.erfinv(table(t)))
    assert sol.objective == approx(erfinv(1 - 1e-6), abs=1e-7)


def test_asinh_keeps_its_digits_in_gams(m, tmp_path):
    m.minimize(ca.asinh(m.variable("x")))
    m.transcribe("exchange").write(tmp_path / "nlp.gms")
    text = (tmp_path / "nlp.gms").read_text()
    formula = re.search(r"GAMS_OBJECTIVE =e= (.*);", text)[1]
    sizes = np.append(0, np.geomspace(1e-3, 1e30, 500))
    x = np.append(sizes, -sizes)
    names = {"v_x": x, "log": np.log, "sqrt": np.sqrt, "power": np.power}
    assert eval(formula, names) == approx(np.arcsinh(x), rel=1e-14, abs=1e-15)
    assert "USING nlp" in text
