"""Runs tests on a copy of the checkout, each time in a fork that has the libraries loaded."""

import contextlib
import importlib
import itertools
import json
import os
import resource
import select
import signal
import sys
from collections import Counter, defaultdict
from pathlib import Path
from typing import NoReturn

import pytest

from tools.mutation import reach
from tools.mutation.mutants import Mutant

_LIBRARIES = ("trio", "trio.testing", "msgspec", "sortedcontainers", "xxhash", "unittest.mock")
_OURS = ("txfs", "tests", "tools")
_MOST_MEMORY = 2 << 30
_GRACE = 4
_MOST_SLOWDOWN = 30


class Trials:
    """Tests must not mount anything: a daemon that a mutant hangs would stay behind."""

    def __init__(self, copy: Path, arguments: list[str], budget: float) -> None:
        self._copy = copy
        self._budget = budget
        self._seconds: dict[str, float] = {}
        self._callers: dict[str, list[str]] = defaultdict(list)
        self._kills: Counter[tuple[Path, str]] = Counter()
        for library in _LIBRARIES:
            importlib.import_module(library)
        notes = copy / "reach.json"
        os.environ[reach.OUTPUT] = str(notes)
        if self._pytest(["-p", reach.__name__, *arguments], None) != 0:
            raise SystemExit(f"the tests fail without a mutant:\n{self._output()}")
        for test, seconds, functions in map(json.loads, notes.read_text().splitlines()):
            self._seconds[test] = seconds
            for function in functions:
                self._callers[function].append(test)

    def judge(self, mutant: Mutant) -> str:
        """Tries the tests that reach it: first quick ones, and those with kills in its file."""
        path = self._copy / mutant.path
        tests = sorted(
            self._callers[f"{path}:{mutant.function[0]}"],
            key=lambda test: self._seconds[test] / (1 + 4 * self._kills[mutant.path, test]),
        )
        spent = itertools.accumulate((self._seconds[test] for test in tests), initial=0)
        tests = [test for test, before in zip(tests, spent, strict=False) if before < self._budget]
        if not tests:
            return "not reached"
        source = path.read_bytes()
        _replace(path, mutant.applied_to(source))
        seconds = _GRACE + round(2 * sum(self._seconds[test] for test in tests))
        try:
            status = self._pytest(tests, seconds)
        finally:
            _replace(path, source)
        output = self._output()
        self._kills.update((mutant.path, test) for test in tests if test in output)
        return "survived" if status == 0 else "killed"

    def _output(self) -> str:
        return (self._copy / "output").read_text(errors="replace")

    def _pytest(self, arguments: list[str], seconds: int | None) -> int:
        """The limit is in processor time, so that a busy machine kills no mutant."""
        sys.stdout.flush()
        if not (pid := os.fork()):
            self._become_pytest(arguments, seconds)
        descriptor = os.pidfd_open(pid)
        try:
            select.select([descriptor], [], [], seconds and _MOST_SLOWDOWN * seconds)
        finally:
            os.close(descriptor)
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
            status = os.waitpid(pid, 0)[1]
        return status

    def _become_pytest(self, arguments: list[str], seconds: int | None) -> NoReturn:
        status = 1
        try:
            if seconds:
                resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
            resource.setrlimit(resource.RLIMIT_FSIZE, (_MOST_MEMORY, _MOST_MEMORY))
            output = os.open(self._copy / "output", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.dup2(output, 1)
            os.dup2(output, 2)
            os.chdir(self._copy)
            os.environ["PYTHONPATH"] = sys.path[0] = str(self._copy)
            for name in [name for name in sys.modules if name.partition(".")[0] in _OURS]:
                del sys.modules[name]
            basic = [
                "-x",
                "-q",
                "--tb=line",
                "--timeout=0",
                "--assert=plain",
                "-p",
                "no:cacheprovider",
            ]
            status = pytest.main([*basic, f"--basetemp={self._copy}/temporary", *arguments])
            sys.stdout.flush()
        finally:
            os._exit(status)


def _replace(path: Path, source: bytes) -> None:
    """Python would trust bytecode of the same second and length."""
    path.write_bytes(source)
    for cached in path.parent.glob(f"__pycache__/{path.stem}.*"):
        cached.unlink()
