"""The open transactions of a mount, and the steps of their lives: begin, doom, prepare, end."""

import errno
import math
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.store.layout import Extent
from txfs.store.records import Prepare
from txfs.store.stalls.attempts import GrowthAttempts, Stalled
from txfs.store.store import Store
from txfs.store.writer import Writer
from txfs.text import show
from txfs.txn import conflicts, prepared, rescue
from txfs.txn.atoms import EXCLUDING
from txfs.txn.chores import Chores, in_slices
from txfs.txn.commits import Committer, Meaning
from txfs.txn.kept import KeptVersions, Pin
from txfs.txn.locker import Locker
from txfs.txn.locks import LockManager
from txfs.txn.operations import Operations, internal_error
from txfs.txn.shares import Shares
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.waiting import WaitLimits, Watch

_SPILL_AT_COMMIT = 256 << 10
_DEFAULT = Options()


class Manager:
    def __init__(
        self,
        writer: Writer,
        store: Store,
        meaning: Meaning,
        limits: WaitLimits,
        versions: bool,
        mount: "Manager | None" = None,
    ) -> None:
        """A branch's manager is given the `mount`'s, whose limits and chores it shares."""
        self.writer = writer
        self.store = store
        self.limits = limits
        self._meaning = meaning
        self.shares: Shares = mount.shares if mount else Shares(store.options.cache_size)
        self.chores: Chores = mount.chores if mount else Chores()
        self._kept_in_branches: dict[int, set[KeptVersions]] = defaultdict(set)
        """By the branches' owners."""
        peers = mount._kept_in_branches[store.branch.uid] if mount and store.branch else None
        self.kept = KeptVersions(store, peers)
        self.locks = self._lock_manager(versions)
        self.transactions: dict[bytes, Transaction] = {}
        self._committer = Committer(
            writer, store, meaning, self.kept, self.chores, self._bound_versions
        )
        self._rescuer = rescue.Rescuer(writer, meaning, self.chores)
        self.install_stranger = self._committer.install_stranger
        self._operations = Operations(
            writer,
            meaning,
            self.locks,
            limits,
            self.shares,
            self.chores,
            self._committer,
            self.transactions,
            self.doom,
        )
        self.perform = self._operations.perform
        self.perform_plain = self._operations.perform_plain
        self.perform_now = self._operations.perform_now
        self.perform_plain_now = self._operations.perform_plain_now
        self._counters: Counter[str] = Counter()
        self.awaited = 0
        """The last commit whose committer is waiting for its sync."""
        self.on_doom: Callable[[Transaction], None] = lambda _: None
        self._next_timeout = trio.CancelScope()
        for record in store.prepared.values():
            self.restore(record)

    def _lock_manager(self, versions: bool) -> LockManager:
        return LockManager(
            versions=versions,
            patient_reads=self.limits.read_wait > 0,
            dropped=self.kept.drop,
            merging=self.kept.share,
            defer=self.chores.add,
        )

    def restore(self, record: Prepare) -> Transaction:
        """Brings back a prepared transaction."""
        tx = prepared.restore(self.store, self.locks, record, self.shares)
        self.transactions[record.name] = tx
        tx.note_begin()
        tx.count_memory(exactly=True)
        self.shares.transactions.count(tx.locker.uid, 1)
        return tx

    @property
    def counters(self) -> Counter[str]:
        return self._counters + Counter(plain_commits=self._operations.plain_commits)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            if not self.store.branch:
                nursery.start_soon(self.chores.run)
                nursery.start_soon(self._rescuer.run)
            nursery.start_soon(self._enforce_timeouts)

    async def _enforce_timeouts(self) -> None:
        while True:
            soonest = math.inf
            for tx in list(self.transactions.values()):
                if tx.options.timeout is None or tx.state is not State.ACTIVE:
                    continue
                if (deadline := tx.began_at + tx.options.timeout) > trio.current_time():
                    soonest = min(soonest, deadline)
                else:
                    reason = (
                        f"the transaction timed out after {tx.options.timeout:g} s, and nothing "
                        "was committed; run it again with a longer --timeout"
                    )
                    self.doom(tx, TxfsError(errno.ETIMEDOUT, reason))
            with trio.CancelScope(deadline=soonest) as self._next_timeout:
                await trio.sleep_forever()

    # Beginning

    def begin(
        self,
        name: bytes | None = None,
        options: Options = _DEFAULT,
        uid: int = 0,
        retrying: Transaction | None = None,
        pid: int = 0,
        gid: int = -1,
    ) -> Transaction:
        """To be followed by `start`."""
        if name in self.transactions:
            raise TxfsError(
                errno.EEXIST,
                f"the transaction {show(name or b'')} exists already; choose another name",
            )
        if options.within is not None and not options.read_only:
            raise TxfsError(errno.EINVAL, "--within is for queries; add --read-only")
        present = self.store.tree  # A branch's may be gone or damaged.
        self.shares.transactions.take(uid)
        anonymous = not name
        while not name or name in self.transactions:
            self._counters["named"] += 1
            name = self._made_up_name(self._counters["named"])
        tx = Transaction(self.store, self.locks, self.shares, Locker(name, uid), options)
        self.transactions[name] = tx
        tx.note_begin(pid, gid, anonymous)
        if options.read_only or self.store.options.read_only:
            tx.read_only_at(Pin(self.store, present))
        else:
            if retrying:
                tx.follow(retrying)
            self.locks.begin(tx.locker)
        self._watch_timeout(tx)
        return tx

    def _made_up_name(self, number: int) -> bytes:
        return b"tx-%d" % number

    def _watch_timeout(self, tx: Transaction) -> None:
        if tx.options.timeout is not None:
            deadline = tx.began_at + tx.options.timeout
            self._next_timeout.deadline = min(self._next_timeout.deadline, deadline)

    async def start(self, tx: Transaction, watch: Watch | None = None) -> None:
        """The part of beginning that can wait. If it fails, the caller aborts the transaction."""

        def lock_wanted(tx: Transaction) -> None:
            # Retries lock in one order, so they queue and never meet in a cycle.
            for file, low, high, mode in conflicts.in_locking_order(tx.wanted):
                tx.lock(file, (low, high), mode)

        if not tx.kept:
            return await self.perform(tx, lock_wanted, watch)
        readers = (one.kept for one in self.transactions.values() if one.kept)
        if tx.options.within is not None or self.kept.crowded_by(readers):
            await self._read_from_disk(tx)
        if tx.options.within is not None:
            tx.read_only_at(await self._meaning.narrow(tx, tx.options.within))
            await self.perform(tx, lambda _: None)  # Counts its list of files.

    async def _read_from_disk(self, tx: Transaction) -> None:
        """Moves a new read-only transaction on to a version that is wholly in the page file."""
        store = self.store
        if store.failure or store.options.read_only or store.tree.number <= store.root.number:
            return
        await self.writer.force()
        tx.check_usable()
        if not tx.used and (forced := store.forced_tree()):
            tx.read_only_at(Pin(store, forced))

    # Ending

    def doom(self, tx: Transaction, reason: TxfsError) -> None:
        """The transaction can no longer commit. Its locks and copies go at once.

        If it is to be kept, they go once its changes are in their branch: see `kept_as`.
        """
        if tx.state is not State.ACTIVE:
            return
        if isinstance(reason, ConflictError):
            self._counters["conflicts"] += 1
            tx.want(self.locks.each_held(tx.locker, EXCLUDING))
        if tx.needs_rescue:
            self._rescuer.take_over(tx)
        self.chores.add(tx.end(reason))
        self.on_doom(tx)

    def doom_all(self, reason: TxfsError) -> None:
        """For a tree that is gone. One that is committing fails by itself."""
        for tx in list(self.transactions.values()):
            self.doom(tx, reason)
            if tx.doomed:
                self._forget(tx, "aborts")

    def dismiss(self, tx: Transaction, reason: TxfsError) -> None:
        """Drops a transaction in any state, for which the store no longer has a place."""
        self.chores.add(tx.end(reason))
        self.on_doom(tx)
        tx.note_dismissed()
        self._forget(tx, "dismissed")

    def _bound_versions(self) -> None:
        """Past the limit, the user for whom most is kept loses the transaction that pins most."""
        while readers := self.kept.excess():
            named = (self.transactions.get(one.name or b"") for one in readers)
            victim = next((tx for tx in named if tx and tx.state is State.ACTIVE), None)
            if not victim:
                return
            self.doom(victim, ConflictError(conflicts.TOO_MANY_VERSIONS))

    def _forget(self, tx: Transaction, counter: str, installed: Iterable[Extent] = ()) -> None:
        self.chores.add(tx.end(None, installed))
        if self.transactions.get(tx.name) is tx:
            del self.transactions[tx.name]
            self.shares.transactions.count(tx.locker.uid, -1)
            self._counters[counter] += 1

    async def abort(self, tx: Transaction, *, unless_lost: bool = False) -> None:
        """Waits only if the transaction is prepared, or is to be kept and `unless_lost`.

        In both cases a failure to keep it is raised, and leaves it as it was.
        """
        if tx.prepared:
            await self.keep_copy(tx)
        elif unless_lost and tx.needs_rescue:
            await self._keep(tx, self._rescuer.move)
            self._forget(tx, "aborts")
            return await self.writer.sync(self.store.number)
        else:
            if not tx.doomed:
                tx.check_usable()
            elif unless_lost:
                await self._rescuer.insist(tx)
            else:
                self._rescuer.retry(tx)
            if tx.needs_rescue:
                self._rescuer.take_over(tx)
            return self._forget(tx, "aborts")
        while True:
            await self.writer.wait_for_turn()
            tx.check_usable()
            draft = self.store.draft()
            draft.resolve(tx.name)
            try:
                with GrowthAttempts():
                    number = self.store.commit(draft)
                break
            except Stalled as stalled:
                await stalled.wait()
        self.writer.committed()
        self._forget(tx, "aborts")
        await self.writer.sync(number)

    async def freeze(self, tx: Transaction, check: Callable[[], None] = lambda: None) -> None:
        """The first step of a commit or a prepare. Its changes are final once `check` passes."""
        if tx.state is State.ACTIVE and tx.workspace.loose_bytes > _SPILL_AT_COMMIT:
            await self.perform(tx, lambda tx: tx.workspace.spill())
        tx.check_usable()
        check()
        tx.freeze()

    def thaw(self, tx: Transaction, reason: TxfsError) -> None:
        """A frozen transaction has failed. A prepared one has promised, and stays as it was."""
        if tx.state is State.ENDING:
            tx.thaw()
            self.doom(tx, reason)
            if self.store.branch and self.store.branch.deleted:
                self._forget(tx, "aborts")

    def _failed(self, tx: Transaction, error: Exception) -> TxfsError:
        failure = error if isinstance(error, TxfsError) else internal_error(error)
        self.thaw(tx, failure)
        return failure

    async def install(self, tx: Transaction) -> int:
        """Makes a frozen transaction's changes visible. Returns the commit to wait for."""
        try:
            draft = await self._committer.install(tx)
        except Exception as error:
            raise self._failed(tx, error) from None
        self._forget(tx, "commits", draft.mapped if draft else ())
        if tx.options.durability == "relaxed" and not tx.prepared:
            return 0
        self.awaited = self.store.tree.number
        self.writer.urge(self.awaited)
        return self.awaited

    async def commit(self, tx: Transaction) -> None:
        """A whole commit. A transaction that fails here is doomed, and still has to be aborted."""
        await self.freeze(tx)
        await self.writer.sync(await self.install(tx))
        await self.publish(tx)

    async def publish(self, tx: Transaction) -> None:
        """The last step of a commit. Only a host among others has anyone to tell."""

    async def prepare(self, tx: Transaction, check: Callable[[], None] = lambda: None) -> None:
        tx.check_usable()
        if not tx.prepared:
            tx.check_writable()
            if self.store.branch:
                raise TxfsError(
                    errno.ENOTSUP,
                    f"the transaction {show(tx.name)} is in a branch, where no room can be set "
                    "aside for its commit; commit it without preparing it",
                )
            if tx.workspace.loose_bytes:  # It may stay for days, and must not keep them in memory.
                await self.perform(tx, lambda tx: tx.workspace.spill())
            # Its place is taken beforehand, so that several at once cannot all have the last.
            self.shares.prepared.take(tx.locker.uid)
            try:
                await self.freeze(tx, check)
                try:
                    await self._require_memory_to_stay(tx)
                    await self._committer.prepare(tx)
                except Exception as error:
                    raise self._failed(tx, error) from None
            finally:
                self.shares.prepared.count(tx.locker.uid, -1)
            tx.count_memory(exactly=True)
        await self.writer.sync(self.store.tree.number)

    async def _require_memory_to_stay(self, tx: Transaction) -> None:
        """Its locks grow when they enter their files' tables. Later is too late to refuse."""
        memory, uid = self.shares.memory, tx.locker.uid
        if memory.is_shared_by(uid):
            await in_slices(self.locks.enter_notes(tx.locker))
            if not tx.count_memory(exactly=True):
                raise memory.refusal(uid)

    # Keeping what is not committed

    def keep_nothing(self, tx: Transaction) -> None:
        """Also gives up the changes of a doomed transaction for which there was no room."""
        if not tx.doomed:
            tx.check_usable()
        tx.keep_as(None)
        self._rescuer.discard(tx)

    async def keep_copy(self, tx: Transaction) -> None:
        """If it is to be kept, makes its branch now, of all its changes. It goes on, unmarked."""
        if tx.needs_rescue:
            await self._keep(tx, self._rescuer.copy)

    async def _keep(self, tx: Transaction, how: Callable[[Transaction], Awaitable[bytes]]) -> None:
        tx.check_usable()
        tx.freeze()
        try:
            with trio.CancelScope(shield=True):
                branch = await how(tx)
                tx.start_rescue().succeed(branch)
        except Exception as error:
            raise rescue.refusal(tx, error, "it stays open") from None
        finally:
            if tx.state is State.ENDING:
                tx.thaw()
                self._watch_timeout(tx)

    async def kept_as(self, tx: Transaction) -> bytes | None:
        """The branch that its changes went to, once that is durable. Raises if they were lost."""
        if not tx.rescue:
            return None
        await tx.rescue.done.wait()
        if tx.rescue.failure:
            raise tx.rescue.failure.with_traceback(None)
        return tx.rescue.branch

    async def finish_keeping(self) -> None:
        """Before the end: aborts the open transactions that are to be kept, and waits for all."""
        for tx in list(self.transactions.values()):
            if tx.state is State.ACTIVE and tx.needs_rescue:
                await self.abort(tx)
        await self._rescuer.finish()
