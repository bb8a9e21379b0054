"""One engine's soak: a crowd first, then jobs that have the database to themselves."""

import itertools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import txfs
from tools.databases import engines

_CHECKOUT = Path(__file__).resolve().parents[2]
_PLAIN_WORKERS = _JOB_WORKERS = 2
_QUIET_JOBS = 4
_PATIENCE = 120
_REFUSED, _MISSED_A_ROW, _OTHER_ERROR = 10, 11, 12


@dataclass
class Outcome:
    acknowledged: set[str] = field(default_factory=set)
    undone: set[str] = field(default_factory=set)
    """The rows of jobs that did not commit."""
    counts: Counter[str] = field(default_factory=Counter)
    findings: list[str] = field(default_factory=list)

    def add(self, other: "Outcome") -> None:
        self.acknowledged |= other.acknowledged
        self.undone |= other.undone
        self.counts += other.counts
        self.findings += other.findings


class _Worker:
    def __init__(self, engine: str, home: Path, name: str, seed: int) -> None:
        self._engine, self._home, self._name = engine, home, name
        self._random = random.Random(f"{seed}/{name}")
        self._rows = 0
        self.outcome = Outcome()

    def _row(self) -> tuple[str, int]:
        self._rows += 1
        return f"{self._name}-{self._rows}", self._random.choice([20, 20, 3000, 40_000])

    def pause(self, longest: float) -> None:
        time.sleep(self._random.choice([0, longest / 10, longest]) * self._random.random())

    def plain(self) -> None:
        """Keeps the database open for a while, partly idle."""
        try:
            with engines.opened(self._engine, self._home, patience=2) as database:
                for _ in range(self._random.randint(1, 4)):
                    key, size = self._row()
                    database.add(key, size)
                    self.outcome.acknowledged.add(key)
                    self.outcome.counts["plain rows"] += 1
                    self.pause(0.05)
        except engines.REFUSALS:
            self.outcome.counts["plain refusals"] += 1

    def job(self) -> bool:
        """Reads, and mostly adds rows. It must see all that this worker knows to be added."""
        rows = [self._row() for _ in range(self._random.choice([0, 1, 1, 3]))]
        try:
            with txfs.transaction(self._home) as tx:
                # In a child, since a mapping in a doomed transaction can give SIGBUS.
                if not (child := os.fork()):
                    os._exit(self._work_in(tx.path, rows))
                status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
                self.pause(0.02)
                if status:
                    raise RuntimeError(status)
        except (txfs.ConflictError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and status != _REFUSED:
                self.outcome.findings.append(f"a job without a conflict ended with {status}")
            self.outcome.undone.update(key for key, _ in rows)
            self.outcome.counts["jobs refused"] += 1
            return False
        self.outcome.acknowledged.update(key for key, _ in rows)
        self.outcome.counts["jobs"] += 1
        return True

    def _work_in(self, directory: Path, rows: list[tuple[str, int]]) -> int:
        signal.alarm(_PATIENCE // 2)
        try:
            with engines.opened(self._engine, directory) as database:
                if self.outcome.acknowledged - database.keys():
                    return _MISSED_A_ROW
                for row in rows:
                    database.add(*row)
                    self.pause(0.02)
        except engines.REFUSALS:
            return _REFUSED
        except BaseException:
            return _OTHER_ERROR
        return 0

    def command(self) -> bool:
        """A job under `txfs run`."""
        key, size = self._row()
        program = (
            f"import pathlib, sys; sys.path.insert(0, {str(_CHECKOUT)!r})\n"
            "from tools.databases import engines\n"
            f"with engines.opened({self._engine!r}, pathlib.Path()) as db: db.add({key!r}, {size})"
        )
        run = [sys.executable, "-m", "txfs", "-C", self._home, "run", "--", sys.executable, "-c"]
        result = subprocess.run(
            [*map(str, run), program], cwd=_CHECKOUT, capture_output=True, timeout=_PATIENCE
        )
        (self.outcome.undone if result.returncode else self.outcome.acknowledged).add(key)
        self.outcome.counts["jobs refused" if result.returncode else "jobs"] += 1
        return not result.returncode


def _work(engine: str, home: Path, name: str, seed: int, seconds: float) -> Outcome:
    worker, end = _Worker(engine, home, name, seed), time.monotonic() + seconds
    draw = random.Random(f"{seed}/{name}/turns")
    while time.monotonic() < end:
        try:
            if name.startswith("plain"):
                worker.plain()
            elif draw.random() < 0.05:
                worker.command()
            else:
                worker.job()
        except Exception as error:
            worker.outcome.findings.append(f"{name}: {error!r}")
        worker.pause(0.4)
    return worker.outcome


def soak(
    engine: str, home: Path, seconds: float, seed: int = 0, elsewhere: Sequence[Path] = ()
) -> Outcome:
    """`home` is a new directory in a mount. `elsewhere` is the same on other hosts."""
    home.mkdir()
    with engines.opened(engine, home, create=True):
        pass
    names = [f"plain{n}" for n in range(_PLAIN_WORKERS)] + [f"job{n}" for n in range(_JOB_WORKERS)]
    total, places = Outcome(), zip(itertools.cycle([home, *elsewhere]), names)
    with multiprocessing.get_context("spawn").Pool(len(names)) as pool:
        work = pool.starmap_async(_work, [(engine, *place, seed, seconds) for place in places])
        for outcome in work.get(seconds + _PATIENCE):
            total.add(outcome)
    alone = _Worker(engine, home, "alone", seed)
    if not all([*(alone.job() for _ in range(_QUIET_JOBS)), alone.command()]):
        total.findings.append("a job failed although nobody else had the database open")
    total.add(alone.outcome)
    return total


def verify(engine: str, home: Path, outcome: Outcome) -> list[str]:
    with engines.opened(engine, home) as database:
        keys, findings = database.keys(), outcome.findings + database.problems()
    findings += [f"row {key} is lost" for key in outcome.acknowledged - keys]
    return findings + [f"row {key} of a failed job is there" for key in outcome.undone & keys]
