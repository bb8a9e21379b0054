"""Random work for a life, through the real volume, manager and writer on a simulated clock."""

import contextlib
import errno
import io
import random
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import trio
import trio.testing

from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.edits import TOPS, Edit, random_edits
from tools.crashsim.life import Life
from tools.crashsim.model import (
    Changes,
    Expected,
    Files,
    Fork,
    State,
    Violation,
    files_in,
    files_seen_by,
    merged_from,
    top_of,
)
from txfs.backup import dumping, loading
from txfs.changes import merging
from txfs.changes.threeway import Preference
from txfs.errors import TxfsError
from txfs.fs.access import SYSTEM
from txfs.fs.volume import Volume
from txfs.store.compaction.compactor import compact
from txfs.store.layout import PAGE
from txfs.store.store import Store
from txfs.txn.transaction import Options, Transaction
from txfs.txn.transaction import State as Stage

_PATIENCE = 600  # simulated seconds


class Dump(NamedTuple):
    stream: bytes
    name: bytes
    files: Files


def work(life: Life, steps: int, branches: bool = True) -> None:
    """Opens the store, works on it and closes it, unless an error ends that early."""
    try:
        with contextlib.closing(life.open()) as store:
            lap = store.safe.head // store.safe.size
            _simulate(life, store, lambda workload: workload.run(steps, branches))
            life.covered["laps"] += store.safe.head // store.safe.size - lap
            life.covered["pages given back"] += life.disk.punched_pages
            life.covered["forces"] += store.forces
            life.covered["batches"] += store.syncs
            life.covered["lives that end with branch nodes"] += bool(store.tree.root.level)
        if not store.failure:
            life.acknowledge()
    except TxfsError as error:
        life.errors.append(error)


def commit_prepared(life: Life, store: Store) -> None:
    async def script(workload: Workload) -> None:
        for _ in life.state.prepared:
            await workload.resolve(commit=True)

    _simulate(life, store, script)


def load(life: Life, dump: Dump) -> None:
    try:
        with contextlib.closing(life.open()) as store:
            if dump.name not in life.state.snapshots:
                life.begin(
                    State(dump.files, {}, life.state.snapshots | {dump.name: dump.files}, {})
                )
                loading.load(store, *loading.open_dump(io.BytesIO(dump.stream)))
                life.acknowledge()
                life.covered["loads"] += 1
    except TxfsError as error:
        life.errors.append(error)


def make_dumps(rng: random.Random) -> list[Dump]:
    """A full dump and an incremental one, from a store of their own."""
    life = Life(SimulatedDisk(), Expected(), rng)
    with contextlib.closing(life.open()) as store:
        _simulate(life, store, Workload.two_snapshots)
        return [
            Dump(b"".join(dumping.dump(store, one, base)), one.name, life.state.snapshots[one.name])
            for one, base in zip(store.snapshots, [None, *store.snapshots], strict=False)
        ]


def _simulate(life: Life, store: Store, script: Callable[["Workload"], Awaitable[None]]) -> None:
    async def run_blocking(blocking: Callable[[], None]) -> None:
        """Lets commits, and the other of batch and force, come between any two calls."""
        done, ended = 0, False
        while not ended:
            await trio.sleep(life.rng.choice((0, 0.001, 0.02)))
            ended = life.disk.step(blocking, done)
            done += 1
        await trio.sleep(life.rng.choice((0, 0.01)))

    async def main() -> None:
        with trio.move_on_after(_PATIENCE) as patience:
            volume = Volume(store, run_blocking=run_blocking)
            async with volume.running(), trio.open_nursery() as nursery:
                await script(Workload(life, volume, nursery))
        if patience.cancelled_caught:
            raise Violation("the store hangs")

    # The switches by which trio lets a test replay its scheduling.
    scheduler = {"_ALLOW_DETERMINISTIC_SCHEDULING": True, "_r": random.Random(life.rng.random())}
    with mock.patch.dict(vars(sys.modules["trio._core._run"]), scheduler):
        trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


class Workload:
    """Installs commits one by one, so that their order is known, and seldom waits for them."""

    def __init__(self, life: Life, volume: Volume, nursery: trio.Nursery) -> None:
        self._life = life
        self._rng = life.rng
        self._volume = volume
        self._manager = volume.manager
        self._store = volume.store
        self._nursery = nursery
        self._compacting = False

    async def run(self, steps: int, branches: bool = True) -> None:
        actions = {
            self.commit: 10,
            self.plain: 4,
            self.fsync: 1,
            self.abort: 1,
            self.prepare: 1,
            self.resolve: 1,
            self.snapshot: 2,
            self.compact: 1,
            self.read_later: 1,
        }
        if branches:
            actions |= {self.branch: 3, self.keep: 1, self.merge: 3}
        for action in self._rng.choices(list(actions), list(actions.values()), k=steps):
            try:
                await action()
            except TxfsError as error:
                self._life.errors.append(error)
            await trio.sleep(self._rng.choice((0, 0, 0, 0.002, 0.03, 0.5)))

    async def two_snapshots(self) -> None:
        for name in (b"full", b"incremental"):
            for _ in range(6):
                await self.commit()
            while self._life.unsettled:
                await trio.sleep(0.1)
            await self.snapshot(name)

    def _some_tree(self) -> tuple[bytes | None, Volume]:
        """The mount, or as often a branch."""
        names = sorted(self._life.state.branches.keys() - {self._life.unsettled_branch})
        if not names or self._rng.random() < 0.5:
            return None, self._volume
        self._life.covered["actions in branches"] += 1
        return (name := self._rng.choice(names)), self._volume.branches[name]

    def _edits(
        self, count: int, most_tops: int = len(TOPS), branch: bytes | None = None
    ) -> list[Edit]:
        state = self._life.state
        locked = {top_of(path) for changes in state.prepared.values() for path in changes}
        tops = self._rng.sample([top for top in TOPS if top not in locked], k=4)
        edits = random_edits(self._rng, state.files_of(branch), tops[:most_tops], count)
        self._life.covered.update(f"edits: {edit.kind}" for edit in edits)
        return edits

    async def _begin(
        self, options: Options, most_tops: int = 4, branch: bytes | None = None
    ) -> tuple[Transaction, Changes]:
        """Like a careless script, it goes on after an error."""
        manager = self._volume.branches[branch].manager if branch else self._manager
        tx = manager.begin(options=options)
        changes: Changes = {}
        for edit in self._edits(self._rng.randint(1, 8), most_tops, branch):
            changes |= edit.changes
            try:
                await manager.perform(tx, edit.operation)
            except TxfsError as error:
                self._life.errors.append(error)
        return tx, changes

    async def _end(
        self,
        tx: Transaction,
        ending: Callable[[Transaction], Awaitable[None]],
        state: State,
        durable: bool = True,
    ) -> None:
        """Returns once the ending has its place in the order, which is before it is answered."""
        life, failures = self._life, []
        place, was = life.begin(state), tx.state
        # One that changes nothing waits only for the earlier commits to its own tree.
        durable = durable and (tx.has_changes or not state.branches)

        async def end() -> None:
            try:
                await ending(tx)
                if durable:
                    life.acknowledge(place)
            except TxfsError as error:
                life.errors.append(error)
                failures.append(error)

        self._nursery.start_soon(end)
        await trio.testing.wait_all_tasks_blocked()
        while tx.state in (was, Stage.ENDING) and not failures:
            await trio.sleep(0.005)
        if tx.state in (was, Stage.DOOMED):
            life.retract()
            if not tx.prepared:
                branch = tx.store.branch
                await (
                    self._volume.branches[branch.name] if branch else self._volume
                ).manager.abort(tx)

    async def commit(self) -> None:
        durable = self._rng.random() < 0.7
        branch, volume = self._some_tree()
        options = Options(durability="full" if durable else "relaxed")
        tx, changes = await self._begin(options, branch=branch)
        await self._end(tx, volume.manager.commit, self._life.state.after(changes, branch), durable)
        self._life.covered["commits" if durable else "relaxed commits"] += 1

    async def plain(self) -> None:
        branch, volume = self._some_tree()
        [edit] = self._edits(1, branch=branch)
        self._life.begin(self._life.state.after(edit.changes, branch))
        try:
            await volume.manager.perform_plain(edit.operation)
        except TxfsError:
            self._life.retract()
            raise
        self._life.covered["plain commits"] += 1

    async def fsync(self) -> None:
        if self._rng.random() < 0.5:
            await self._volume.writer.sync(self._store.number)
        else:
            await trio.sleep(1)  # Whatever was committed becomes durable within this time.
        if not self._store.failure:
            self._life.acknowledge()

    async def compact(self) -> None:
        """All other work goes on meanwhile."""

        async def run(step_pages: int) -> None:
            try:
                done = await compact(self._volume.writer, step_pages=step_pages)
                self._life.covered["compactions"] += 1
                self._life.covered["pages moved"] += done.moved // PAGE
            except TxfsError as error:
                self._life.errors.append(error)
            self._compacting = False

        if not self._compacting:
            self._compacting = True
            self._nursery.start_soon(run, self._rng.choice((32, 64, 4096)))

    async def read_later(self) -> None:
        """Keeps the present version, as a read-only transaction does, and reads it much later."""
        (branch, volume), space = self._some_tree(), self._store.space
        tree, files = volume.store.tree, self._life.state.files_of(branch)
        space.keep(tree.number)

        async def read(delay: float) -> None:
            await trio.sleep(delay)
            try:
                if files_in(tree) != files:
                    raise Violation(f"the kept version {tree.number} has changed")
                self._life.covered["kept versions read"] += 1
            except TxfsError as error:
                self._life.errors.append(error)
            space.let_go(tree.number)

        self._nursery.start_soon(read, self._rng.choice((0.1, 0.5, 2)))

    async def abort(self) -> None:
        tx, _ = await self._begin(Options())
        await trio.sleep(0.05)
        await self._manager.abort(tx)

    async def prepare(self) -> None:
        if len(self._life.state.prepared) < 2:
            tx, changes = await self._begin(Options(), most_tops=2)
            state = self._life.state
            after = state._replace(prepared=state.prepared | {tx.name: changes})
            await self._end(tx, self._manager.prepare, after)
            self._life.covered["prepares"] += 1

    async def resolve(self, commit: bool = False) -> None:
        state = self._life.state
        if not state.prepared:
            return
        prepared = state.prepared.copy()
        name = self._rng.choice(sorted(prepared))
        changes, ending = prepared.pop(name), self._manager.commit
        if not commit and self._rng.random() < 0.3:
            changes, ending = {}, self._manager.abort
        after = state.after(changes)._replace(prepared=prepared)
        await self._end(self._manager.transactions[name], ending, after)

    async def snapshot(self, name: bytes | None = None) -> None:
        """Takes or deletes one. Returns once that has begun, so that commits overtake its force."""
        life, store = self._life, self._store
        if life.unsettled:
            return
        name = name or b"snapshot-%d" % self._rng.randrange(3)
        files, before = life.state.files, life.state.snapshots
        deleting, place = name in before, life.begin(life.state)
        life.unsettled = name, before.get(name, files)

        async def change() -> None:
            try:
                if deleting:
                    await self._volume.delete_snapshot(name)
                    life.settle({other: held for other, held in before.items() if other != name})
                else:
                    await self._volume.create_snapshot(name)
                    life.settle(before | {name: files})
                    life.acknowledge(place)
                    life.covered["snapshots"] += 1
            except TxfsError as error:
                life.errors.append(error)
                if not store.failure:
                    life.settle(before)

        self._nursery.start_soon(change)
        count = len(store.snapshots)
        while life.unsettled and len(store.snapshots) == count and not store.failure:
            await trio.sleep(0.001)

    async def branch(self) -> None:
        """Makes or deletes one. Returns once that has begun, so that commits overtake its force."""
        life, store, state = self._life, self._store, self._life.state
        name = b"branch-%d" % self._rng.randrange(3)
        deleting = name in state.branches
        if life.unsettled_branch or (deleting and self._rng.random() < 0.5):
            return
        origin = self._rng.choice([None, None, *([] if life.unsettled else state.snapshots)])
        base = state.files if origin is None else state.snapshots[origin]
        life.unsettled_branch = name
        place = life.begin(state if deleting else state.with_branch(name, Fork(base, base)))

        async def change() -> None:
            try:
                if deleting:
                    await self._volume.delete_branch(name)
                else:
                    await self._volume.create_branch(name, 0, origin)
                life.settle_branch(exists=not deleting)
                life.acknowledge(place)
                life.covered["branches deleted" if deleting else "branches"] += 1
            except TxfsError as error:
                life.errors.append(error)
                if not store.failure:
                    life.settle_branch(exists=deleting)

        self._nursery.start_soon(change)
        while life.unsettled_branch and (name in store.branches) == deleting and not store.failure:
            await trio.sleep(0.001)

    async def keep(self) -> None:
        """A doomed transaction becomes a branch, or a copy of one that goes on does."""
        life, name = self._life, b"branch-%d" % self._rng.randrange(3)
        if life.unsettled_branch or name in life.state.branches:
            return
        tx, changes = await self._begin(Options())
        try:
            if tx.doomed or not tx.has_changes:
                return
            self._volume.keep(tx, name)
            life.unsettled_branch, files = name, life.state.files
            life.begin(life.state.with_branch(name, Fork(files, files)))
            life.begin(life.state.after(changes, name))
            if self._rng.random() < 0.5:
                await self._manager.keep_copy(tx)
            else:
                self._manager.doom(tx, TxfsError(errno.ETIMEDOUT))
            await self._manager.kept_as(tx)
            life.settle_branch(exists=True)
            life.acknowledge()
            life.covered["transactions kept"] += 1
        except TxfsError:
            if life.unsettled_branch and not self._store.failure:
                life.retract()
                life.settle_branch(exists=name in self._store.branches)
            raise
        finally:
            tx.keep_as(None)
            await self._manager.abort(tx)

    async def merge(self) -> None:
        """What it has made of the files must appear whole, and with its records, or not at all."""
        life, state = self._life, self._life.state
        names = sorted(state.branches.keys() - {life.unsettled_branch})
        names = [name for name in names if state.branches[name].files != state.branches[name].base]
        if not names or state.prepared:  # It would wait for their locks.
            return
        name = self._rng.choice(names)
        volume, fork, tx = self._volume.branches[name], state.branches[name], self._manager.begin()
        assert volume.branch
        sides: list[Preference | None] = [None, "branch", "branch", "mount"]
        try:
            perform, prefer = partial(self._manager.perform, tx), self._rng.choice(sides)
            await merging.merge(perform, volume, SYSTEM, lambda _: False, prefer=prefer)
            files, merged = files_seen_by(tx.unlocked()), merged_from(volume.branch, tx.unlocked())
        except TxfsError as error:
            await self._manager.abort(tx)
            if not isinstance(error, merging.MergeConflicts):
                raise
            life.covered["merges refused for conflicts"] += 1
            return
        if state.files == fork.base and not fork.merged and files != fork.files:
            raise Violation("a merge into an unchanged mount does not give the branch's files")
        after = life.state._replace(files=files).with_branch(name, fork._replace(merged=merged))
        await self._end(tx, self._manager.commit, after)
        life.covered["merges"] += 1
