"""The store: the present version, and the steps that make it durable.

Nothing here waits. `start_batch` and `start_force` hand out the blocking work, for `Writer` to run
in threads or for a simulator to run in any order. One of each may be under way at once.

1. `tree` is the result of commits 1 to `tree.number`. After a crash, recovery yields the result of
   a prefix of them that reaches at least to `durable`.
2. A page that the roots or the live part of the safe can reach is never written.
3. Pages that a segment names are synced before the segment is written.
4. The free pages always cover the next force, so a commit that was accepted never meets ENOSPC.
5. After a failed write or sync of a batch or a force, what is on the disk is unknown, and the
   store takes no more writes.
"""

import errno
import logging
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from txfs.errors import DamageError, TxfsError
from txfs.store.btree import Tree
from txfs.store.compare import added_bytes
from txfs.store.disk import Disk
from txfs.store.draft import Draft
from txfs.store.force import Force
from txfs.store.layout import BLOB_COPIES, PAGE, ROOT_SLOTS, Extent, Pointer, blob_pages, encode
from txfs.store.node import Nodes
from txfs.store.pagefile import PageFile, Write, extents_of, lay_out, lay_out_blob
from txfs.store.records import Prepare, Segment
from txfs.store.root import Root, Snapshot
from txfs.store.runs import Run, RunSet
from txfs.store.safe import BATCH_OVERHEAD, Batch, Safe
from txfs.store.sharing import held_alone
from txfs.store.space import CHUNK_PAGES, Space, write_error
from txfs.text import show

log = logging.getLogger(__name__)

DEFAULT_SAFE_SIZE = 16 << 20
MAX_SNAPSHOTS = 4096
_MAX_FORCE_PAGES = 4096
_MAX_LIMBO_PAGES = 16384


@dataclass(frozen=True)
class StoreOptions:
    cache_size: int = 256 << 20
    safe_size: int | None = None
    """None leaves an existing safe as it is."""
    whole_pages: bool = False
    """Scheme I: log whole pages instead of differences."""
    read_only: bool = False


class NewSnapshot(NamedTuple):
    name: bytes
    identity: bytes
    created_ns: int


class _Queued(NamedTuple):
    number: int
    segment: bytes
    names_pages: bool


class BatchWrite(NamedTuple):
    store: "Store"
    batch: Batch
    number: int
    names_pages: bool

    def run(self) -> None:
        """The blocking part, for any thread."""
        if self.names_pages:
            self.store.pages.sync()
        self.store.safe.write(self.batch)


class Store:
    """Made by `recovery.open_store`."""

    def __init__(self, disk: Disk, root: Root, options: StoreOptions) -> None:
        self.disk = disk
        self.root = root
        self.options = options
        # Of the cache, half holds unchanged originals. The rest is for changed originals, the
        # transactions' copies and kept versions.
        self.pages = PageFile(disk, options.cache_size // 8)
        self.nodes = Nodes(self.pages, options.cache_size * 3 // 8)
        self._force_pages = min(options.cache_size // 16 // PAGE, _MAX_FORCE_PAGES)
        self.safe = Safe(disk, root.store_id, root.salt, root.safe_size, root.safe_tail)
        self.space = Space(disk)
        self.tree = Tree(self.nodes, self.nodes.load(root.tree) if root.tree else None, root.number)
        self.next_file = root.next_file
        self.snapshots: list[Snapshot] = []
        self.prepared: dict[bytes, Prepare] = {}
        self.accounted = root.catalog is None
        """Whether the owners of pages are known. Only a salvage goes on without."""
        self.durable = root.number
        self.failure: TxfsError | None = None
        self.syncs = self.forces = self.logged_bytes = 0
        self._debt = self.tree.added_debt()
        self._queue: deque[_Queued] = deque()
        self._queued_bytes = 0
        self._unsettled = False
        """A force is under way, or Ctrl-C has left one or a commit half done."""

    # Space

    def _owed(self) -> int:
        """The pages that the next force and the prepared transactions may need."""
        chunks = self.space.total // CHUNK_PAGES + 2
        catalog = 64 * chunks + 512 * (len(self.snapshots) + 2)
        promised = 0
        for record in self.prepared.values():
            catalog += 512 + 20 * (len(record.runs) + len(record.state.runs))
            promised += record.promised
        # Twice: a force frees the old bitmap and catalog only after it wrote the new ones.
        return self._debt + promised + 2 * (chunks * BLOB_COPIES + blob_pages(catalog))

    def _reserve(self) -> int:
        """Pages that only deletions may use, since under shadow paging they too need some."""
        return min(max(self.space.total // 32, 128), 16384)

    def _to_leave_free(self, draft: Draft, need: int, shrinks: bool) -> int:
        """Renames and new times can add a little each. They must not use up all of the reserve."""
        if draft.resolved:
            return 0
        if not shrinks:
            return self._reserve()
        half = self._reserve() // 2
        tight = self.space.free.pages < need + half
        return half if tight and added_bytes(self.tree, draft.tree) > 0 else 0

    def check_writable(self) -> None:
        if self.failure:
            raise TxfsError(self.failure.errno, str(self.failure))
        if self.options.read_only:
            raise TxfsError(errno.EROFS, "the store is open read-only")

    def _allocate(self, pages: int) -> list[Run]:
        self.check_writable()
        self.space.ensure(pages + self._owed() + self._reserve())
        return self.space.free.take(pages)

    def _write_private(self, writes: list[Write], runs: list[Run]) -> None:
        try:
            self.pages.write(writes)
        except OSError as error:
            self.space.give_back(runs)
            raise write_error(error) from None

    def write_bulk(self, data: bytes | memoryview) -> list[Extent]:
        """Writes whole pages to fresh places. They are private until a draft maps them."""
        runs = self._allocate(len(data) // PAGE)
        writes = lay_out(data, runs)
        self._write_private(writes, runs)
        return extents_of(writes, 0)

    def write_blob(self, data: bytes) -> Pointer:
        """Writes a blob to fresh places. They are private until a segment names them."""
        runs = self._allocate(blob_pages(len(data)))
        pointer, writes = lay_out_blob(data, runs, 0)
        self._write_private(writes, runs)
        return pointer

    def usage(self) -> tuple[int, int]:
        """The bytes in use, and those that writers can still have, in the file or on the host."""
        free = self.space.free.pages + self.space.limbo_pages - self._owed()
        available = (free - self._reserve()) * PAGE + self.disk.free_bytes()
        return (self.space.total - free) * PAGE, max(0, available)

    # Commits

    def new_file(self) -> int:
        """A file number that no version of this store has used."""
        self.next_file += 1
        return self.next_file - 1

    def draft(self) -> Draft:
        """No other draft may be committed, and no force started, until this one is done with."""
        return Draft(self.tree.fork(), self.options.whole_pages)

    def commit(self, draft: Draft, *, shrinks: bool = False, logged: bool = True) -> int:
        """Makes the draft the present version and queues its segment, or raises and does neither.

        `shrinks` lets it use the reserve. If not `logged`, a force must come next.
        """
        self.check_writable()
        number = draft.tree.number
        if number != self.tree.number + 1:
            raise RuntimeError("the draft is out of date")
        debt = draft.tree.added_debt()
        need = debt
        if draft.prepared or draft.resolved:
            need += sum(record.promised for record in draft.prepared)
            need -= sum(self.prepared[name].promised for name in draft.resolved)
        segment = encode(Segment(number, self.next_file, draft.records)) if logged else b""
        records = encode(draft.records) if len(segment) > self.safe.size // 8 else b""
        need += self._owed() + (blob_pages(len(records)) if records else 0)
        self.space.ensure(need + self._to_leave_free(draft, need, shrinks))
        if records:
            runs = self.space.free.take(blob_pages(len(records)))
            spilled, writes = lay_out_blob(records, runs, 0)
            self._write_private(writes, runs)
            self.space.retire(runs)
            segment = encode(Segment(number, self.next_file, [], spilled))
        try:
            self.adopt(draft, debt)
        except Exception as error:
            raise self.fail(error) from error
        except BaseException:
            self._unsettled = True
            raise
        if logged:
            names_pages = bool(records or draft.mapped or draft.prepared)
            self._queue.append(_Queued(number, segment, names_pages))
            self._queued_bytes += len(segment)
            self.logged_bytes += len(records) + len(segment)
        return number

    def adopt(self, draft: Draft, debt: int, *, replaying: bool = False) -> None:
        """Switches to the draft's tree and settles who owns which pages."""
        space, number = self.space, draft.tree.number
        gained = list(map(Extent.run, draft.mapped))
        for name in draft.resolved:
            if name not in self.prepared:
                raise DamageError(f"the prepared transaction {show(name)} is missing")
            record = self.prepared.pop(name)
            unused = RunSet([*record.runs, *record.state.runs])
            gained = [run for run in gained if not unused.discard(*run)]
            space.disown(unused)
        for record in draft.prepared:
            if record.name in self.prepared:
                raise DamageError(f"the transaction {show(record.name)} is prepared twice")
            self.prepared[record.name] = record
            gained += [*record.runs, *record.state.runs]
        if replaying:
            space.claim(gained)
        for run in gained:
            space.bitmap.mark(*run, owned=True)
        frozen = self.snapshots[-1].number if self.snapshots else -1
        for extent in draft.dropped:
            if extent.born > frozen:
                space.disown([(extent.start, extent.pages)], extent.born, number)
        for place in draft.tree.retired:
            self.nodes.forget(place)
            if place.born > frozen:
                space.disown(place.runs, place.born, number)
        self.tree = Tree(self.nodes, draft.tree.root, number)
        self._debt += debt

    def fail(self, error: Exception) -> TxfsError:
        if not self.failure:
            cause = error.strerror if isinstance(error, OSError) else repr(error)
            self.failure = TxfsError(
                errno.EIO,
                f"the store takes no more writes after an error ({cause}); mount it again",
            )
            log.error("%s", self.failure)
        return self.failure

    # Batches and forces

    @property
    def queued(self) -> int:
        return len(self._queue)

    @property
    def wants_batch(self) -> bool:
        """Enough is queued to write it without being asked."""
        return self._queued_bytes > self.safe.size // 8

    @property
    def wants_force(self) -> bool:
        return (
            self.safe.room - self._queued_bytes < self.safe.size // 2
            or self._debt > self._force_pages
            or self.space.limbo_pages > _MAX_LIMBO_PAGES
        )

    @property
    def crowded(self) -> bool:
        """Commits should pause until the disk has caught up."""
        return (
            self._queued_bytes > self.safe.size // 2
            or self._debt > 2 * self._force_pages
            or self.space.limbo_pages > 4 * _MAX_LIMBO_PAGES
        )

    def start_batch(self) -> BatchWrite | None:
        """As many queued segments as fit in the safe. None if none do, until a force makes room."""
        room, taken = self.safe.room - BATCH_OVERHEAD, []
        while self._queue and len(self._queue[0].segment) <= room and not self.failure:
            taken.append(self._dequeue())
            room -= len(taken[-1].segment)
        if not taken:
            return None
        batch = self.safe.seal([queued.segment for queued in taken])
        names_pages = any(queued.names_pages for queued in taken)
        return BatchWrite(self, batch, taken[-1].number, names_pages)

    def _dequeue(self) -> _Queued:
        self._queued_bytes -= len(self._queue[0].segment)
        return self._queue.popleft()

    def finish_batch(self, write: BatchWrite) -> None:
        self.durable = max(self.durable, write.number)
        self.syncs += 1

    def start_force(self, snapshot: NewSnapshot | None = None) -> Force:
        """Freezes the present version, as a snapshot if one is given."""
        self.check_writable()
        if self._unsettled:
            raise TxfsError(errno.EINTR, "an earlier write was interrupted")
        self._unsettled = True
        force = Force(self.pages, self.space, self._debt + 2 * blob_pages(PAGE))
        tree = force.place_tree(self.tree)
        self.tree = Tree(self.nodes, self.tree.root, self.tree.number)
        self._debt = 0
        if snapshot:
            self.snapshots.append(Snapshot(*snapshot, self.tree.number, tree))
        if self.root.catalog:
            self.space.retire(self.root.catalog.runs)
        force.seal(
            msgspec.structs.replace(
                self.root,
                generation=self.root.generation + ROOT_SLOTS,
                number=self.tree.number,
                next_file=self.next_file,
                safe_size=self.safe.size,
                safe_tail=self.safe.head,
                tree=tree,
                catalog=force.place_catalog(self.snapshots, list(self.prepared.values())),
            )
        )
        return force

    def finish_force(self, force: Force) -> None:
        self.root = force.root
        self.pages.unstage()
        self.space.release(force.released)
        self.safe.tail = self.root.safe_tail
        while self._queue and self._queue[0].number <= self.root.number:
            self._dequeue()
        self.durable = max(self.durable, self.root.number)
        self.forces += 1
        self._unsettled = False

    def force(self, snapshot: NewSnapshot | None = None) -> None:
        """A whole force, on this thread."""
        self.check_writable()
        try:
            force = self.start_force(snapshot)
            force.run()
        except OSError as error:
            raise self.fail(error) from None
        self.finish_force(force)

    def close(self) -> None:
        """Leaves an empty safe behind, unless the store has failed."""
        try:
            writable = not (self.failure or self._unsettled or self.options.read_only)
            if writable and (self._queue or self.safe.head > self.safe.tail):
                self.force()
        finally:
            self.disk.close()

    # Snapshots

    def snapshot(self, name: bytes) -> Snapshot:
        for snapshot in self.snapshots:
            if snapshot.name == name:
                return snapshot
        raise TxfsError(errno.ENOENT, f"there is no snapshot {show(name)}")

    def snapshot_tree(self, snapshot: Snapshot) -> Tree:
        return Tree(self.nodes, self.nodes.load(snapshot.tree), snapshot.number)

    def check_new_snapshot(self, name: bytes) -> None:
        if any(snapshot.name == name for snapshot in self.snapshots):
            raise TxfsError(errno.EEXIST, f"the snapshot {show(name)} exists already")
        if len(self.snapshots) >= MAX_SNAPSHOTS:
            raise TxfsError(errno.EMLINK, f"a store holds at most {MAX_SNAPSHOTS} snapshots")
        self._allocate(0)

    def _held_alone(self, snapshot: Snapshot) -> list[tuple[Run, int]]:
        index = self.snapshots.index(snapshot)
        later = self.snapshots[index + 1 : index + 2]
        return held_alone(
            self.snapshot_tree(snapshot),
            self.snapshots[index - 1].number if index else -1,
            self.snapshot_tree(later[0]) if later else self.tree,
        )

    def snapshot_bytes(self, snapshot: Snapshot) -> int:
        """What deleting this snapshot would free."""
        return PAGE * sum(count for (_, count), _ in self._held_alone(snapshot))

    def delete_snapshot(self, snapshot: Snapshot) -> None:
        """Durable with the next force."""
        self.check_writable()
        alone = self._held_alone(snapshot)
        self.snapshots.remove(snapshot)
        for run, born in alone:
            self.space.disown([run], born, self.tree.number + 1)
