"""Results as text, for the terminal and for docs/benchmarks.md."""

import math
import statistics
from collections import Counter

from tools.bench.results import Goal, Result, Row, Series

_NOTABLY_STOLEN = 0.05


def number(value: float) -> str:
    if abs(value) >= 99.95:
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 0.001 else f"{value:.4f}".rstrip("0").rstrip(".")


def compared(goal: Goal) -> str:
    return f"{goal.subject} / {goal.peer}" if goal.peer else goal.subject


def amount(row: Row, goal: Goal, value: float) -> str:
    return f"{number(value)}x" if goal.peer else f"{number(value)} {row.unit}"


def target(row: Row, goal: Goal) -> str:
    return f"{goal.bound} {amount(row, goal, goal.target)}" if goal.bound else "no target"


def _found(row: Row, goal: Goal) -> str:
    return "none" if goal.value is None else amount(row, goal, goal.value)


def _spread(series: Series) -> str:
    if len(series.samples) < 2:
        return ""
    return f"({number(min(series.samples))} to {number(max(series.samples))})"


def _trips(series: Series) -> str:
    return f"{statistics.median(series.round_trips):.1f} round trips" if series.round_trips else ""


def _remarks(result: Result) -> list[str]:
    remarks = [f"{peer} is missing; run `{command}`" for peer, command in result.missing.items()]
    if result.stolen >= _NOTABLY_STOLEN:
        remarks.append(f"a hypervisor took {result.stolen:.0%} of the processors' time")
    return remarks + ([f"failed: {result.error}"] if result.error else [])


def tally(results: list[Result]) -> str:
    goals = [goal for result in results for row in result.rows for goal in row.goals]
    counts = Counter(goal.verdict for goal in goals if goal.bound)
    text = f"Targets: {counts['met']} met, {counts['missed']} missed"
    if counts["not measured"]:
        text += f", {counts['not measured']} not measured"
    if any(result.sizes != "full" for result in results):
        text += ". The sizes were reduced, and the targets are meant for the full ones"
    if failed := [result.name for result in results if result.error]:
        text += f". Failed: {', '.join(failed)}"
    return text + "."


def text(result: Result) -> str:
    lines = [f"== {result.name} (rounds: {result.rounds}, {result.seconds:.0f} s)"]
    for row in result.rows:
        lines.append(f"{row.title} [{row.unit}]")
        for name, series in row.series.items():
            median = number(series.median)
            lines.append(f"    {name:<32} {median:>9}  {_spread(series):<24} {_trips(series)}")
        for goal in row.goals:
            verdict = "MISSED" if goal.verdict == "missed" else goal.verdict
            found = f"{compared(goal)} = {_found(row, goal)}"
            lines.append(f"  > {found:<45} {target(row, goal):<24} {verdict}")
        if row.note:
            lines.append(f"  {row.note}")
    return "\n".join(line.rstrip() for line in [*lines, *_remarks(result)]) + "\n"


def overview(results: list[Result], absent: list[str]) -> str:
    """One line for each benchmark, and where the figures come from."""
    runs: dict[tuple[str, str], list[str]] = {}
    for result in results:
        runs.setdefault((result.command, result.hardware), []).append(result.name)
    lines = ["| Benchmark | Targets met | Weakest result | Measured | Target |", "|---" * 5 + "|"]
    lines += [*filter(None, map(_overview_line, results)), "", tally(results), ""]
    for (command, hardware), names in runs.items():
        which = f", for {', '.join(names)}" if len(runs) > 1 else ""
        lines.append(f"- Measured with `{command}` on {hardware}{which}.")
    if absent:
        lines.append(f"- Not run: {', '.join(absent)}.")
    lines += [f"- {result.name}: {remark}." for result in results for remark in _remarks(result)]
    return "\n".join(lines) + "\n"


def _overview_line(result: Result) -> str | None:
    judged = [
        (row, goal)
        for row in result.rows
        for goal in row.goals
        if goal.verdict in ("met", "missed")
    ]
    if not judged:
        return None
    met = sum(goal.verdict == "met" for _, goal in judged)
    score = f"{met} of {len(judged)}" if met == len(judged) else f"**{met} of {len(judged)}**"
    row, goal = max(judged, key=lambda pair: _shortfall(pair[1]))
    cells = f"`{result.name}`", score, f"{row.title} ({compared(goal)})", _found(row, goal)
    return f"| {' | '.join(cells)} | {target(row, goal)} |"


def _shortfall(goal: Goal) -> float:
    """Above 1 for a miss: the factor by which the result is worse than its target."""
    value = goal.value or 0
    if goal.bound == "at most":
        return value / goal.target if goal.target else math.inf if value else 0
    return goal.target / value if value else math.inf


def figures(results: list[Result]) -> str:
    lines = ["![Each result against its target](benchmarks.svg)", ""]
    lines += ["| Work | Median (least to most) | Against the target |", "|---|---|---|"]
    lines += [_table_line(result, row) for result in results for row in result.rows]
    return "\n".join(lines) + "\n"


def _table_line(result: Result, row: Row) -> str:
    work = [row.title, row.note, f"`{result.name}`, rounds: {result.rounds}"]
    figures = [
        " ".join(filter(None, [f"{name}: {number(series.median)} {row.unit}", _spread(series)]))
        + (f", {_trips(series)}" if series.round_trips else "")
        for name, series in row.series.items()
    ]
    verdicts = []
    for goal in row.goals:
        verdict = "**missed**" if goal.verdict == "missed" else goal.verdict
        judged = f", {target(row, goal)}: {verdict}" if goal.bound else ""
        verdicts.append(f"{compared(goal)} = {_found(row, goal)}{judged}")
    cells = ("<br>".join(filter(None, cell)) for cell in (work, figures, verdicts))
    return f"| {' | '.join(cells)} |"
