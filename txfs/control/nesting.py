"""Knows when the savepoints of nested runs overlap.

A rollback undoes everything since its savepoint. If two runs were under way side by side, that
would silently take the work of one that succeeded.
"""

from collections.abc import Container
from dataclasses import dataclass


@dataclass
class _Run:
    inside: bytes | None
    overlapped: bool = False


class Nesting:
    """The parts of one transaction that must happen entirely or not at all."""

    def __init__(self) -> None:
        self._runs: dict[bytes, _Run] = {}
        self.commands = 0
        """Commands of several steps that are under way."""

    def is_running(self, savepoints: Container[bytes]) -> bool:
        return any(name in savepoints for name in self._runs)

    def enter(self, name: bytes, inside: bytes | None) -> None:
        run, others = _Run(inside), dict(self._runs)
        while inside and (outer := others.pop(inside, None)):
            inside = outer.inside
        for other in others.values():
            run.overlapped = other.overlapped = True
        self._runs[name] = run

    def overlapped(self, name: bytes) -> bool:
        return name in self._runs and self._runs[name].overlapped

    def keep_only(self, names: set[bytes]) -> None:
        self._runs = {name: run for name, run in self._runs.items() if name in names}
