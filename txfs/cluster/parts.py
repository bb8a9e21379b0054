"""The parts of a host that last from one enrolment to the next, and how they are connected."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import ParamSpec, TypeVar

from txfs.cluster.manager import Peers
from txfs.cluster.messages import (
    Advanced,
    Done,
    Inquiry,
    MakeRoom,
    Overrule,
    Show,
    Shown,
    Survey,
    Surveyed,
    Transactions,
    Unlocked,
    Uses,
    WhoUses,
)
from txfs.cluster.post import Post
from txfs.cluster.presence import Presence
from txfs.cluster.replica.follower import Follower
from txfs.cluster.replica.horizon import Horizons
from txfs.cluster.replica.mender import HostMender
from txfs.cluster.replica.store import SharedStore
from txfs.cluster.replica.supply import Supply
from txfs.cluster.replica.transfer import Transfers
from txfs.cluster.replica.writer import SharedWriter
from txfs.cluster.standing import Standing
from txfs.cluster.surroundings import ClusterOptions, Surroundings, Unreachable
from txfs.cluster.tokens.cache import Tokens
from txfs.cluster.tokens.deadlocks import Deadlocks
from txfs.cluster.tokens.table import Table
from txfs.cluster.volume import SharedVolume
from txfs.errors import TxfsError
from txfs.store.root import Root
from txfs.store.stalls.attempts import attempt
from txfs.store.steps import in_turns
from txfs.store.store import StoreOptions
from txfs.txn.waiting import WaitLimits

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")


class Parts:
    def __init__(
        self,
        world: Surroundings,
        any_root: Root,
        options: ClusterOptions,
        store_options: StoreOptions,
        limits: WaitLimits,
    ) -> None:
        self.world = world
        self.standing = standing = Standing(world.uptime, options.lease)
        self.post = post = Post(standing)
        store_options = replace(store_options, repairs_in_place=False)
        self.store = store = SharedStore(world.disk, any_root, store_options)
        store.pages.mender = HostMender(store, standing)
        self.writer = writer = SharedWriter(store, standing, world.run_blocking)
        self.horizons = Horizons(post, store)
        self.follower = follower = Follower(post, writer, self.horizons)
        self.transfers = Transfers(post, writer, follower, self.horizons, options.transfer)
        self.tokens = Tokens(post, follower)
        self.supply = Supply(post, store, self.tokens.note_block)
        self.table = Table(post)
        self.deadlocks = Deadlocks(post)
        self.volume = SharedVolume(Peers(post, self.tokens, follower, writer), store, limits)
        self.presence = Presence()
        store.share(self)
        standing.on_oust = lambda: store.suspend(standing.refusal())
        follower.watch = self.volume.following
        self.tokens.on_cancel = self.table.cancel
        writer.on_commit, writer.before_force = self.transfers.note_commit, self.supply.before_force
        writer.ask_for_room = self._ask_for_room
        post.serve(MakeRoom, self._make_room)
        post.serve(Show, self._show)
        post.on(Advanced, self._take_news)
        self.detach()

    def detach(self) -> None:
        """Without a mount, this host has no programs that others could ask about."""

        async def no_locks(host: int, survey: Survey) -> Surveyed:
            return Surveyed([], False)

        async def no_transactions(host: int, inquiry: Inquiry) -> Transactions:
            return Transactions(self.store.number, [])

        async def no_uses(host: int, question: WhoUses) -> Uses:
            return Uses([], None)

        self.attach(Presence())
        self.tokens.on_grant = lambda key, granted: None
        self.post.serve(Survey, no_locks)
        self.post.serve(Inquiry, no_transactions)
        self.post.serve(WhoUses, no_uses)
        for kind in (Unlocked, Overrule):
            self.post.on(kind, lambda host, message: None)

    def attach(self, presence: Presence) -> None:
        self.presence = self.tokens.presence = presence
        self.follower.presence = self.volume.presence = presence

    async def blocking(self, work: Callable[P, T], *arguments: P.args, **named: P.kwargs) -> T:
        results: list[T] = []
        call = partial(work, *arguments, **named)
        await self.writer.run_blocking(lambda: results.append(call()))
        return results[0]

    async def ask_to_resign(self, host: int) -> None:
        log.warning("host %d does not answer, and is asked to leave", host)
        with suppress(Unreachable):
            await self.world.roster.ask_to_resign(host)

    # What the store asks

    def require_turn(self) -> None:
        self.writer.require_turn()

    def new_file(self) -> int:
        return self.supply.new_file()

    # A full disk

    async def _let_go_of_news(self) -> None:
        await self.presence.finish_news()
        if self.standing.running:
            self.horizons.tick()

    async def _ask_for_room(self) -> None:
        await self._let_go_of_news()
        await self.post.call(self.post.others, MakeRoom())

    # What other hosts ask

    async def _show(self, sender: int, show: Show) -> Shown:
        await self.follower.reach(show.commit, sender)
        if self.store.prepared:  # Any host may have to commit it, however full the disk is by then.
            with suppress(TxfsError):
                await attempt(self.store.budget.restore_margin)
        await self.presence.settled()
        return Shown([key for key in show.keys if not self.presence.follows(key)])

    async def _make_room(self, sender: int, _: MakeRoom) -> Done:
        await self._let_go_of_news()
        await in_turns(self.store.space.catch_up())
        await self.writer.give_back(self.store.space.free.pages, keep_slack=False)
        return Done()

    def _take_news(self, sender: int, news: Advanced) -> None:
        if news.commit > self.store.number:
            self.post.spawn(self._follow_if_watched, sender, news.commit)

    async def _follow_if_watched(self, sender: int, commit: int) -> None:
        if await self.presence.is_watched():
            self.follower.fetch(commit, sender)
