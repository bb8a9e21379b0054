"""Draws each result as a bar that starts at its target: right if met, left if missed.

The targets differ in unit and direction, so a bar shows the factor by which a result is better or
worse than its own target, on a logarithmic scale.
"""

import math
from html import escape

from tools.bench import report
from tools.bench.results import Goal, Result, Row

_WIDTH, _MARGIN, _TOP, _LINE = 980, 16, 84, 17
_TARGET_X, _DOUBLING, _MOST_DOUBLINGS = 560, 48, 3
_FIGURES_X = _TARGET_X + _DOUBLING * _MOST_DOUBLINGS + 24
_INK, _FAINT, _GRID = "#1f2328", "#59636e", "#d8dee4"
_COLOURS = {"met": "#1f77b4", "missed": "#d9480f"}


def draw(results: list[Result]) -> str:
    body, y = [], _TOP
    for row in (row for result in results for row in result.rows):
        goals = [goal for goal in row.goals if goal.bound]
        if not goals:
            continue
        y += _LINE + 5
        body.append(_text(_MARGIN, y, row.title, 'font-weight="bold"'))
        body += _grid(y + 5, y + 5 + _LINE * len(goals))
        for goal in goals:
            y += _LINE
            body += _goal(row, goal, y)
    height = y + 2 * _LINE + _MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" '
            f'width="{_WIDTH}" height="{height}" font-family="DejaVu Sans, Verdana, sans-serif" '
            'font-size="11" role="img">',
            "<title>txfs against its targets</title>",
            f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
            _text(_MARGIN, 28, "txfs against its targets", 'font-size="16" font-weight="bold"'),
            _text(_MARGIN, 46, report.tally(results), colour=_FAINT),
            _text(
                _TARGET_X - 30, _TOP - 16, "← missed by", 'text-anchor="end"', _COLOURS["missed"]
            ),
            _text(_TARGET_X + 30, _TOP - 16, "met by →", colour=_COLOURS["met"]),
            *_scale(_TOP),
            *body,
            *_scale(y + _LINE + 5),
            "</svg>\n",
        ]
    )


def _text(x: float, y: float, words: str, style: str = "", colour: str = _INK) -> str:
    return f'<text x="{x}" y="{y}" fill="{colour}" {style}>{escape(words)}</text>'


def _scale(y: int) -> list[str]:
    labels = []
    for step in range(-_MOST_DOUBLINGS, _MOST_DOUBLINGS + 1):
        label = f"{2 ** abs(step)}x" if step else "target"
        label = f"≥{label}" if abs(step) == _MOST_DOUBLINGS else label
        labels.append(_text(_TARGET_X + step * _DOUBLING, y, label, 'text-anchor="middle"', _FAINT))
    return labels


def _grid(top: int, bottom: int) -> list[str]:
    return [
        f'<path d="M{_TARGET_X + step * _DOUBLING} {top}V{bottom}" '
        f'stroke="{_GRID if step else _INK}"/>'
        for step in range(-_MOST_DOUBLINGS, _MOST_DOUBLINGS + 1)
    ]


def _goal(row: Row, goal: Goal, y: int) -> list[str]:
    label = _text(2 * _MARGIN, y, report.compared(goal), colour=_FAINT)
    if goal.value is None:
        return [label, _text(_FIGURES_X, y, goal.verdict, colour=_FAINT)]
    ratio = goal.value / goal.target if goal.target else math.inf
    above = math.log2(ratio) if goal.value > 0 else -math.inf
    length = max(2, _DOUBLING * min(abs(above), _MOST_DOUBLINGS))
    left, colour = _TARGET_X - (length if goal.verdict == "missed" else 0), _COLOURS[goal.verdict]
    return [
        label,
        f'<rect x="{left:.1f}" y="{y - 9}" width="{length:.1f}" height="11" fill="{colour}"/>',
        _text(_FIGURES_X, y, report.amount(row, goal, goal.value), 'font-weight="bold"', colour),
        _text(_FIGURES_X + 98, y, report.target(row, goal), colour=_FAINT),
    ]
