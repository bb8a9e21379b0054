"""The global lock manager: which host has which token. It lives at the coordinator, for one epoch.

A grant is as wide as the other hosts' tokens allow, so most files need one. Grants and releases are
differences that never overlap, so they may cross on their way: a host always has at most what this
table says.
"""

from bisect import bisect_right
from dataclasses import dataclass, field

import trio

from txfs.cluster.messages import Ask, Callback, Cancel, Grant, Holdings, Key, Release, Rights
from txfs.cluster.post import Post
from txfs.cluster.tokens import rights
from txfs.cluster.tokens.rights import EVERYTHING, NOTHING, SHOWN
from txfs.txn.atoms import READ

COURTESY = 0.5
"""For how many seconds a newcomer lets an earlier request go first. It is in no graph of waits, so
it has to end by itself."""


@dataclass(eq=False)
class _Waiting:
    ask: Ask
    since: float
    called: set[int] = field(default_factory=set)


@dataclass(slots=True)
class _File:
    holders: dict[int, Rights] = field(default_factory=dict)
    commit: int = 0
    source: int = 0
    followers: frozenset[int] = frozenset()


class Table:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._files: dict[Key, _File] = {}
        self._waiting: dict[Key, list[_Waiting]] = {}
        self._blocks: list[tuple[int, int, int]] = []
        """File numbers from and up to, and the host that has their tokens without asking."""
        post.on(Holdings, self._take_holdings)
        post.on(Ask, self._ask)
        post.on(Release, self._release)

    def clear(self) -> None:
        self._files, self._waiting, self._blocks = {}, {}, []

    def note_block(self, first: int, end: int, host: int) -> None:
        self._blocks.append((first, end, host))

    def _file(self, key: Key) -> _File:
        if (file := self._files.get(key)) is None:
            file = self._files[key] = _File()
            index = bisect_right(self._blocks, key[1], key=lambda block: block[0]) - 1
            if index >= 0 and key[1] < self._blocks[index][1]:
                file.holders[self._blocks[index][2]] = EVERYTHING
        return file

    def _take_holdings(self, host: int, holdings: Holdings) -> None:
        for key, held, follows in holdings.tokens:
            file = self._file(key)
            file.holders[host] = held
            file.followers |= {host} if follows else set()

    def _ask(self, _: int, ask: Ask) -> None:
        self._waiting.setdefault(ask.key, []).append(_Waiting(ask, trio.current_time()))
        self._serve(ask.key)

    def cancel(self, cancel: Cancel) -> None:
        for waiting in self._waiting.get(cancel.key, ()):
            if (waiting.ask.host, waiting.ask.number) == (cancel.host, cancel.number):
                self._waiting[cancel.key].remove(waiting)
                for host in waiting.called:
                    self._post.send(host, cancel)
                return self._serve(cancel.key)

    def _release(self, host: int, release: Release) -> None:
        file = self._file(release.key)
        if left := rights.without(file.holders.pop(host, NOTHING), release.rights):
            file.holders[host] = left
        if release.commit > file.commit:
            file.commit, file.source = release.commit, host
        if release.follows:
            file.followers |= {host}
        self._serve(release.key)

    def tick(self) -> None:
        for key, queue in list(self._waiting.items()):
            if len(queue) > 1:
                self._serve(key)

    def _serve(self, key: Key) -> None:
        file, queue = self._file(key), self._waiting.get(key, [])
        for waiting in list(queue):
            if not self._in_the_way(file, waiting.ask) and not self._gives_way(waiting, queue):
                queue.remove(waiting)
                self._grant(file, waiting.ask, queue)
        for index, waiting in enumerate(queue):
            holders = self._in_the_way(file, waiting.ask)
            waiting.called &= holders
            if not index or not self._gives_way(waiting, queue):
                for host in sorted(holders - waiting.called):
                    self._post.send(host, Callback(waiting.ask))
                waiting.called = holders
        if not queue:
            self._waiting.pop(key, None)

    def _in_the_way(self, file: _File, ask: Ask) -> set[int]:
        return {
            host
            for host, held in file.holders.items()
            if host != ask.host and rights.in_the_way(held, ask.piece)
        }

    def _gives_way(self, waiting: _Waiting, queue: list[_Waiting]) -> bool:
        """Never to a request that is waiting for this very host. A transaction does not while
        anyone waits for its host, since the earlier request may be behind that one."""
        ask = waiting.ask
        everyone = (one for some in self._waiting.values() for one in some)
        return (
            trio.current_time() < waiting.since + COURTESY
            and any(
                earlier.ask.host != ask.host
                and ask.host not in earlier.called
                and rights.clash(earlier.ask.piece, ask.piece)
                for earlier in queue[: queue.index(waiting)]
            )
            and not (ask.party and any(ask.host in one.called for one in everyone))
        )

    def _grant(self, file: _File, ask: Ask, queue: list[_Waiting]) -> None:
        offer, had = rights.widened(ask.piece), file.holders.get(ask.host, NOTHING)
        claims = [held for host, held in file.holders.items() if host != ask.host]
        claims += [(one.ask.piece,) for one in queue if one.ask.host != ask.host]
        for claim in claims:
            offer = rights.without(offer, rights.excluded_by(claim))
        granted = rights.without(rights.union(offer, (ask.piece,)), had)
        file.holders[ask.host] = rights.union(had, granted)
        if rights.covers(granted, (*SHOWN, READ)):
            file.followers -= {ask.host}
        for waiting in queue:
            waiting.called.discard(ask.host)  # It may have answered before it gets these.
        followers = tuple(sorted(file.followers - {ask.host}))
        grant = Grant(ask.number, ask.key, granted, file.commit, file.source, followers)
        self._post.send(ask.host, grant)
