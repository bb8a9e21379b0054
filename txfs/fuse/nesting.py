"""Knows when the savepoints of nested runs overlap.

A rollback undoes everything since its savepoint. If two runs were under way side by side, that
would silently take the work of one that succeeded.
"""

from dataclasses import dataclass


@dataclass
class _Run:
    inside: bytes | None
    overlapped: bool = False


class Nesting:
    """The attached savepoints of one transaction."""

    def __init__(self) -> None:
        self._runs: dict[bytes, _Run] = {}

    def enter(self, name: bytes, inside: bytes | None) -> None:
        self._runs.pop(name, None)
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
