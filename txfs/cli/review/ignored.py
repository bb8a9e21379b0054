"""Finds the directories that a summary folds: `.git`, and those that git is told to ignore.

git itself is not asked. It need not be installed, and would obey a configuration that the work
under review may have written.
"""

import os
import stat
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple

from txfs.client.location import join

_LONGEST_FILE = 1 << 20


class _Rule(NamedTuple):
    names: tuple[str, ...]
    ignores: bool


class Ignored:
    def __init__(self, root: str | None) -> None:
        self._root = root
        self._rules_in = cache(self._read_rules)
        self.fold_of = cache(self._fold_of)

    def _fold_of(self, directory: str) -> str | None:
        """The outermost ignored directory on the way to `directory`, which may be that itself."""
        if not directory:
            return None
        outer = self.fold_of(os.path.dirname(directory))
        return outer or (directory if self._is_ignored(directory) else None)

    def _is_ignored(self, directory: str) -> bool:
        names = tuple(directory.split("/"))
        if names[-1] == ".git":
            return True
        for depth in reversed(range(len(names))):  # the nearest file decides, by its last match
            for rule in reversed(self._rules_in("/".join(names[:depth]))):
                if _matches(rule.names, names[depth:]):
                    return rule.ignores
        # Caches and virtual environments say so themselves.
        return self._rules_in(directory) == [_Rule(("**", "*"), True)]

    def _read_rules(self, directory: str) -> list[_Rule]:
        if self._root is None:
            return []
        paths = (
            join(join(self._root, directory), name) for name in (".git/info/exclude", ".gitignore")
        )
        lines = (line.rstrip() for path in paths for line in _read(path).splitlines())
        return [_rule(line) for line in lines if line and not line.startswith("#")]


def _rule(line: str) -> _Rule:
    pattern = line.removeprefix("!").removesuffix("/")
    anchored = pattern.removeprefix("/") if "/" in pattern else f"**/{pattern}"
    return _Rule(tuple(anchored.split("/")), not line.startswith("!"))


def _matches(pattern: tuple[str, ...], names: tuple[str, ...]) -> bool:
    reached = {0}  # how many of the names the pattern can have consumed so far
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(names) + 1), len(names) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(names) and fnmatchcase(names[at], part)}
    return len(names) in reached


def _read(path: str) -> str:
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        with open(descriptor, "rb") as file:
            is_regular = stat.S_ISREG(os.fstat(descriptor).st_mode)
            return os.fsdecode(file.read(_LONGEST_FILE)) if is_regular else ""
    except OSError:
        return ""
