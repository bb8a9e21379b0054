"""`txfs run --dir`: what it costs to start, and whether size matters."""

import sys
from functools import partial
from pathlib import Path

from tools.bench import work
from tools.bench.filesystems import Host
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, SAME, show_bytes, show_files

_FEW_FILES = 100


def _run(lab: Lab, directory: Path, *command: str | Path) -> None:
    lab.run(*lab.txfs, "run", "--dir", ".", "--", *command, cwd=directory)


def run_true(lab: Lab) -> list[Row]:
    """`txfs run --dir . -- true` beside `python -c pass`."""
    ours, bare, place = "txfs run --dir . -- true", "python -c pass", Host(lab)
    row = Row("An empty transaction on a directory", "ms", [Goal(ours, bare, "at most", 25)])
    entrants = [
        (ours, partial(_run, lab, place.path, "true")),
        (bare, partial(lab.run, sys.executable, "-c", "pass", cwd=place.path)),
    ]
    for _, command in entrants:
        command()  # The first start writes the bytecode.
    for name, command in lab.turns(entrants):
        with place.timed() as cost:
            count = work.repeat_for(lab.sizes.seconds, command)
        row.add(name, 1000 * cost.seconds / count)
    return [row]


def one_change(lab: Lab) -> list[Row]:
    """One change with `--dir`, in a large tree and a small one, and in a long file and a short."""
    trees, files = {}, {}
    for count in _FEW_FILES, lab.sizes.snapshot_files:
        trees[show_files(count)] = place = Host(lab)
        for number in range(count):  # All in one directory, which is the harder case.
            work.write_file(place.path / f"f{number}", b"%100d" % number)
    for size in 4 * KIB, lab.sizes.transaction_bytes:
        files[show_bytes(size)] = place = Host(lab)
        work.write_big_file(place.path / "f0", work.blocks(size))
    rows = []
    for title, places, script in (
        ("Rewriting one file with --dir", trees, "printf $0 > f0"),
        ("Changing one byte with --dir", files, "printf $0 | dd of=f0 conv=notrunc status=none"),
    ):
        small, large = places
        rows.append(row := Row(title, "ms", [Goal(large, small, "at most", SAME)]))
        _run(lab, places[small].path, "sh", "-c", script, "-")
        for turn, (name, place) in enumerate(lab.turns(list(places.items()))):
            with place.timed() as cost:
                _run(lab, place.path, "sh", "-c", script, mark := str(turn % 10))
            if work.read_file(place.path / "f0", 1) != mark.encode():
                raise BenchError(f"the change did not reach the directory with {name}")
            row.add(name, 1000 * cost.seconds)
    return rows
