"""Sets of physical pages, kept as runs."""

from collections.abc import Iterable, Iterator

from sortedcontainers import SortedDict, SortedList

Run = tuple[int, int]
"""The first page and the number of pages."""


class RunSet:
    """Disjoint runs. Neighbours merge."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self._counts: SortedDict[int, int] = SortedDict()
        self._by_size: SortedList[tuple[int, int]] = SortedList()
        self.pages = 0
        for start, count in runs:
            self.add(start, count)

    def __iter__(self) -> Iterator[Run]:
        return iter(self._counts.items())

    def _insert(self, start: int, count: int) -> None:
        self._counts[start] = count
        self._by_size.add((count, start))
        self.pages += count

    def _delete(self, start: int) -> int:
        count = self._counts.pop(start)
        self._by_size.remove((count, start))
        self.pages -= count
        return count

    def overlapping(self, start: int, count: int) -> list[Run]:
        """The runs that share a page with this one, last first."""
        found = []
        for other in self._counts.irange(maximum=start + count - 1, reverse=True):
            if other + self._counts[other] <= start:
                break
            found.append((other, self._counts[other]))
        return found

    def within(self, start: int, count: int) -> list[Run]:
        """Those of these pages that are in the set, in rising order."""
        found = self.overlapping(start, count) if count > 0 else []
        bounds = [(max(other, start), min(other + size, start + count)) for other, size in found]
        return [(low, high - low) for low, high in bounds][::-1]

    def without(self, start: int, count: int) -> list[Run]:
        """Those of these pages that are not in the set, in rising order."""
        missing, end = [], start + count
        for other, size in (*self.within(start, count), (end, 0)):
            if other > start:
                missing.append((start, other - start))
            start = other + size
        return missing

    def first_from(self, page: int) -> Run | None:
        """The first pages in a row from this one on."""
        if around := self.overlapping(page, 1):
            return page, sum(around[0]) - page
        start = next(self._counts.irange(minimum=page), None)
        return None if start is None else (start, self._counts[start])

    def last(self) -> Run | None:
        return self._counts.peekitem() if self._counts else None

    def best_fit(self, count: int) -> Run:
        """`count` pages of the smallest run that holds them, or else all of the largest run."""
        index = min(self._by_size.bisect_left((count, 0)), len(self._by_size) - 1)
        size, start = self._by_size[index]
        return start, min(size, count)

    def add(self, start: int, count: int) -> None:
        """Adds pages, none of which may be in the set."""
        end = start + count
        touching = self.overlapping(start - 1, count + 2)
        if any(other < end and start < other + size for other, size in touching):
            raise ValueError(f"pages {start} to {end - 1} are in the set already")
        for other, size in touching:
            self._delete(other)
            start, end = min(start, other), max(end, other + size)
        self._insert(start, end - start)

    def discard(self, start: int, count: int) -> int:
        """Removes whichever of these pages are in the set, and returns how many were."""
        before, end = self.pages, start + count
        for other, size in self.overlapping(start, count):
            self._delete(other)
            if other < start:
                self._insert(other, start - other)
            if other + size > end:
                self._insert(end, other + size - end)
        return before - self.pages

    def take(self, count: int) -> list[Run]:
        """Removes `count` pages, in as few runs as it can."""
        if count > self.pages:
            raise ValueError(f"{count} pages wanted, {self.pages} in the set")
        taken = []
        while count:
            start, pages = self.best_fit(count)
            if (size := self._delete(start)) > pages:
                self._insert(start + pages, size - pages)
            taken.append((start, pages))
            count -= pages
        return taken
