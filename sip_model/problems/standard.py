"""Semi-infinite programs on fixed sets, with the corrections that the manual lists."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from sip_model.model import Model
from sip_model.problems.catalogue import Entry
from sip_model.sets import Interval


def _unit_index(m: Model) -> ca.SX:
    return m.index("t", Interval(0, 1))


def _polynomial(coefficients: ca.SX, t: ca.SX) -> ca.SX:
    return ca.dot(coefficients, t ** np.arange(coefficients.numel(), dtype=float))


def chebyshev_sine(m: Model) -> None:
    x, t = m.variable("x", 4, init=[1, 5, -3, 3]), _unit_index(m)
    m.minimize(x[3])
    m.subject_to(ca.fabs(ca.sin(np.pi * t) - _polynomial(x[:3], t)) <= x[3], name="error")


def disc_centering(m: Model) -> None:
    x, angle = m.variable("x", 3, init=0.5), m.index("t", Interval(0, 2 * np.pi))
    across, up = x[0] + x[2] * ca.cos(angle), x[1] + x[2] * ca.sin(angle)
    m.minimize(-x[2])
    m.subject_to(up >= 0.3 * ca.sin(np.pi * across), name="wave")
    m.subject_to(across**2 + 0.3 * up**2 <= 1, name="ellipse")


def coope_watson_6(m: Model) -> None:
    x, t = m.variable("x", 2, init=[1, 2]), _unit_index(m)
    a, b = x[0], x[1]
    m.minimize((a - 2 * b + 5 * b**2 - b**3 - 13) ** 2 + (a - 14 * b + b**2 + b**3 - 29) ** 2)
    m.subject_to(a**2 + 2 * b * t**2 + ca.exp(a + b) <= ca.exp(t), name="g")


def coope_watson_2(m: Model) -> None:
    x, t = m.variable("x", 2), _unit_index(m)
    a, b = x[0], x[1]
    m.minimize(a**2 / 3 + a / 2 + b**2)
    m.subject_to((1 - a**2 * t**2) ** 2 - a * t**2 <= b**2 - b, name="g")


def exponential(m: Model, c: float, init: list[float]) -> None:
    x, t = m.variable("x", 2, init=init), _unit_index(m)
    m.minimize(c**2 * ca.exp(x[0]) + ca.exp(x[1]))
    m.subject_to(t <= ca.exp(x[0] + x[1]), name="g")


def tangent(m: Model, n: int) -> None:
    x, t = m.variable("x", n), _unit_index(m)
    m.minimize(ca.dot(x, 1 / np.arange(1, n + 1)))
    m.subject_to(_polynomial(x, t) >= ca.tan(t), name="above")


def pid_control(m: Model) -> None:
    x = m.variable("x", 3, lb=[0, 0.1, 0], ub=100, init=50)
    kp, ki, kd = x[0], x[1], x[2]
    w = m.index("w", Interval(1e-6, 30))
    m.minimize(
        (ki * (122 + 17 * kp + 6 * kd - 5 * ki + kp * kd) + 180 * kd - 36 * kp + 1224)
        / (ki * (408 + 56 * kp - 50 * ki + 60 * kd + 10 * kp * kd - 2 * kp**2))
    )
    # T = 1 + (kp + i·lead) / (a + i·b)
    lead, a, b = kd * w - ki / w, 6 - 5 * w**2, 8 * w - w**3
    real, imaginary = 1 + (kp * a + lead * b) / (a**2 + b**2), (lead * a - kp * b) / (a**2 + b**2)
    m.subject_to(imaginary <= 3.33 * real**2 - 1, name="margin")


def half_circle(m: Model) -> None:
    x, angle = m.variable("x", 2, init=0.5), m.index("t", Interval(0, np.pi))
    a, b = x[0], x[1]
    m.minimize((a + b - 2) ** 2 + (a - b) ** 2 + 30 * ca.fmin(0, a - b) ** 2)
    m.subject_to(a * ca.cos(angle) + b * ca.sin(angle) <= 1, name="g")


def fir_filter(m: Model) -> None:
    x = m.variable("x", 18, init=1)
    orders = np.arange(17.0, -1, -1)
    gains = np.where(orders > 0, 2.0, 1.0)

    def integral(k: np.ndarray, low: float, high: float) -> np.ndarray:
        """Of cos(2π·k·w) from `low` to `high`."""
        return high * np.sinc(2 * k * high) - low * np.sinc(2 * k * low)

    def energy(low: float, high: float) -> np.ndarray:
        waves = sum(integral(orders + sign * orders[:, None], low, high) for sign in (1, -1))
        return np.outer(gains, gains) * waves / 2

    def response(name: str, low: float, high: float) -> ca.SX:
        return ca.dot(gains * x, ca.cos(2 * np.pi * orders * m.index(name, Interval(low, high))))

    weights = energy(0, 0.05) + 1000 * energy(0.1, 0.5)
    m.minimize(ca.bilin(weights, x, x) - 2 * ca.dot(gains * integral(orders, 0, 0.05), x))
    m.subject_to(ca.fabs(response("w_pass", 0, 0.05) - 1) <= 0.05, name="passband")
    m.subject_to(ca.fabs(response("w_stop", 0.1, 0.5)) <= 0.01, name="stopband")


def tfi1(m: Model) -> None:
    x, t = m.variable("x", 3, init=1), _unit_index(m)
    m.minimize(ca.sumsqr(x))
    m.subject_to(x[0] + x[1] * ca.exp(x[2] * t) + ca.exp(2 * t) <= 2 * ca.sin(4 * t), name="g")


def oet1(m: Model) -> None:
    x, t = m.variable("x", 3), m.index("t", Interval(0, 2))
    m.minimize(x[0])
    m.subject_to(ca.fabs(t**2 - x[1] * t - x[2] * ca.exp(t)) <= x[0], name="error")


def oet3(m: Model) -> None:
    x, t = m.variable("x", 4), _unit_index(m)
    m.minimize(x[0])
    m.subject_to(ca.fabs(ca.sin(t) - _polynomial(x[1:], t)) <= x[0], name="error")


def pt(m: Model) -> None:
    x, t = m.variable("x", 2), _unit_index(m)
    m.minimize(x[0])
    m.subject_to((2 * t**2 - 1) * x[1] + t * (1 - t) * (1 - x[1]) <= x[0], name="g")


def ksip(m: Model) -> None:
    x, t = m.variable("x", 20, init=2), _unit_index(m)
    m.minimize(ca.dot(x**2 / 2 + x, 1 / np.arange(1, 21)))
    m.subject_to(_polynomial(x, t) >= ca.sin(t), name="above")


_XU = "Xu, Wu and Ye, example "
_LIU = "Liu and Wang, example "
_LIN = "Lin, Loxton, Teo, Wu and Yu, example "

PROBLEMS = {
    "chebyshev_sine": Entry(chebyshev_sine, _XU + "4.1", 0.02800479802),
    "disc_centering": Entry(disc_centering, _XU + "4.2", -0.7769670483),
    "coope_watson_6": Entry(coope_watson_6, _XU + "4.3", 97.15885244),
    "coope_watson_2": Entry(coope_watson_2, _XU + "4.4", 0.1944660113, is_multimodal=True),
    "coope_watson_14": Entry(partial(exponential, c=1.5, init=[1, 0.5]), _XU + "4.5", 3.0),
    "exponential": Entry(partial(exponential, c=1.1, init=[0, 0]), _LIU + "4.1", 2.2),
    "tangent_3": Entry(partial(tangent, n=3), _LIU + "4.2", 0.6490420933),
    "tangent_6": Entry(partial(tangent, n=6), _LIU + "4.2", 0.6160851515),
    "tangent_8": Entry(partial(tangent, n=8), _LIU + "4.2", 0.6156532237),
    "pid_control": Entry(pid_control, _LIN + "1", 0.1746273732),
    "half_circle": Entry(half_circle, _LIN + "2", 0.3431457505),
    "fir_filter": Entry(fir_filter, _LIN + "3", -0.03625259327),
    "tfi1": Entry(tfi1, "Tanaka, Fukushima and Ibaraki (1988), via CUTEst", 5.33468728),
    "oet1": Entry(oet1, "Oettershagen (1982), via CUTEst", 0.5382453174),
    "oet3": Entry(oet3, "Oettershagen (1982), via CUTEst", 0.004505069765),
    "pt": Entry(pt, "Polak and Tits (1982), via CUTEst", 0.1783945857),
    "ksip": Entry(ksip, "Kortanek and No, via CUTEst", 0.5757979273),
}
