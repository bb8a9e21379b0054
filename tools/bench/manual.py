"""Keeps the table and the chart in the manual current."""

from pathlib import Path

from tools.bench import chart, report
from tools.bench.lab import BenchError
from tools.bench.results import Result

_BEGIN, _END = "<!-- begin results -->\n", "<!-- end results -->\n"


def around_table(directory: Path) -> tuple[str, str]:
    """The text of the page before and after its table."""
    page = directory / "benchmarks.md"
    before, _, rest = page.read_text(encoding="utf-8").partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not end:
        raise BenchError(f"{page} lacks the lines {_BEGIN.strip()} and {_END.strip()}")
    return before + _BEGIN, _END + after


def write(directory: Path, results: list[Result], absent: list[str]) -> None:
    before, after = around_table(directory)
    page = f"{before}\n{report.markdown(results, absent)}\n{after}"
    (directory / "benchmarks.svg").write_text(chart.draw(results), encoding="utf-8")
    (directory / "benchmarks.md").write_text(page, encoding="utf-8")
