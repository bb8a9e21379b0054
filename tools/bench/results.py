"""What the benchmarks find, how it is judged, and the file in which runs accumulate."""

import os
import statistics
from pathlib import Path
from typing import Literal

import msgspec

Bound = Literal["at least", "at most"]
Verdict = Literal["met", "missed", "reported", "not measured"]


class Series(msgspec.Struct):
    """One entrant's figures, one for each round."""

    samples: list[float] = []
    round_trips: list[float] = []
    """FUSE round trips for each operation, where they can be counted."""

    @property
    def median(self) -> float:
        return statistics.median(self.samples)


class Goal(msgspec.Struct):
    """A bound on the ratio of `subject` to `peer`, or without a peer on the subject itself."""

    subject: str
    peer: str | None = None
    bound: Bound | None = None
    target: float = 0.0
    value: float | None = None
    verdict: Verdict = "not measured"


class Row(msgspec.Struct):
    title: str
    unit: str
    goals: list[Goal] = []
    series: dict[str, Series] = {}
    note: str = ""

    def add(self, entrant: str, sample: float, round_trips: float | None = None) -> None:
        series = self.series.setdefault(entrant, Series())
        series.samples.append(sample)
        if round_trips is not None:
            series.round_trips.append(round_trips)

    def judge(self) -> None:
        for goal in self.goals:
            if any(name and name not in self.series for name in (goal.subject, goal.peer)):
                continue
            divisor = self.series[goal.peer].median if goal.peer else 1
            if not divisor:
                continue
            goal.value = value = self.series[goal.subject].median / divisor
            met = value >= goal.target if goal.bound == "at least" else value <= goal.target
            goal.verdict = "reported" if not goal.bound else "met" if met else "missed"


class Result(msgspec.Struct):
    """One run of one benchmark."""

    name: str
    sizes: str
    command: str
    hardware: str
    rounds: int
    seconds: float = 0.0
    stolen: float = 0.0
    """The share of the processors' time for which a hypervisor kept them waiting."""
    rows: list[Row] = []
    missing: dict[str, str] = {}
    """The peers that are not installed, each with the command that installs it."""
    error: str | None = None


def load(path: Path) -> dict[str, Result]:
    if not path.exists():
        return {}
    return {one.name: one for one in msgspec.json.decode(path.read_bytes(), type=list[Result])}


def encode(results: list[Result]) -> str:
    return msgspec.json.format(msgspec.json.encode(results), indent=1).decode() + "\n"


def save(path: Path, results: list[Result]) -> None:
    unfinished = path.with_name(path.name + ".new")
    try:
        unfinished.write_text(encode(results))
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)
