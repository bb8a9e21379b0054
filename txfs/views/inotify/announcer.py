"""Tells the watchers of the mount what commits have changed, after those have been answered.

Each event costs several requests, so only those are raised that someone is watching for.
"""

import logging

import trio

from txfs.views.family import Family
from txfs.views.inotify.charade import Charade
from txfs.views.inotify.news import News
from txfs.views.inotify.replay import Replay
from txfs.views.nodes import EPOCH_MASK, FILE_MASK
from txfs.views.registry import Registry

log = logging.getLogger(__name__)

# Finding the watchers goes through /proc. It may take this share of the time while commits go on.
_SEARCH_SHARE = 0.05
_LEAST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
_RESTART_PAUSE = 30.0
_FLUSH_PATIENCE = 10.0


class Announcer:
    def __init__(self, registry: Registry, shared: bool) -> None:
        self.charade = Charade()
        self._registry = registry
        self._shared = shared
        self._pending: dict[Family, News] = {}
        self._more = trio.Event()
        self._hurry = trio.Event()
        self._quiet = trio.Event()
        self._quiet.set()
        self._looked: trio.Event | None = None
        self._has_watchers = True

    async def is_watched(self) -> bool:
        """Whether any program may be watching any file of the mount."""
        if self._looked is None:
            self._looked = trio.Event()
        looked = self._looked
        self._more.set()
        with trio.move_on_after(2 * _LONGEST_PAUSE):
            await looked.wait()
        return self._has_watchers

    def add(self, views: Family, news: News) -> None:
        if not news:
            return
        if views in self._pending:
            self._pending[views].add(news)
        else:
            self._pending[views] = news
        self._more.set()
        if self._quiet.is_set():
            self._quiet = trio.Event()

    async def flush(self) -> None:
        self._hurry.set()
        with trio.move_on_after(_FLUSH_PATIENCE):
            await self._quiet.wait()

    async def run(self) -> None:
        await self._more.wait()
        while True:
            try:
                async with self.charade.running(
                    self._registry.path, self._registry.device, self._shared
                ):
                    await self._announce_for_ever()
            except (OSError, trio.BrokenResourceError) as error:
                log.warning("watchers may miss commits, since their helper has failed: %s", error)
            except Exception:
                log.exception("watchers may miss commits, after an internal error")
            self._quiet.set()
            await trio.sleep(_RESTART_PAUSE)

    async def _announce_for_ever(self) -> None:
        while True:
            if not self._pending and self._looked is None:
                self._quiet.set()
                self._more = trio.Event()
                await self._more.wait()
            pending, self._pending = self._pending, {}
            started = trio.current_time()
            looked, self._looked = self._looked, None
            watched = await self.charade.watched()
            self._has_watchers = watched != set()
            if looked is not None:
                looked.set()
            pause = (trio.current_time() - started) / _SEARCH_SHARE
            for views, news in pending.items():
                base, files = views.plain.base & ~EPOCH_MASK, None
                if watched is not None:
                    files = {one & FILE_MASK for one in watched if one & ~FILE_MASK == base}
                if not views.plain.ended and files != set():
                    self.add(views, await Replay(views, self.charade, news, files).run())
            if not self._pending:
                self._quiet.set()
            with trio.move_on_after(min(max(pause, _LEAST_PAUSE), _LONGEST_PAUSE)):
                await self._hurry.wait()
            self._hurry = trio.Event()
