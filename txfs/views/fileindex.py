"""Finds, by file, the things under way that each concern a set of files."""

import itertools
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")
_MOST_INDEXED = 256
_FEW_SETS = 2


class FileIndex(Generic[T]):
    """Adding and removing take a short time for a set of any size: a large one is kept whole.

    So are the first few, which are as quick to search one by one.
    """

    def __init__(self) -> None:
        self._indexed: dict[int, dict[int, T]] = {}
        self._whole: dict[int, tuple[Collection[int], T]] = {}
        self._tickets = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._indexed or self._whole)

    def __contains__(self, file: int) -> bool:
        if file in self._indexed:
            return True
        return bool(self._whole) and any(file in files for files, _ in self._whole.values())

    def get(self, file: int) -> list[T]:
        """Oldest first."""
        found = self._indexed.get(file, {})
        if self._whole:
            whole = {ticket: one for ticket, (files, one) in self._whole.items() if file in files}
            found = dict(sorted((found | whole).items()))
        return list(found.values())

    @contextmanager
    def holding(self, files: Collection[int], one: T) -> Iterator[None]:
        """`files` must stay as it is meanwhile, and be a set if it is large."""
        ticket = next(self._tickets)
        if len(files) > _MOST_INDEXED or (len(self._whole) < _FEW_SETS and isinstance(files, set)):
            self._whole[ticket] = files, one
        else:
            for file in files:
                self._indexed.setdefault(file, {})[ticket] = one
        try:
            yield
        finally:
            if not self._whole.pop(ticket, None):
                for file in files:
                    del self._indexed[file][ticket]
                    if not self._indexed[file]:
                        del self._indexed[file]
