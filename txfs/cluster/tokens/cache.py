"""The tokens of this host. It keeps each until it is called back, and then keeps what it can.

1. A lock is granted only under a token, and only once the host has the token's commit.
2. A token is given up only where no transaction has a lock and no errand has the better claim.
3. `SHOWN` is given up only when the kernel has dropped its attributes, and `OPEN` when no program
   has the file open.
"""

import itertools
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar

import trio

from txfs.cluster.messages import (
    Ask,
    Busy,
    Callback,
    Cancel,
    Grant,
    Holdings,
    Key,
    Party,
    Piece,
    Release,
    Renew,
    Rights,
    Victim,
    Waits,
)
from txfs.cluster.post import Post
from txfs.cluster.presence import Presence
from txfs.cluster.standing import Elsewhere
from txfs.cluster.tokens import rights
from txfs.cluster.tokens.errands import Errand, Occupied
from txfs.cluster.tokens.rights import ALL, EVERYTHING, LOCKABLE, NOTHING, OPEN, SHOWN
from txfs.cluster.tokens.table import COURTESY
from txfs.store.stalls.attempts import Stalled
from txfs.txn.atoms import READ
from txfs.txn.waiting import NotNow

T = TypeVar("T")

MOST_TOKENS = 200_000
_MOST_USES = 16
_MOST_LISTED = 64
_PER_HOLDINGS = 4096
_MAY_SHOW, _MAY_OPEN = (*SHOWN, READ), (*OPEN, READ)


class Locks(Protocol):
    """The local lock manager of one tree. A prepared transaction needs no token: every host that
    has the commit which prepared it also has its locks."""

    def in_the_way(self, file: int, piece: Piece) -> list[Party]: ...
    def pieces_in_use(self, file: int) -> Iterator[Piece]: ...
    def files_in_use(self) -> Iterable[int]: ...
    def waits(self) -> Iterator[tuple[Party, Party]]: ...


class Commits(Protocol):
    @property
    def number(self) -> int: ...
    def shows(self, commit: int) -> bool: ...
    def fetch(self, commit: int, source: int) -> None: ...


class _Token:
    __slots__ = ("commit", "followers", "rights", "uses")

    def __init__(self, held: Rights) -> None:
        self.rights = held
        self.commit = 0
        self.followers: tuple[int, ...] = ()
        self.uses: list[Piece] = []
        """The last few. They are kept if they can be, so that hosts settle into parts of a file."""


class _Callback:
    def __init__(self, ask: Ask) -> None:
        self.ask = ask
        self.blockers: list[Party] = []
        self.since: float = trio.current_time()


class Tokens:
    def __init__(self, post: Post, commits: Commits) -> None:
        self._post = post
        self._standing = post.standing
        self._commits = commits
        self.presence = Presence()
        self.locks: dict[bytes, Locks] = {}
        """By tree."""
        self.errand: Errand | None = None
        """The one whose attempt is running."""
        self.on_grant: Callable[[Key, Rights], None] = lambda key, granted: None
        self.on_cancel: Callable[[Cancel], None] = lambda cancel: None
        self._tokens: dict[Key, _Token] = {}
        self._blocks: list[range] = []
        self._errands: dict[Errand, None] = {}
        """Those that have had to wait, or are firm."""
        self._asks: dict[int, tuple[Errand, Key, Piece]] = {}
        self._callbacks: dict[Key, dict[tuple[int, int], _Callback]] = {}
        self._recalls = 0
        self._limit = MOST_TOKENS
        self._has_told_waits = False
        post.on(Grant, self._take_grant)
        post.on(Busy, self._take_busy)
        post.on(Callback, self._take_callback)
        post.on(Cancel, self._take_cancel)
        post.on(Victim, self._take_victim)

    def __len__(self) -> int:
        return len(self._tokens)

    def note_block(self, files: range) -> None:
        """Nobody else knows these new file numbers, so their tokens need no asking."""
        self._blocks.append(files)

    def _is_new(self, key: Key) -> bool:
        return any(key[1] in block for block in self._blocks)

    def _token(self, key: Key) -> _Token:
        if (token := self._tokens.get(key)) is None:
            token = self._tokens[key] = _Token(EVERYTHING if self._is_new(key) else NOTHING)
        return token

    def holds(self, key: Key, piece: Piece, verified: bool = True) -> bool:
        if (token := self._tokens.get(key)) is None:
            return self._is_new(key)
        is_behind = verified and token.commit > self._commits.number
        return not is_behind and rights.covers(token.rights, piece)

    def followers_of(self, key: Key) -> tuple[int, ...]:
        return token.followers if (token := self._tokens.get(key)) else ()

    def note_unfollowed(self, key: Key, host: int) -> None:
        if token := self._tokens.get(key):
            token.followers = tuple(one for one in token.followers if one != host)

    # Errands

    @contextmanager
    def running(self, errand: Errand) -> Iterator[None]:
        try:
            yield
        finally:
            self.leave(errand)

    def leave(self, errand: Errand) -> None:
        if errand in self._errands:
            self.end(errand)

    def end(self, errand: Errand) -> None:
        self._errands.pop(errand, None)
        self._withdraw(errand, list(errand.asks))
        self.reconsider()

    def _withdraw(self, errand: Errand, asked: list[tuple[Key, Piece]]) -> None:
        for key, piece in asked:
            del self._asks[number := errand.asks.pop((key, piece))]
            self._post.send(self._post.coordinator, Cancel(self._post.host, number, key))
            errand.busy = None

    def attempt(self, errand: Errand, operation: Callable[..., T], *arguments: object) -> T:
        outer, self.errand = self.errand, errand
        errand.needs, errand.firm, was_due, errand.is_due = {}, False, errand.is_due, False
        try:
            self._standing.check()
            return operation(*arguments)
        except Stalled:
            self._enlist(errand)
            if was_due:
                self.reconsider()
            raise
        finally:
            self.errand = outer
            if errand.asks:
                needs = errand.needs
                self._withdraw(errand, [a for a in errand.asks if a[1] not in needs.get(a[0], ())])

    def _enlist(self, errand: Errand) -> None:
        if errand not in self._errands:
            self._errands[errand], errand.began = None, trio.current_time()

    def make_firm(self, errand: Errand) -> None:
        errand.firm = True
        self._enlist(errand)

    def wait_for_lock(self, errand: Errand, wake: Callable[[], None]) -> None:
        """That may take long, so it keeps nothing but what it is asking for."""
        self._enlist(errand)
        errand.wake, errand.needs = wake, {}
        for key, piece in errand.asks:
            errand.needs.setdefault(key, []).append(piece)
        self.reconsider()
        if self._callbacks:  # Its blocker may be giving way, and must now go on.
            self._standing.changed()

    def require(self, keys: Iterable[Key], piece: Piece, durable: bool = False) -> None:
        """For the running errand. Raises `Elsewhere` or `Occupied` unless the host has them all.

        With `durable`, no crash may take back the commits that have changed them.
        """
        errand, awaited, yielding = self.errand, 0, None
        assert errand
        for key in keys:
            errand.needs.setdefault(key, []).append(piece)
            if (token := self._tokens.get(key)) is None and self._is_new(key):
                continue
            if token is None or not rights.covers(token.rights, piece):
                self._ask(errand, key, piece)
                continue
            if (key, piece) in errand.asks:  # Another errand's grant has covered it.
                self._withdraw(errand, [(key, piece)])
            awaited = max(awaited, token.commit)
            if piece not in token.uses:
                token.uses.append(piece)
                del token.uses[:-_MOST_USES]
            if key in self._callbacks and self._gives_way(errand, key, piece):
                yielding = key
        commits = self._commits
        if errand.asks and any(one[1] in errand.needs.get(one[0], ()) for one in errand.asks):
            # Else `busy` is of a lock that an earlier attempt wanted, and this one does not.
            if errand.busy and piece[0] < LOCKABLE:
                raise Occupied(errand.busy)
            raise Elsewhere(self._standing, lambda: not errand.asks or bool(errand.busy))
        if awaited > commits.number:
            raise Elsewhere(self._standing, lambda: commits.number >= awaited)
        if durable and not commits.shows(awaited):
            raise Elsewhere(self._standing, lambda: commits.shows(awaited))
        if yielding:
            raise Elsewhere(self._standing, lambda: not self._gives_way(errand, yielding, piece))

    def _gives_way(self, errand: Errand, key: Key, piece: Piece) -> bool:
        """Else transactions that overlap here could keep another host waiting for ever."""
        if errand in self._errands and trio.current_time() > errand.began + COURTESY:
            return False
        return any(
            callback.blockers and rights.clash(callback.ask.piece, piece)
            for callback in self._callbacks.get(key, {}).values()
        ) and not self._is_awaited(errand.party)

    def _is_awaited(self, party: Party | None) -> bool:
        """Then the request that it would give way to may be waiting for it, through others."""
        return any(party in callback.blockers for callback in self._all_callbacks()) or any(
            party == holder for locks in self.locks.values() for _, holder in locks.waits()
        )

    def _ask(self, errand: Errand, key: Key, piece: Piece) -> None:
        if not errand.may_ask:
            raise NotNow
        if (key, piece) not in errand.asks:
            post = self._post
            number = errand.asks[key, piece] = post.new_number()
            self._asks[number] = errand, key, piece
            post.send(
                post.coordinator, Ask(post.host, number, key, piece, errand.age, errand.party)
            )

    def ask_for(self, errand: Errand, key: Key, piece: Piece) -> None:
        """Outside any attempt. The errand is woken by the answer, and has to be ended."""
        self._enlist(errand)
        errand.needs = {key: [piece]}
        self._ask(errand, key, piece)

    # Answers

    def _take_grant(self, _: int, grant: Grant) -> None:
        token = self._token(grant.key)
        token.rights = rights.union(token.rights, grant.rights)
        token.commit, token.followers = max(token.commit, grant.commit), grant.followers
        self._commits.fetch(grant.commit, grant.source)
        self.on_grant(grant.key, grant.rights)
        if asked := self._asks.pop(grant.number, None):
            errand, key, piece = asked
            del errand.asks[key, piece]
            errand.busy, errand.is_due = None, bool(errand.party and not errand.asks)
            errand.wake()
        if len(self._tokens) > self._limit:
            self._limit *= 2
            self._post.send(self._post.coordinator, Renew())

    def _take_busy(self, _: int, busy: Busy) -> None:
        if asked := self._asks.get(busy.number):
            asked[0].busy = busy.holder

    def _take_victim(self, _: int, victim: Victim) -> None:
        for errand in self._errands:
            if errand.party == victim.loser:
                errand.winner = victim.winner
                errand.wake()

    # Callbacks

    def _all_callbacks(self) -> list[_Callback]:
        return [one for of_file in self._callbacks.values() for one in of_file.values()]

    def hosts_held_up_by(self, name: bytes) -> set[int]:
        """Those on which a plain operation waits for a lock of this transaction."""
        return {
            callback.ask.host
            for callback in self._all_callbacks()
            if not callback.ask.party and any(one.name == name for one in callback.blockers)
        }

    def _take_callback(self, _: int, callback: Callback) -> None:
        ask = callback.ask
        of_file = self._callbacks.setdefault(ask.key, {})
        self._answer(of_file.setdefault((ask.host, ask.number), _Callback(ask)))

    def _take_cancel(self, sender: int, cancel: Cancel) -> None:
        if sender == cancel.host:
            self.on_cancel(cancel)
        self._forget_callback(cancel.key, cancel.host, cancel.number)

    def _forget_callback(self, key: Key, host: int, number: int) -> None:
        if self._callbacks.get(key, {}).pop((host, number), None):
            self._standing.changed()
            if not self._callbacks[key]:
                del self._callbacks[key]

    def reconsider(self) -> None:
        """To be called when a lock has gone, or a file has been closed."""
        if self._callbacks and self._standing.running:
            for callback in self._all_callbacks():
                self._answer(callback)

    def _answer(self, callback: _Callback) -> None:
        ask = callback.ask
        key, token, locks = ask.key, self._token(ask.key), self.locks.get(ask.key[0])
        if rights.in_the_way(token.rights, ask.piece):
            before = callback.blockers
            callback.blockers = locks.in_the_way(key[1], ask.piece) if locks else []
            if callback.blockers and callback.blockers != before:
                self._post.send(ask.host, Busy(ask.number, callback.blockers[0]))
                self._tell_waits()
            if callback.blockers or self._is_kept_from(callback, token):
                return
            if rights.clash(_MAY_OPEN, ask.piece) and self.presence.is_open(key):
                return
            self._give_up(key, token, self._spare(key, token, ask.piece))
        self._forget_callback(key, ask.host, ask.number)

    def _is_kept_from(self, callback: _Callback, token: _Token) -> bool:
        """An errand is in no graph of waits, so it keeps a transaction waiting only for a while."""
        ask, host = callback.ask, self._post.host
        is_overdue = ask.party and trio.current_time() > callback.since + 2 * COURTESY
        return any(
            errand.keeps_from(ask, host, token.rights)
            for errand in self._errands
            if errand.firm or errand.is_due or not is_overdue
        )

    def _spare(self, key: Key, token: _Token, wanted: Piece) -> Rights:
        """What is in the way, and as much more of the file as this host does not use."""
        locks = self.locks.get(key[0])
        locked = locks.pieces_in_use(key[1]) if locks else iter(())
        needed = [piece for errand in self._errands for piece in errand.needs.get(key, ())]
        kept = list(itertools.islice(itertools.chain(locked, needed), _MOST_LISTED))
        spare = NOTHING
        if len(kept) < _MOST_LISTED:
            spare = rights.excluded_by(rights.widened(wanted))
            kept += [_MAY_SHOW, *token.uses] + [_MAY_OPEN] * self.presence.is_open(key)
            for piece in kept:
                spare = rights.without(spare, (piece,))
        return rights.common(token.rights, rights.union(spare, rights.excluded_by((wanted,))))

    def _give_up(self, key: Key, token: _Token, spare: Rights) -> None:
        token.rights = rights.without(token.rights, spare)
        token.uses = [piece for piece in token.uses if rights.covers(token.rights, piece)]
        changing = any(modes & ~READ for _, _, modes in spare)
        release = Release(key, spare, self._commits.number if changing else 0, False)
        if rights.covers(spare, _MAY_SHOW):
            recalling = self.presence.recall(key)
            release.follows = self.presence.follows(key)
            if recalling:
                return self._post.spawn(self._release_after, recalling, release)
        self._post.send(self._post.coordinator, release)

    async def _release_after(
        self, recalling: Callable[[], Awaitable[None]], release: Release
    ) -> None:
        await recalling()
        self._post.send(self._post.coordinator, release)

    def tick(self) -> None:
        self.reconsider()
        self._tell_waits()

    def _tell_waits(self) -> None:
        """A cycle that passes through this host enters it by a callback."""
        edges = [
            (callback.ask.party, blocker)
            for callback in self._all_callbacks()
            for blocker in callback.blockers
            if callback.ask.party
        ]
        if edges:
            edges += [edge for locks in self.locks.values() for edge in locks.waits()]
        if edges or self._has_told_waits:
            self._has_told_waits = bool(edges)
            self._post.send(self._post.coordinator, Waits(edges))

    # Epochs

    def shed(self, keep_used: bool) -> list[Holdings]:
        """Forgets all of the last epoch but the tokens in use, and returns these as a report."""
        kept: dict[Key, Rights] = {}
        for tree, locks in self.locks.items() if keep_used else ():
            for file in locks.files_in_use():
                held = self._token((tree, file)).rights
                kept[tree, file] = rights.common(held, ((0, LOCKABLE, ALL),))
        for key in self.presence.open_files() if keep_used else ():
            kept[key] = rights.union(kept.get(key, NOTHING), (_MAY_OPEN,))
        self._tokens = {key: _Token(held) for key, held in kept.items()}
        self._blocks, self._asks, self._callbacks, self._has_told_waits = [], {}, {}, False
        self._limit = len(kept) + MOST_TOKENS
        for errand in list(self._errands):
            errand.asks, errand.busy = {}, None
            errand.wake()
        listed = [(key, held, self.presence.follows(key)) for key, held in kept.items()]
        starts = range(0, len(listed), _PER_HOLDINGS)
        return [Holdings(listed[at : at + _PER_HOLDINGS]) for at in starts]
