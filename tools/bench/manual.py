"""Keeps the tables and the chart in the manual current."""

import re
from pathlib import Path

from tools.bench import chart, report
from tools.bench.lab import BenchError
from tools.bench.results import Result

_PARTS = "overview", "figures"


def _part(name: str) -> re.Pattern[str]:
    return re.compile(f"(?s)(?<=<!-- begin {name} -->\n).*?(?=<!-- end {name} -->\n)")


def read(directory: Path) -> str:
    """The page, which must have a place for each part."""
    path = directory / "benchmarks.md"
    page = path.read_text(encoding="utf-8")
    for name in _PARTS:
        if not _part(name).search(page):
            raise BenchError(
                f"{path} lacks the lines <!-- begin {name} --> and <!-- end {name} -->; add them"
            )
    return page


def write(directory: Path, results: list[Result], absent: list[str]) -> None:
    page, texts = read(directory), (report.overview(results, absent), report.figures(results))
    for name, text in zip(_PARTS, texts, strict=True):
        before, after = _part(name).split(page, 1)
        page = f"{before}\n{text}\n{after}"
    (directory / "benchmarks.svg").write_text(chart.draw(results), encoding="utf-8")
    (directory / "benchmarks.md").write_text(page, encoding="utf-8")
