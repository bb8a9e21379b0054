"""Finds, by file, the things under way that each concern a set of files."""

import itertools
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")
_MOST_INDEXED = 256


class FileIndex(Generic[T]):
    """Adding and removing take a short time for a set of any size: a large one is kept whole."""

    def __init__(self) -> None:
        self._small: dict[int, dict[int, T]] = {}
        self._large: dict[int, tuple[Collection[int], T]] = {}
        self._tickets = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._small or self._large)

    def __contains__(self, file: int) -> bool:
        if file in self._small:
            return True
        return bool(self._large) and any(file in files for files, _ in self._large.values())

    def get(self, file: int) -> list[T]:
        """Oldest first."""
        found = self._small.get(file, {})
        if self._large:
            large = {ticket: one for ticket, (files, one) in self._large.items() if file in files}
            found = dict(sorted((found | large).items()))
        return list(found.values())

    @contextmanager
    def holding(self, files: Collection[int], one: T) -> Iterator[None]:
        """`files` must stay as it is meanwhile, and be a set if it is large."""
        ticket = next(self._tickets)
        if len(files) > _MOST_INDEXED:
            self._large[ticket] = files, one
        else:
            for file in files:
                self._small.setdefault(file, {})[ticket] = one
        try:
            yield
        finally:
            if not self._large.pop(ticket, None):
                for file in files:
                    del self._small[file][ticket]
                    if not self._small[file]:
                        del self._small[file]
