"""The transactions of a host. Each operation and each commit is an errand for its tokens."""

import errno
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary

import trio

from txfs.cluster.messages import Key, Show, Shown
from txfs.cluster.post import Post
from txfs.cluster.replica.follower import Follower
from txfs.cluster.replica.writer import SharedWriter
from txfs.cluster.tokens.cache import Tokens
from txfs.cluster.tokens.errands import Errand
from txfs.cluster.tokens.locks import SharedLocks
from txfs.cluster.tokens.rights import ALL, SHOWN
from txfs.errors import TxfsError
from txfs.fs import clock, keys
from txfs.store.draft import Draft
from txfs.store.layout import Pointer
from txfs.store.records import Prepare
from txfs.store.stalls.attempts import attempt
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.atoms import WRITE
from txfs.txn.commits import Meaning
from txfs.txn.kept import Pin
from txfs.txn.locker import Request
from txfs.txn.locks import LockManager
from txfs.txn.manager import Manager
from txfs.txn.transaction import State, Transaction
from txfs.txn.waiting import NotNow, WaitLimits, Watch

T = TypeVar("T")

_HIDE = (*SHOWN, ALL)
# Only mappings are left to wait for. The caller may have a page locked, and so keep the other host
# from showing this one a commit of its own.
_PLAIN_PATIENCE = 0.25


@dataclass(frozen=True)
class Peers:
    """What all trees of a host have in common."""

    post: Post
    tokens: Tokens
    follower: Follower
    writer: SharedWriter


class _NameWatch(Watch):
    def __init__(self, name: bytes) -> None:
        self._name = name

    def check(self, request: Request, waited: float) -> float:
        raise TxfsError(
            errno.EEXIST,
            f"the transaction {show(self._name)} exists already, on another host; "
            "choose another name",
        )


def _never_now(operation: Callable[[Transaction], T]) -> T:
    """A plain change may have to wait for other hosts to show it."""
    raise NotNow


def _no_room(name: bytes) -> TxfsError:
    return TxfsError(
        errno.ENOSPC,
        f"the disk was full before this host could set room aside for {show(name)}, which stays "
        "prepared; commit it on another host, or `txfs forget` the hosts that have crashed, "
        "or make room on the disk",
    )


class SharedManager(Manager):
    locks: SharedLocks

    def __init__(
        self,
        peers: Peers,
        store: Store,
        meaning: Meaning,
        limits: WaitLimits,
        mount: Manager | None,
    ) -> None:
        self._peers = peers
        self._post = peers.post
        self._tokens = peers.tokens
        self.tree = store.branch.identity if store.branch else b""
        self._installing: dict[Transaction, Errand] = {}
        self._unshown: WeakKeyDictionary[Transaction, dict[int, list[Key]]] = WeakKeyDictionary()
        self._states: dict[bytes, Pointer] = {}
        """They tell a prepared transaction from a later one of the same name."""
        super().__init__(peers.writer, store, meaning, limits, False, mount)
        self.perform = self._perform
        self.perform_plain = self.perform_plain_telling
        self.perform_now = self._perform_now
        self.perform_plain_now = _never_now
        self.install_stranger = self._install_stranger

    def _lock_manager(self, versions: bool) -> LockManager:
        return SharedLocks(self._post, self._tokens, self.tree, self.chores.add)

    def _made_up_name(self, number: int) -> bytes:
        return b"tx-%d-%d" % (self._post.host, number)

    def _keys(self, files: Iterable[int]) -> list[Key]:
        return [(self.tree, file) for file in files]

    # Operations

    async def _perform(
        self, tx: Transaction, operation: Callable[[Transaction], T], watch: Watch | None = None
    ) -> T:
        errand = Errand(tx.locker.age, self.locks.party(tx.locker))
        try:
            with self._post.standing.on_behalf_of(watch):
                attempts = partial(self._tokens.attempt, errand, operation)
                return await self._operations.perform(tx, attempts, watch)
        finally:
            self._tokens.leave(errand)

    def _perform_now(self, tx: Transaction, operation: Callable[[Transaction], T]) -> T:
        errand = Errand(tx.locker.age, self.locks.party(tx.locker), may_ask=False)
        try:
            attempt = partial(self._tokens.attempt, errand, operation)
            return self._operations.perform_now(tx, attempt)
        finally:
            self._tokens.leave(errand)

    async def perform_plain_telling(
        self,
        operation: Callable[[Transaction], T],
        watch: Watch | None = None,
        committed: Callable[[], None] = lambda: None,
    ) -> T:
        """`committed` is called at the commit, before the wait for other hosts to show it."""
        tokens, errand, changed = self._tokens, Errand(clock.now()), list[Key]()

        def unseen(tx: Transaction) -> T:
            tokens.presence.check_writer(watch)
            result = operation(tx)
            changed[:] = self._keys(tx.touched - tx.created)
            tokens.require(changed, _HIDE)
            if self._peers.writer.has_turn:
                tokens.make_firm(errand)
            return result

        with tokens.running(errand), self._post.standing.on_behalf_of(watch):
            attempts = partial(tokens.attempt, errand, unseen)
            result = await self._operations.perform_plain(attempts, watch)
            committed()
            followers = self._followers(changed)
        if followers:
            with trio.move_on_after(_PLAIN_PATIENCE):
                await self._show(followers)
        return result

    # Beginning and ending

    async def start(self, tx: Transaction, watch: Watch | None = None) -> None:
        """Times are read without locks, so every transaction begins at the latest commit."""
        try:
            with self._post.standing.on_behalf_of(watch):
                await self._peers.follower.catch_up()
            tx.check_usable()
            if tx.kept:
                tx.read_only_at(Pin(self.store, self.store.tree))
            elif not tx.anonymous:
                # Once it is prepared, its name stands for it on every host.
                span = keys.entry_span(keys.name_hash(tx.name))
                await self.perform(tx, lambda _: tx.lock(0, span, WRITE), _NameWatch(tx.name))
        except TxfsError:
            if tx.state in (State.ACTIVE, State.DOOMED):
                await self.abort(tx)
            raise
        await super().start(tx, watch)

    async def install(self, tx: Transaction) -> int:
        was_prepared, changed = tx.prepared, self._keys(tx.touched - tx.created)
        errand = self._installing[tx] = Errand(tx.locker.age)
        try:
            with self._tokens.running(errand):
                await self._gather(tx, errand)
                number = await super().install(tx)
                followers = self._followers(changed)
        except TxfsError as error:
            if was_prepared and error.errno == errno.ENOSPC:
                raise _no_room(tx.name) from None
            raise
        finally:
            del self._installing[tx]
        if was_prepared or followers:
            self._unshown[tx] = {host: [] for host in self._post.others if was_prepared} | followers
        return number

    async def _gather(self, tx: Transaction, errand: Errand) -> None:
        """Before it asks for the turn, which it must not keep while it waits for others."""
        try:
            await attempt(self.require_unseen, tx)
        except TxfsError as error:
            self.thaw(tx, error)
            raise

    def require_unseen(self, tx: Transaction, firm: bool = False) -> None:
        """No other host shows what the transaction is about to change."""
        if tx.dismissed:
            tx.check_usable()  # Another host has ended it meanwhile.
        if self._post.standing.ousted:
            raise self._post.standing.refusal()
        branch = self.store.branch
        if branch and tx.store is not self.store and branch.number != branch.kept_base.number:
            raise TxfsError(errno.EBUSY, "another host has begun to work in the new branch")
        if (errand := self._installing.get(tx)) is not None:
            changed = self._keys(tx.touched - tx.created)
            self._tokens.attempt(errand, self._tokens.require, changed, _HIDE)
            if firm:
                self._tokens.make_firm(errand)

    async def _install_stranger(self, tx: Transaction) -> Draft:
        """Its caller keeps the turn, so this errand must not wait for one that wants it."""
        errand = self._installing[tx] = Errand(0)
        try:
            with self._tokens.running(errand):
                return await self._committer.install_stranger(tx)
        finally:
            del self._installing[tx]

    async def publish(self, tx: Transaction) -> None:
        await self._show(self._unshown.pop(tx, {}))
        if tx.bumped:
            errand, bumped = Errand(clock.now()), self._keys(tx.bumped)
            with self._tokens.running(errand), suppress(TxfsError):
                await attempt(self._tokens.attempt, errand, self._tokens.require, bumped, _HIDE)

    async def prepare(self, tx: Transaction, check: Callable[[], None] = lambda: None) -> None:
        await super().prepare(tx, check)
        self._tokens.reconsider()
        await self._show({host: [] for host in self._post.others})

    async def abort(self, tx: Transaction, *, unless_lost: bool = False) -> None:
        was_prepared = tx.prepared and tx.state is State.PREPARED
        await super().abort(tx, unless_lost=unless_lost)
        if was_prepared:
            await self._show({host: [] for host in self._post.others})

    # Hosts whose kernels have pages of a changed file

    def _followers(self, changed: list[Key]) -> dict[int, list[Key]]:
        followers: dict[int, list[Key]] = {}
        for key in changed:
            for host in self._tokens.followers_of(key):
                followers.setdefault(host, []).append(key)
        return followers

    async def _show(self, hosts: dict[int, list[Key]]) -> None:
        """The commit stands in any case. With the next epoch, every host has it."""
        if not hosts:
            return
        every = sorted({key for some in hosts.values() for key in some})
        present = [host for host in self._post.others if host in hosts]
        with suppress(TxfsError):
            replies = await self._post.call(present, Show(self.store.number, every))
            for host, reply in (replies or {}).items():
                for key in reply.unfollowed if isinstance(reply, Shown) else ():
                    self._tokens.note_unfollowed(key, host)
            if replies is None:
                await self._post.standing.until(lambda: self._post.standing.in_touch)

    # What other hosts, or the loss of this one, do to its transactions

    def follow_prepared(self) -> tuple[list[Transaction], list[Transaction]]:
        """Matches the store's list. Returns the transactions that have ended, and the new ones."""
        records, ended = self.store.prepared, []
        for name, tx in list(self.transactions.items()):
            if tx.prepared and self._is_stale(tx, records.get(name)):
                why = "has been committed or aborted on another host"
            elif not tx.prepared and name in records:
                why = "has lost its name to one that another host has prepared"
            else:
                continue
            self.dismiss(tx, TxfsError(errno.ESTALE, f"the transaction {show(name)} {why}"))
            ended.append(tx)
        new = [self.restore(one) for name, one in records.items() if name not in self.transactions]
        return ended, new

    def _is_stale(self, tx: Transaction, record: Prepare | None) -> bool:
        return record is None or record.state != self._states.get(tx.name, record.state)

    def note_prepared(self) -> None:
        """Before other hosts' commits: what this host has prepared by now."""
        self._states = {name: record.state for name, record in self.store.prepared.items()}

    def lose_all(self, reason: TxfsError) -> None:
        """Their locks and their pages are gone, so nothing can be kept of them either."""
        for tx in list(self.transactions.values()):
            if tx.state in (State.ACTIVE, State.DOOMED):
                self.keep_nothing(tx)
                self.doom(tx, reason)

    @property
    def is_settled(self) -> bool:
        """Whether no transaction has any private pages left."""
        done = (State.PREPARED, State.DOOMED)
        is_busy = self._installing or not self._rescuer.is_idle
        return not is_busy and all(
            tx.state in done or tx.prepared for tx in self.transactions.values()
        )
