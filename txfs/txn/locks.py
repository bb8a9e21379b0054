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
- Neighbouring commits that the same transactions precede are merged into one keeper. Nobody can
  read the versions between them.
"""

import itertools
from collections.abc import Callable, Iterator

from mypy_extensions import mypyc_attr

from txfs.txn.atoms import (
    ANY,
    CHANGING,
    COMMUTING,
    CONFLICTS_WITH,
    DATA,
    EVERYTHING,
    EXCLUDING,
    IMPLIED_BY,
    LENGTH,
    NAMES,
    READ,
    WRITE,
    Span,
)
from txfs.txn.chores import SmallSteps, do_all
from txfs.txn.graph import Graph, Vertex
from txfs.txn.locker import Blocked, Claim, Cycle, Locker, Notes, Request
from txfs.txn.locktable import Author, FileLocks, Holding

ESCALATE_AFTER = 4096


@mypyc_attr(allow_interpreted_subclasses=True)
class LockManager:
    def __init__(
        self,
        *,
        versions: bool = True,
        patient_reads: bool = True,
        dropped: Callable[[Locker], None] = lambda _: None,
        merging: Callable[[Locker, Locker], None] | None = None,
        defer: Callable[[SmallSteps], None] = do_all,
    ) -> None:
        """`dropped` hears of each keeper that goes, and `merging` of two that become one.

        Without `merging`, all keepers stay apart. `defer` may put off the rest of a long release.
        """
        self.versions = versions
        self._patient_reads = patient_reads
        self._dropped = dropped
        self._merging = merging
        self._defer = defer
        self._graph = Graph()
        self._clock = itertools.count(1)
        self._commits = 0
        self._uncommitted: dict[Locker, None] = {}
        self._keepers: dict[Locker, None] = {}
        self._being_merged: set[Locker] = set()
        self._merges_waiting = False
        self.escalate_after = ESCALATE_AFTER
        self.escalations = 0
        self.crowd = 8
        """Asking one holder for its locks costs about as much as finding this many in the tree."""
        self.files: dict[int, FileLocks[Locker]] = {}
        self.notes = Notes()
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
        if file not in self.files:
            if not self.queue and self.notes.take(locker, file, low, high, mode):
                return
            self._enter_notes(file)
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
        self._enter_notes(file)
        locks = self.files.get(file)
        if locks is None:
            locks = self.files[file] = FileLocks()
        had = locker.holdings.get(file)
        memory = had.memory if had else 0
        holding = locks.grant(locker, low, high, mode)
        if holding.count > self.escalate_after and mode in (READ, WRITE) and high <= NAMES[1]:
            holding = self._escalate(locker, locks, DATA if high <= DATA[1] else NAMES, mode)
        locker.holdings[file] = holding
        locker.memory += holding.memory - memory
        locker.modes |= mode

    def _enter_notes(self, file: int) -> None:
        if noted := self.notes.remove(file):
            locker, locks = noted
            for low, high, mode in locks:
                if not self.holds(locker, file, low, high, mode):
                    self.grant(locker, file, low, high, mode)

    def holds(self, locker: Locker, file: int, low: int, high: int, mode: int) -> bool:
        if file not in self.files:
            answer = locker.has_noted(file, low, high, mode)
            if answer is not None:
                return answer
        self._enter_notes(file)
        holding = locker.holdings.get(file)
        return holding is not None and holding.covers(low, high, mode)

    def holdings_of(self, locker: Locker) -> dict[int, Holding]:
        for file in list(locker.noted):
            self._enter_notes(file)
        return locker.holdings

    def enter_notes(self, locker: Locker) -> SmallSteps:
        """The long part of `holdings_of`."""
        for file in list(locker.noted):
            before = locker.notes
            self._enter_notes(file)
            yield from itertools.repeat(None, before - locker.notes)

    def may_keep(self, locker: Locker) -> bool:
        """Whether its locks may outlast its commit, which then has to enter its notes."""
        return self.versions and bool(locker.ahead or locker.modes & COMMUTING)

    def _escalate(
        self, locker: Locker, locks: FileLocks[Locker], region: Span, mode: int
    ) -> Holding:
        """Never at the price of a conflict: with a rival in the region, it is tried again later."""
        locks.holdings[locker].restart_count()
        if not locker.active or any(
            holder is not locker and any(holding.locks(*region, CONFLICTS_WITH[mode]))
            for holder, holding in locks.holdings.items()
        ):
            return locks.holdings[locker]
        self.escalations += 1
        return locks.escalate(locker, region, mode)

    def record_claims(self, locker: Locker) -> None:
        """A plain operation is about to take a break, in which others must see its locks."""
        claims, locker.claims = locker.claims or [], None
        for claim in claims:
            self.grant(locker, *claim)

    def _admit(self, request: Request) -> None:
        """Orders the requester against everyone it conflicts with, or raises."""
        # A long release goes in steps, and meanwhile its locks count for nothing.
        holders = {
            holder: held
            for holder, held in self._holders(request).items()
            if holder is not request.locker and request.file in holder.holdings
        }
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
                if holder.leaving:  # The cycle will go with it, and it waits for nobody.
                    request.blockers = [holder]
                    raise Blocked(request)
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

    def wake(self, locker: Locker) -> None:
        """Lets a transaction's waiting operations see that its state has changed."""
        for request in self.queue:
            if request.locker is locker:
                request.wake()

    def _wake_behind(self, locker: Locker) -> None:
        for request in self.queue:
            if locker in request.blockers:
                request.wake()

    # Ending

    def prepare(self, locker: Locker) -> None:
        """The locker keeps its locks and asks for no more."""
        self._settle(locker)
        self._wake_behind(locker)
        self._merge_all()

    def leave(self, locker: Locker) -> None:
        """Like `prepare`, for a locker that is sure to be aborted soon."""
        locker.leaving = True
        self.prepare(locker)

    def commit(
        self, locker: Locker, changed: bool = True, keep: Callable[[], None] = lambda: None
    ) -> bool:
        """Turns write locks into commit locks. Returns whether they are kept.

        They are if an open transaction comes before this one. `keep` then saves what it may read.
        """
        self._commits += changed
        self._order_commuters(locker)
        if not (self.versions and locker.ahead):
            self.abort(locker)
            return False
        self.holdings_of(locker)
        keep()
        had_successors = bool(locker.successors)
        if locker.active:
            self._settle(locker)
        del self._uncommitted[locker]
        previous = next(reversed(self._keepers), None)
        locker.committed, locker.commits = (
            next(self._clock),
            (self._commits - changed, self._commits),
        )
        self._keepers[locker] = None
        for file, holding in locker.holdings.items():
            if holding.modes & CHANGING:
                self.files[file].add_version(locker)
        self._wake_behind(locker)
        keeper = (previous and self._merge(previous, locker)) or locker
        for file, low, high, mode in locker.claims or ():
            self._keep_lock(keeper, Author(None, 0), (file, low, high, mode))
        if had_successors:
            self._merge_all()
        return True

    def _order_commuters(self, locker: Locker) -> None:
        """Commuting changes land in the order of their commits. Readers need to know that order."""
        if not locker.modes & COMMUTING:
            return
        for file, holding in locker.holdings.items():
            if holding.modes & COMMUTING:
                for earlier in locker.contemporaries(self.files[file].versions):
                    if locker.active and not locker.precedes(earlier):
                        self._follow(earlier, locker)
                    else:
                        self.files[file].holdings[earlier].overtake()

    def abort(self, locker: Locker) -> None:
        """Releases everything. A commit that nobody precedes leaves in the same way."""
        had_successors = bool(locker.successors)
        if locker.active and (locker.predecessors or had_successors):
            self._drop(self._graph.remove(locker))
        elif locker.settled:
            self._graph.vacate(locker)
        locker.active = False
        self._uncommitted.pop(locker, None)
        self._release(locker)
        self._wake_behind(locker)
        if had_successors:
            self._merge_all()

    def _settle(self, locker: Locker) -> None:
        locker.settled = next(self._clock)
        self._drop(self._graph.settle(locker))

    def _drop(self, vertices: list[Vertex]) -> None:
        for vertex in vertices:
            if isinstance(vertex, Locker) and vertex.committed:
                self._drop_keeper(vertex)

    def _drop_keeper(self, keeper: Locker) -> None:
        del self._keepers[keeper]
        self._release(keeper)
        self._dropped(keeper)

    def _release(self, locker: Locker) -> None:
        if locker.noted:
            self.notes.drop(locker)
        if holdings := locker.holdings:
            locker.holdings, locker.memory = {}, 0
            self._defer(self._release_in_steps(locker, holdings))

    def _release_in_steps(self, locker: Locker, holdings: dict[int, Holding]) -> SmallSteps:
        while holdings:
            file, _ = holdings.popitem()
            locks = self.files[file]
            if len(locks.holdings) > 1:
                yield from locks.release_in_steps(locker)
            if not locks.holdings or (len(locks.holdings) == 1 and locker in locks.holdings):
                del self.files[file]
            yield None

    def each_held(self, locker: Locker, modes: int = ANY) -> Iterator[Claim]:
        """Notes come as they were taken, and may overlap. Entering them all would take long."""
        for file in list(locker.files(modes)):
            if holding := locker.holdings.get(file):
                for lock in holding.locks(*EVERYTHING, modes):
                    yield file, *lock
            else:
                for low, high, mode in list(locker.noted.get(file, ())):
                    if mode & modes:
                        yield file, low, high, mode

    def held(self, locker: Locker, modes: int = ANY) -> list[Claim]:
        self.holdings_of(locker)
        return list(self.each_held(locker, modes))

    # Keepers

    def first_of_latest_successors(self, locker: Locker) -> Locker | None:
        """The earliest keeper from which on the locker precedes every commit that was made."""
        first, commits = None, self._commits
        for keeper in reversed(self._keepers):
            if keeper.commits[1] < commits or not locker.precedes(keeper):
                break
            first, commits = keeper, keeper.commits[0]
        return first

    def _merge_all(self) -> None:
        previous = None
        for keeper in list(self._keepers) if self._merging else ():
            if keeper in self._keepers:
                previous = (previous and self._merge(previous, keeper)) or keeper

    def _merge(self, earlier: Locker, later: Locker) -> Locker | None:
        """Makes one keeper of two, if nobody can tell them apart. Returns the one that stays."""
        if not self._merging or earlier.commits[1] != later.commits[0]:
            return None
        if earlier.ahead != later.ahead:
            return None
        if not self._being_merged.isdisjoint((earlier, later)):
            self._merges_waiting = True
            return None
        self._graph.tie(earlier, later)
        self._merging(earlier, later)
        earlier.commits = later.commits = earlier.commits[0], later.commits[1]
        earlier.settled = later.settled = max(earlier.settled, later.settled)
        earlier.committed = later.committed
        stays, goes = (earlier, later) if earlier.memory >= later.memory else (later, earlier)
        self._being_merged.update((stays, goes))
        self._defer(self._move_locks(goes, stays))
        return stays

    def _move_locks(self, goes: Locker, stays: Locker) -> SmallSteps:
        """Between the steps both are keepers like any other. They can only be dropped together."""
        for file in list(goes.holdings):
            if not (holding := goes.holdings.get(file)):
                break
            for lock in list(holding.locks(*EVERYTHING, ANY)):
                if goes.holdings:
                    self._keep_lock(stays, goes.author_in(file), (file, *lock))
                    yield None
            if goes.holdings:
                if holding.overtaken:
                    stays.holdings[file].overtake()
                del goes.holdings[file]
                yield from self._release_in_steps(goes, {file: holding})
        self._being_merged.difference_update((goes, stays))
        if goes in self._keepers:
            self._graph.dissolve(goes, stays)
            self._drop_keeper(goes)
        if self._merges_waiting and not self._being_merged:
            self._merges_waiting = False
            self._merge_all()

    def _keep_lock(self, keeper: Locker, author: Author, claim: Claim) -> None:
        file, low, high, modes = claim
        holding = keeper.holdings.get(file)
        known = keeper.author_in(file) if holding else author
        if known != author:
            # Whoever changed the file is likelier to be the cause of a conflict.
            changed_first = holding and holding.modes & CHANGING
            author = author if modes & CHANGING and not changed_first else known
            author = author._replace(among_others=True)
        for mode in IMPLIED_BY:
            if mode & modes and not (holding and holding.covers(low, high, mode)):
                self.grant(keeper, file, low, high, mode)
        keeper.holdings[file].credit(author)
        if modes & CHANGING and keeper not in (locks := self.files[file]).versions:
            locks.add_version(keeper)
            if keeper is not next(reversed(self._keepers)):
                locks.sort_versions(lambda one: one.committed)
