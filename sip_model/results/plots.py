"""Pictures of solutions and comparisons. Nothing here shows a window or changes a setting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sip_model.driver.history import Round
from sip_model.inputs.values import InputError
from sip_model.results.courses import Course
from sip_model.results.views import ConstraintView, Sheet
from sip_model.worst_case.search.axes import spans_decades
from transcriptions.expressions.batch import Array

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. In a clone of sip-model, run: pip install ".[plot]"  '
        "(or anywhere: pip install matplotlib)"
    ) from error


MOST_PANELS = 12
_MOST_SLICES = 8
_ACTIVE: dict[str, Any] = {"marker": "o", "linestyle": "", "color": "C3", "clip_on": False}


def _axes(ax: Axes | None, count: int = 1) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        figure = ax.figure
        while not isinstance(figure, Figure):
            figure = figure.figure
        return figure, [ax]
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = (6.4, 4.0) if count == 1 else (4.8 * columns, 3.5 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _text(name: str) -> str:
    """A user's name stays text: matplotlib would read $…$ as mathematics."""
    return name.replace("$", r"\$")


def plot_constraints(
    views: Sequence[ConstraintView], ax: Axes | None, courses: Sequence[Course] = ()
) -> Figure:
    """The `courses` of states and controls come first."""
    if not views and not courses:
        raise InputError("there is no for-all constraint to draw: a finite one has no picture")
    if ax is not None and len(views) > 1:
        raise InputError("one ax takes one constraint: name it, as in plot(constraint, ax)")
    # Of very many, show those that are closest to their limit.
    tightest = sorted(views, key=lambda view: -view.top)[:MOST_PANELS]
    shown = [view for view in views if view in tightest]
    figure, panels = _axes(ax, len(courses) + len(shown))
    for course, panel in zip(courses, panels, strict=False):
        _draw_course(course, panel)
    if len(shown) < len(views):
        figure.suptitle(f"The {len(shown)} tightest of {len(views)} constraints")
    with np.errstate(all="ignore"):
        for view, panel in zip(shown, panels[len(courses) :], strict=True):
            draw = {1: _draw_curves, 2: _draw_surfaces}.get(len(view.axis_names), _draw_slices)
            draw(view, panel)
            panel.set_title(_text(view.name) + ("" if len(view.worst) else " (its set is empty)"))
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize="small")
    return figure


def _draw_course(course: Course, ax: Axes) -> None:
    for k, curve in enumerate(course.curves):
        label = "active scenarios" if k == 1 else None
        ax.plot(course.times, curve, color="C0", alpha=0.4 if k else 1.0, label=label)
    for k, limit in enumerate(course.limits):
        ax.axhline(limit, color="black", linewidth=1, linestyle="--", label=None if k else "limit")
    if len(course.touches):
        ax.plot(*course.touches.T, label="active", markersize=4, **_ACTIVE)
    ax.set(title=_text(course.name), xlabel=_text(course.time_name))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def _value_label(view: ConstraintView) -> str:
    return "objective" if view.is_objective else "excess (feasible at or below 0)"


def _draw_line(ax: Axes, across: Array, sheet: Sheet, **style: Any) -> None:
    ax.plot(across, sheet.values, "." if sheet.is_scattered else "-", **style)


def _draw_limit(view: ConstraintView, ax: Axes) -> None:
    label = "worst case" if view.is_objective else "limit"
    ax.axhline(view.limit, color="black", linewidth=1, linestyle="--", label=label)
    ax.set_ylabel(_value_label(view))


def _draw_curves(view: ConstraintView, ax: Axes) -> None:
    sheets = list(view.curves())
    entries = sorted({sheet.entry for sheet in sheets})
    unnamed = set(entries) if 1 < len(entries) <= _MOST_SLICES else set()
    for sheet in sheets:
        label = f"entry {sheet.entry}" if sheet.entry in unnamed else None
        unnamed.discard(sheet.entry)
        _draw_line(ax, sheet.points[:, 0], sheet, color=f"C{sheet.entry}", label=label)
    _draw_limit(view, ax)
    if len(view.active):
        ax.plot(view.active[:, 0], np.full(len(view.active), view.limit), label="active", **_ACTIVE)
    if view.is_violated:
        ax.plot(view.worst, [view.limit + view.sign * view.top], "X", color="C1", label="worst")
    ax.set_xlabel(_text(view.axis_names[0]))
    if not sheets:
        return
    across = np.concatenate([sheet.points[:, 0] for sheet in sheets])
    if across.min() > 0 and spans_decades(across.min(), across.max()):
        ax.set_xscale("log")
    # Far from its limit a constraint can be huge, which would flatten the part that matters.
    sizes = np.abs(np.concatenate([sheet.values for sheet in sheets]) - view.limit)
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) and not view.is_objective and sizes.max() > 1e3 * np.quantile(sizes, 0.25) > 1e-6:
        near = 10 ** np.floor(np.log10(np.quantile(sizes, 0.25)))
        ax.set_yscale("symlog", linthresh=near)
        ax.set_ylim(top=max(near, 2 * view.top) if np.isfinite(view.top) else None)


def _draw_surfaces(view: ConstraintView, ax: Axes) -> None:
    sheets = [sheet for sheet in view.surfaces() if np.isfinite(sheet.values).any()]
    ax.set(xlabel=_text(view.axis_names[0]), ylabel=_text(view.axis_names[1]))
    if not sheets:
        return
    values = np.concatenate([sheet.values[np.isfinite(sheet.values)] for sheet in sheets])
    levels = np.asarray(MaxNLocator(16).tick_values(values.min(), values.max() + 1e-12))
    for sheet in sheets:
        if sheet.mesh is None:
            limits = {"vmin": levels[0], "vmax": levels[-1]}
            across, up = sheet.points.T
            colours: Any = ax.scatter(across, up, c=sheet.values, s=12, **limits)
            continue
        grids = [a.reshape(sheet.mesh) for a in (*sheet.points.T, sheet.values)]
        colours = ax.contourf(*grids, levels=levels)
        if view.is_violated and np.nanmin(sheet.values) < view.limit < np.nanmax(sheet.values):
            ax.contour(*grids, levels=[view.limit], colors="black", linestyles="--")
    bar = ax.figure.colorbar(colours, ax=ax, label=_value_label(view))
    bar.ax.axhline(view.limit, color="C3", linewidth=3)
    if len(view.active):
        ax.plot(*view.active.T, label="active", markeredgecolor="white", **_ACTIVE)


def _draw_slices(view: ConstraintView, ax: Axes) -> None:
    for axis, sheet in view.slices(_MOST_SLICES):
        offsets = sheet.points[:, axis] - view.worst[axis]
        _draw_line(ax, offsets, sheet, label=_text(view.axis_names[axis]))
    _draw_limit(view, ax)
    if len(view.worst):
        ax.plot([0], [view.limit + view.sign * view.top], label="worst point", **_ACTIVE)
    ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.set_xlabel("index, less its value at the worst point")


def plot_convergence(
    history: Sequence[Round], objective: float, tol: float, ax: Axes | None
) -> Figure:
    figure, (ax,) = _axes(ax)
    numbers, floor = [record.number for record in history], tol / 1e4
    violations = [max(record.max_violation, floor) for record in history]
    distances = [max(abs(record.objective - objective), floor) for record in history]
    ax.semilogy(numbers, violations, "o-", label="violation")
    ax.semilogy(numbers, distances, "s-", label="objective, from its final value")
    ax.axhline(tol, color="black", linewidth=1, linestyle="--", label="tol")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    methods = ", then ".join(dict.fromkeys(record.method for record in history))
    ax.set(xlabel="round", ylabel=f"size (drawn as {floor:g} if smaller)", title=_text(methods))
    ax.legend(fontsize="small")
    return figure


def plot_sides(history: Sequence[Round], ax: Axes | None) -> Figure:
    """What is still infinite isn't drawn."""
    figure, (ax,) = _axes(ax)
    rows = [(r.number, r.best, r.bound) for r in history if r.bound is not None]
    table = np.array(rows, dtype=float)
    numbers, best, bound = np.where(np.isfinite(table), table, np.nan).T
    ax.plot(numbers, best, "o-", label="best feasible point")
    ax.plot(numbers, bound, "s-", label="bound")
    ax.fill_between(numbers, best, bound, color="0.9", label="gap")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="round", ylabel="objective", title=_text(history[-1].method))
    ax.legend(fontsize="small")
    return figure


def plot_comparison(rows: Sequence[Any], ax: Axes | None) -> Figure:
    figure, (ax,) = _axes(ax)
    colours = ["C0" if row.status == "optimal" else "lightgray" for row in rows]
    bars = ax.barh(range(len(rows)), [row.seconds for row in rows], color=colours)
    labels = [
        f"{r.status}, {r.objective:.7g}" if r.solution is not None else "doesn't fit" for r in rows
    ]
    ax.bar_label(bars, labels, padding=4, fontsize="small")
    ax.set_yticks(range(len(rows)), [_text(row.method) for row in rows])
    ax.margins(x=0.6)
    ax.invert_yaxis()
    ax.set_xlabel("seconds")
    return figure
