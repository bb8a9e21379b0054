"""The unused pages of the page file, and the space that they take of the host.

An unused page is *free* if the host has allocated it, so that writing it cannot fail for lack of
space, and a *hole* if not. Only free pages are handed out. Which of the two a page is, is not
stored: the host is asked when the store is opened.
"""

import contextlib
import errno
from collections.abc import Callable, Iterable
from functools import partial

from txfs.errors import DamageError, TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS
from txfs.store.runs import Run, RunSet
from txfs.store.stalls.attempts import Stalled, present_attempt
from txfs.store.stalls.calls import Call

HOST_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Each run costs a call to the host, during which reads of the page file may have to wait.
_MOST_RUNS = 64
_MOST_PUNCHED = 4096


class Punching:
    """Free pages on their way back to the host."""

    def __init__(self, disk: Disk, runs: list[Run]) -> None:
        self._disk = disk
        self.runs = runs
        self.done = 0
        self.error: OSError | None = None

    @property
    def pages(self) -> int:
        return sum(count for _, count in self.runs)

    def run(self) -> None:
        """The blocking part, for any thread. A refusal harms nothing, so it is only noted."""
        try:
            for done, (start, count) in enumerate(self.runs, 1):
                self._disk.punch(PAGE_FILE, start * PAGE, count * PAGE)
                self.done = done
        except OSError as error:
            self.error = error


class Pool:
    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self.total = disk.size(PAGE_FILE) // PAGE
        """The length of the page file."""
        self.free = RunSet([(ROOT_SLOTS, self.total - ROOT_SLOTS)] * (self.total > ROOT_SLOTS))
        self.holes = RunSet()
        self._hollow = RunSet()
        """Pages of zeros that are in use, but that a sparse copy has left without space."""
        self._fewest_free = 0
        self._late: tuple[Call[None], Callable[[], None]] | None = None
        """A call to the host that an attempt has left behind, and what to note if it succeeds."""
        self._asked_for_least = False

    @property
    def allocated(self) -> int:
        """The pages that take space on the host."""
        return self.total - self.holes.pages

    def has_unused(self, run: Run) -> bool:
        return bool(self.free.overlapping(*run) or self.holes.overlapping(*run))

    # Recovery

    def claim(self, runs: Iterable[Run]) -> None:
        """Takes pages that the stored state names out of the free ones."""
        for start, count in runs:
            if count <= 0 or self.free.discard(start, count) != count:
                raise DamageError(f"page {start} is owned twice, or the page file is cut short")

    def find_holes(self, *, may_punch: bool) -> None:
        """To be called once, when all pages in use have been claimed."""
        allocation = self._disk.allocation(PAGE_FILE)
        for hole in allocation.holes(self.total):
            self._hollow.add(*hole)
            for run in self.free.within(*hole):
                self.free.discard(*run)
                self._hollow.discard(*run)
                self.holes.add(*run)
        if may_punch and not allocation.exact:
            # Such a host shows allocated pages that were never written as holes. On a full disk
            # they may be the only space there is, and once they are real holes it can be had again.
            Punching(self._disk, list(self.holes)).run()

    # Handing out and taking back

    def take(self, pages: int) -> list[Run]:
        runs = self.free.take(pages)
        self._fewest_free = min(self._fewest_free, self.free.pages)
        return runs

    def take_run(self, start: int, count: int) -> None:
        """Takes these very pages, which are unused or begin where the file ends."""
        self.settle()
        for run in self.holes.within(start, count):
            self._fill(*run)
        if start + count > self.total:
            self.extend(start + count - self.total)
        self.free.discard(start, count)
        self._fewest_free = min(self._fewest_free, self.free.pages)

    def add(self, start: int, count: int) -> None:
        self.free.add(start, count)
        for run in self._hollow.within(start, count) if self._hollow.pages else ():
            self._hollow.discard(*run)
            self.free.discard(*run)
            self.holes.add(*run)

    def gap_from(self, page: int, most: int) -> Run | None:
        """The first unused pages in a row from `page` on, free or holes, but at most so many."""
        if not (first := self._unused_from(page)):
            return None
        start, count = first
        while count < most and (run := self._unused_from(start + count)):
            if run[0] > start + count:
                break
            count += run[1]
        return start, min(count, most)

    def _unused_from(self, page: int) -> Run | None:
        found = self.free.first_from(page), self.holes.first_from(page)
        return min(filter(None, found), default=None)

    # Calls to the host

    def _ask_host(self, call: Callable[[], None], note: Callable[[], None]) -> None:
        try:
            call()
        except Stalled as stalled:
            self._late = stalled.call, note
            raise
        note()

    def settle(self) -> OSError | None:
        """Waits for the late call, since the next depends on its outcome. Returns its error."""
        if not self._late:
            return None
        call, note = self._late
        if not call.done and present_attempt():
            raise Stalled(call)
        try:
            call.result()
        except OSError as error:
            return error
        else:
            note()
            return None
        finally:
            self._late = None

    # Taking space from the host

    def grow(self, needed: int, spare: int) -> None:
        """Makes `needed` more pages free, and `spare` more than that if the host has room."""
        target = self.free.pages + needed
        refusal = self.settle()
        if self.free.pages >= target:
            return
        try:
            if refusal:  # Asking again would only stall again.
                raise refusal
            self._asked_for_least = False
            self._acquire(target - self.free.pages + spare, target)
        except OSError as error:
            if error.errno not in HOST_IS_FULL or not spare or (refusal and self._asked_for_least):
                raise
            self._asked_for_least = True
            self._acquire(target - self.free.pages, target)

    def _acquire(self, pages: int, enough: int) -> None:
        """The file gets longer only if its holes are not enough."""
        calls = 0
        while pages > 0 and self.holes.pages:
            if calls >= _MOST_RUNS and self.free.pages >= enough:
                return
            start, count = self.holes.best_fit(pages)
            self._fill(start, count)
            pages, calls = pages - count, calls + 1
        if self.free.pages < enough:
            self.extend(pages)

    def _fill(self, start: int, count: int) -> None:
        allocate = partial(self._disk.allocate, PAGE_FILE, start * PAGE, count * PAGE)
        self._ask_host(allocate, partial(self._note_filled, start, count))

    def _note_filled(self, start: int, count: int) -> None:
        self.holes.discard(start, count)
        self.free.add(start, count)

    def extend(self, pages: int) -> None:
        self.settle()
        self._resize(self.total + pages)

    def _resize(self, total: int) -> None:
        resize = partial(self._disk.resize, PAGE_FILE, total * PAGE)
        self._ask_host(resize, partial(self._note_resized, total))

    def _note_resized(self, total: int) -> None:
        if total > self.total:
            self.free.add(self.total, total - self.total)
        else:
            self.holes.discard(total, self.total - total)
            self.free.discard(total, self.total - total)
        self.total = total

    # Giving space back to the host

    def idle_pages(self) -> int:
        """How many pages have been free all the time since the last call."""
        idle, self._fewest_free = self._fewest_free, self.free.pages
        return idle

    def start_punching(self, pages: int) -> Punching:
        """Sets aside some of so many free pages: the last ones, so that the file can be cut."""
        pages, runs = min(pages, _MOST_PUNCHED), list[Run]()
        while pages > 0 and len(runs) < _MOST_RUNS and (last := self.free.last()):
            count = min(last[1], pages)
            runs.append((sum(last) - count, count))
            self.free.discard(*runs[-1])
            pages -= count
        self._fewest_free = min(self._fewest_free, self.free.pages)
        return Punching(self._disk, runs)

    def finish_punching(self, punching: Punching) -> bool:
        """Returns whether the host took anything.

        One that cannot punch holes still gets the pages at the end of the file.
        """
        allocated = self.allocated
        for index, run in enumerate(punching.runs):
            (self.holes if index < punching.done else self.free).add(*run)
        with contextlib.suppress(OSError, Stalled):  # The file stays longer, for now or for good.
            self.shorten(self.total - punching.pages if punching.error else self.total)
        return self.allocated < allocated

    def shorten(self, keep_free_below: int) -> None:
        """Cuts off the holes at the end of the file, and the free pages there from a page on."""
        self.settle()
        end = self.total
        while True:
            if hole := self.holes.overlapping(end - 1, 1):
                end = hole[0][0]
            elif end > keep_free_below and (free := self.free.overlapping(end - 1, 1)):
                end = max(free[0][0], keep_free_below)
            else:
                break
        if end < self.total:
            try:
                self._resize(end)
            except Stalled:
                for run in self.free.within(end, self.total - end):  # Nobody may have them now.
                    self.free.discard(*run)
                    self.holes.add(*run)
                raise


def write_error(error: OSError) -> TxfsError:
    """What the writer is told when the host refuses a write."""
    if error.errno in HOST_IS_FULL:
        return TxfsError(
            errno.ENOSPC,
            "no space left on the disk that holds the store; "
            "delete files or snapshots, or make room on that disk",
        )
    return TxfsError(
        errno.EIO, f"cannot write to the store: {error.strerror}; check the disk that holds it"
    )
