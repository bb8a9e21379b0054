"""The lock manager: dynamic versioning (Gukal et al.), or strict two-phase locking.

`acquire` never waits. It grants the lock, raises `Blocked`, or raises `Cycle`. A caller that is
blocked enqueues the request, sleeps until it is woken, and asks again. All locks go through this
class, and time never enters it.

Under dynamic versioning a conflict with a reader or a committed writer only adds an edge to the
dependence graph. Beyond the paper:

- A read that meets an uncommitted writer is first blocked optionally. The kernel reads a file's
  length before it writes, and ordering that read first would doom nearly every second writer.
- A write fails if a reader of those atoms is already the writer's successor.
- A prepared writer takes no new predecessors. Otherwise it could pin versions for ever.
"""

import itertools
from collections.abc import Callable

from txfs.txn.atoms import (
    ANY,
    CHANGING,
    COMMUTING,
    CONFLICTS_WITH,
    DATA,
    EVERYTHING,
    EXCLUDING,
    LENGTH,
    NAMES,
    READ,
    WRITE,
    Span,
)
from txfs.txn.graph import Graph, Vertex
from txfs.txn.locker import Blocked, Claim, Cycle, Locker, Request
from txfs.txn.locktable import FileLocks

ESCALATE_AFTER = 4096


class LockManager:
    def __init__(
        self,
        *,
        versions: bool = True,
        patient_reads: bool = True,
        dropped: Callable[[Locker], None] = lambda _: None,
    ) -> None:
        self.versions = versions
        self._patient_reads = patient_reads
        self._dropped = dropped
        self._graph = Graph()
        self._clock = itertools.count(1)
        self._last_plain: Locker | None = None
        self._uncommitted: dict[Locker, None] = {}
        self._keepers: dict[Locker, None] = {}
        self.escalate_after = ESCALATE_AFTER
        self.escalations = 0
        self.crowd = 8
        """Asking one holder for its locks costs about as much as finding this many in the tree."""
        self.files: dict[int, FileLocks[Locker]] = {}
        self.queue: list[Request] = []
        """The waiting requests, oldest first."""

    def begin(self, locker: Locker) -> Locker:
        locker.began = next(self._clock)
        locker.age = locker.age or locker.began
        self._graph.begin(locker)
        self._uncommitted[locker] = None
        return locker

    def acquire(
        self, locker: Locker, file: int, low: int, high: int, mode: int, entry: bytes | None = None
    ) -> None:
        holding = locker.holdings.get(file)
        if holding and holding.covers(low, high, mode):
            return
        locks = self.files.get(file)
        if self.queue or (locks and len(locks.holdings) > bool(holding)):
            self._admit(Request(locker, file, low, high, mode, entry))
        if locker.claims is not None:
            locker.claims.append((file, low, high, mode))
        else:
            self.grant(locker, file, low, high, mode)

    def grant(self, locker: Locker, file: int, low: int, high: int, mode: int) -> None:
        """Records a lock that is known to be safe."""
        locks = self.files.get(file)
        if locks is None:
            locks = self.files[file] = FileLocks()
        holding = locker.holdings[file] = locks.grant(locker, low, high, mode)
        if holding.count > self.escalate_after and mode in (READ, WRITE) and high <= NAMES[1]:
            self._escalate(locker, file, DATA if high <= DATA[1] else NAMES, mode)

    def _escalate(self, locker: Locker, file: int, region: Span, mode: int) -> None:
        """Never at the price of a conflict: with a rival in the region, it is tried again later."""
        locks = self.files[file]
        locker.holdings[file].count = 0
        if locker.active and not any(
            holder is not locker and any(holding.locks(*region, CONFLICTS_WITH[mode]))
            for holder, holding in locks.holdings.items()
        ):
            locker.holdings[file] = locks.escalate(locker, region, mode)
            self.escalations += 1

    def _admit(self, request: Request) -> None:
        """Orders the requester against everyone it conflicts with, or raises."""
        holders = self._holders(request)
        holders.pop(request.locker, None)
        if request.mode == READ and self.versions:
            self._admit_reader(request, holders)
        else:
            self._admit_writer(request, holders)

    def _holders(self, request: Request) -> dict[Locker, int]:
        locks = self.files.get(request.file)
        if not locks:
            return {}
        wanted = request.low, request.high, CONFLICTS_WITH[request.mode]
        # Behind a long transaction, thousands of commits keep their locks on a busy file. Those
        # that ended before the requester began precede it anyway, and need not be visited.
        few = len(locks.holdings) // self.crowd - len(self._uncommitted)
        if few > 0:
            recent = list(itertools.islice(request.locker.contemporaries(self._keepers), few))
            if len(recent) < few:
                return locks.holders_among([*self._uncommitted, *recent], *wanted)
        return locks.holders(*wanted)

    def _admit_reader(self, request: Request, holders: dict[Locker, int]) -> None:
        locker = request.locker
        uncommitted = [holder for holder in holders if not holder.committed]
        for holder in uncommitted:
            if not locker.precedes(holder) and (holder.precedes(locker) or not holder.active):
                self._graph.order(holder, locker)
                request.blockers.append(holder)
        if not request.blockers:
            request.optional = True
            request.blockers = [one for one in uncommitted if self._worth_a_wait(locker, one)]
        if request.blockers:
            raise Blocked(request)
        for holder in uncommitted:
            self._graph.order(locker, holder)
        for holder, held in holders.items():
            if not (holder.committed and held & CHANGING):
                continue
            if not locker.precedes(holder):
                self._follow(holder, locker)
                continue
            mine = locker.holdings.get(request.file)
            if holder.holdings[request.file].overtaken and not (
                mine and mine.covers(*LENGTH, READ)
            ):
                raise Cycle(request, holder)
            self._graph.order(locker, holder)

    def _worth_a_wait(self, reader: Locker, writer: Locker) -> bool:
        if not self._patient_reads or reader.claims is not None or reader.precedes(writer):
            return False
        return writer.began not in reader.waited_for and not any(
            waiting.locker is writer and reader in waiting.blockers for waiting in self.queue
        )

    def _admit_writer(self, request: Request, holders: dict[Locker, int]) -> None:
        """Also admits readers under two-phase locking."""
        locker = request.locker
        for holder in holders:
            if locker.precedes(holder):
                if locker.claims is None:
                    raise Cycle(request, holder)
                # A plain operation has read before some writers. It can start again after them.
                request.blockers = [one for one in locker.successors if isinstance(one, Locker)]
                request.blockers.sort(key=lambda one: one.began)
                raise Blocked(request)
        for holder, held in holders.items():
            if not holder.committed and (held & EXCLUDING or not self.versions):
                self._graph.order(holder, locker)
                request.blockers.append(holder)
        if locker.claims is None:
            self._take_turn(request)
        if request.blockers:
            raise Blocked(request)
        for holder in holders:
            self._follow(holder, locker)

    def _take_turn(self, request: Request) -> None:
        """Queues behind an earlier request that conflicts, so that a waiter is never starved."""
        locker = request.locker
        earlier = itertools.takewhile(
            lambda other: other.locker is not locker or not other.overlaps(request), self.queue
        )
        for other in reversed(list(earlier)):
            rival = other.overlaps(request) and other.mode & CONFLICTS_WITH[request.mode]
            if not rival or other.optional or other.locker is locker:
                continue
            # A waiting plain operation has no place in the graph. Its blockers stand in for it.
            firsts = other.blockers if other.locker.claims is not None else [other.locker]
            if not any(first is locker or locker.precedes(first) for first in firsts):
                for first in firsts:
                    self._graph.order(first, locker)
                request.blockers.append(other.locker)
                return

    def _follow(self, holder: Locker, locker: Locker) -> None:
        if holder.active or holder.settled > locker.began:
            self._graph.order(holder, locker)

    # Waiting

    def wait_behind(self, locker: Locker, holder: Locker) -> bool:
        """For a wait that is not for atoms: orders `locker` after `holder`. False for a cycle."""
        if locker.precedes(holder):
            return False
        self._graph.order(holder, locker)
        return True

    def enqueue(self, request: Request, replacing: Request | None = None) -> None:
        """`replacing` is the operation's last request. One for the same atoms keeps its turn."""
        if replacing and replacing.overlaps(request):
            self.queue[self.queue.index(replacing)] = request
            if replacing.locker is not request.locker:
                self._wake_behind(replacing.locker)
        else:
            if replacing:
                self.dequeue(replacing)
            self.queue.append(request)
        for other in self.queue:
            if other.optional and any(other.locker.precedes(one) for one in other.blockers):
                other.wake()

    def dequeue(self, request: Request) -> None:
        self.queue.remove(request)
        self._wake_behind(request.locker)

    def _wake_behind(self, locker: Locker) -> None:
        for request in self.queue:
            if locker in request.blockers:
                request.wake()

    # Ending

    def prepare(self, locker: Locker) -> None:
        """The locker keeps its locks and asks for no more."""
        self._settle(locker)
        self._wake_behind(locker)

    def commit(self, locker: Locker) -> Locker | None:
        """Turns write locks into commit locks. Returns who keeps them, if they must be kept."""
        last_plain, self._last_plain = self._last_plain, None
        self._order_commuters(locker)
        if not (self.versions and locker.ahead):
            self.abort(locker)
            return None
        keeper = locker
        if locker.claims is not None:
            # A run of plain operations behind a long transaction is kept as one.
            if last_plain and self._graph.can_absorb(last_plain, locker):
                keeper = last_plain
                self._graph.absorb(keeper, locker)
            self._last_plain = keeper
        if keeper.active:
            self._settle(keeper)
        del self._uncommitted[locker]
        keeper.committed = keeper.committed or next(self._clock)
        self._keepers[keeper] = None
        for file, low, high, mode in locker.claims or ():
            holding = keeper.holdings.get(file)
            if not (holding and holding.covers(low, high, mode)):
                self.grant(keeper, file, low, high, mode)
        for file in [claim[0] for claim in locker.claims] if locker.claims else locker.holdings:
            if keeper.holdings[file].modes & CHANGING:
                self.files[file].versions[keeper] = None
        self._wake_behind(locker)
        return keeper

    def _order_commuters(self, locker: Locker) -> None:
        """Commuting changes land in the order of their commits. Readers need to know that order."""
        for file, holding in locker.holdings.items():
            if holding.modes & COMMUTING:
                for earlier in locker.contemporaries(self.files[file].versions):
                    if locker.active and not locker.precedes(earlier):
                        self._follow(earlier, locker)
                    else:
                        earlier.holdings[file].overtaken = True

    def abort(self, locker: Locker) -> None:
        """Releases everything. A commit that nobody precedes leaves in the same way."""
        if locker.active and (locker.predecessors or locker.successors):
            self._drop(self._graph.remove(locker))
        locker.active = False
        self._uncommitted.pop(locker, None)
        self._release(locker)
        self._wake_behind(locker)

    def _settle(self, locker: Locker) -> None:
        locker.settled = next(self._clock)
        self._drop(self._graph.settle(locker))

    def _drop(self, vertices: list[Vertex]) -> None:
        for vertex in vertices:
            if isinstance(vertex, Locker) and vertex.committed:
                del self._keepers[vertex]
                self._release(vertex)
                self._dropped(vertex)

    def _release(self, locker: Locker) -> None:
        for file in locker.holdings:
            locks = self.files[file]
            if len(locks.holdings) == 1:
                del self.files[file]
            else:
                locks.release(locker)
        locker.holdings = {}

    def held(self, locker: Locker, modes: int = ANY) -> list[Claim]:
        return [
            (file, *lock)
            for file, holding in locker.holdings.items()
            if holding.modes & modes
            for lock in holding.locks(*EVERYTHING, modes)
        ]
