"""Tables for the terminal and for notebooks."""

from __future__ import annotations

import html
from collections.abc import Sequence

import numpy as np

from transcriptions.expressions.batch import Array

Rows = Sequence[Sequence[str]]


def brief(values: Array | float, most: int = 6) -> str:
    flat = np.ravel(values)
    shown = ", ".join([*(f"{value:.6g}" for value in flat[:most]), *["…"][: len(flat) > most]])
    return shown if np.ndim(values) == 0 else f"[{shown}]"


def shortened(rows: Rows, most: int = 10) -> Rows:
    return rows if len(rows) <= most else [*rows[:most], ("…", f"and {len(rows) - most} more")]


def text_table(title: str, rows: Rows) -> str:
    cells = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n  ".join([title, *lines])


def html_table(title: str, rows: Rows, has_header: bool = False) -> str:
    def line(position: int, row: Sequence[str]) -> str:
        tags = ["th" if (position if has_header else k) == 0 else "td" for k in range(len(row))]
        cells = zip(tags, map(html.escape, row), strict=True)
        return "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for tag, text in cells)

    body = "".join(f"<tr>{line(position, row)}</tr>" for position, row in enumerate(rows))
    return f"<p><strong>{html.escape(title)}</strong></p><table>{body}</table>"
