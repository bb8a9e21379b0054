"""Tells the watchers of the mount what commits have changed, after those have been answered.

    A name is new, or stands for another file   CREATE; for a regular file MODIFY and CLOSE_WRITE
    A name is gone, also by a move              DELETE; with the last name, DELETE_SELF
    The contents have changed                   MODIFY and CLOSE_WRITE
    Other attributes have                       ATTRIB

Each event costs several requests, so only those are raised that someone is watching for.
"""

import contextlib
import logging
import stat
from collections.abc import Container

import trio

from txfs.errors import TxfsError
from txfs.fs import directories, inodes, keys
from txfs.fs.volume import Volume
from txfs.views.charade import Charade
from txfs.views.news import ATTRIBUTES, MODIFIED, MOST_CHANGES, Name, Named, News
from txfs.views.registry import Views

log = logging.getLogger(__name__)

# Finding the watchers goes through /proc. It may take this share of the time while commits go on.
_SEARCH_SHARE = 0.05
_LEAST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
_RESTART_PAUSE = 30.0
_CLOSE_PATIENCE = 0.2
_FLUSH_PATIENCE = 10.0
_MOST_DEPTH = 4096


class Announcer:
    def __init__(self, volume: Volume, views: Views, shared: bool) -> None:
        self.charade = Charade()
        self._volume = volume
        self._views = views
        self._shared = shared
        self._news = News()
        self._new_directories: list[int] = []
        self._more = trio.Event()
        self._hurry = trio.Event()
        self._quiet = trio.Event()
        self._quiet.set()

    def add(self, news: News) -> None:
        if not news:
            return
        if self._news:
            self._news.add(news)
        else:
            self._news = news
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
                async with self.charade.running(self._views.path, self._views.device, self._shared):
                    await self._announce_for_ever()
            except (OSError, trio.BrokenResourceError) as error:
                log.warning("watchers may miss commits, since their helper has failed: %s", error)
            self._quiet.set()
            await trio.sleep(_RESTART_PAUSE)

    async def _announce_for_ever(self) -> None:
        while True:
            if not (self._news or self._new_directories):
                self._quiet.set()
                self._more = trio.Event()
                await self._more.wait()
            news, self._news = self._news, News()
            started = trio.current_time()
            watched = await self.charade.watched()
            pause = (trio.current_time() - started) / _SEARCH_SHARE
            earlier, self._new_directories = self._new_directories, []
            if watched is None or watched:
                round = _Round(self._volume, self._views, self.charade, news, watched)
                self._new_directories = await round.run(earlier)
            if not (self._news or self._new_directories):
                self._quiet.set()
            with trio.move_on_after(min(max(pause, _LEAST_PAUSE), _LONGEST_PAUSE)):
                await self._hurry.wait()
            self._hurry = trio.Event()


class _Round:
    def __init__(
        self, volume: Volume, views: Views, charade: Charade, news: News, watched: set[int] | None
    ) -> None:
        self._latest = volume.latest
        self._plain = views.plain
        self._points = views.mount_points
        self._charade = charade
        self._news = news
        self._watched: Container[int] = self._plain.held if watched is None else watched
        self._all_watched = list(self._plain.held if watched is None else watched)
        self._former = {was.file: name for name, was in news.names.items() if was}
        self._elsewhere: set[bytes] | None = None
        self._close_deadline = trio.current_time() + _CLOSE_PATIENCE
        self._new_directories: list[int] = []

    async def run(self, new_before: list[int]) -> list[int]:
        """Returns the new directories. A recursive watcher is watching those by the next round."""
        news = self._news
        for directory in filter(self._watched.__contains__, new_before):
            with contextlib.suppress(TxfsError):
                for entry in directories.entries(self._latest, directory):
                    news.name_changed((directory, entry.name), None)
                    if news.overflowed:
                        break
        if news.overflowed:
            log.info("over %d changes at once; watchers hear only that all changed", MOST_CHANGES)
            files = dict.fromkeys(self._all_watched, MODIFIED | ATTRIBUTES)
        else:
            files = news.files
        names = []
        for name, was in news.names.items():
            await trio.lowlevel.checkpoint()
            if name[0] in self._watched or (was and was.file in self._watched):
                with contextlib.suppress(TxfsError):  # Damage costs only its own events.
                    names.append((len(self._way_to(name[0]) or ()), name, was))
        names.sort(key=lambda one: -one[0])  # A directory goes after what was in it.
        for step in self._remove, self._add:
            for _, name, was in names:
                with contextlib.suppress(TxfsError):
                    await step(name, was)
        for file, how in files.items():
            await trio.lowlevel.checkpoint()
            with contextlib.suppress(TxfsError):
                await self._change(file, how)
        return self._new_directories

    def _now(self, name: Name) -> Named | None:
        entry = directories.lookup(self._latest, *name)
        return Named(entry.file, entry.type) if entry else None

    def _way_to(self, directory: int) -> list[tuple[Name, int | None]] | None:
        """The names from the root. A removed directory comes with its number, and others None."""
        way: list[tuple[Name, int | None]] = []
        while directory != keys.ROOT and len(way) < _MOST_DEPTH:
            if name := next(directories.names_of(self._latest, directory), None):
                way.append((name, None))
            elif (name := self._former.get(directory)) and not self._now(name):
                way.append((name, directory))
            else:
                return None
            directory = name[0]
        return way[::-1] if directory == keys.ROOT else None

    def _stand_in(self, was: Named) -> Named:
        """The file itself if the kernel still has it, so that its own watchers hear of its end."""
        inode = inodes.find(self._latest, was.file) if was.file in self._plain.held else None
        return was if inode and not inode.links else self._charade.ghost(was.type)

    async def _play(
        self, verb: str, name: Name, pretended: Named | None, appearing: Named | None = None
    ) -> bool:
        """Makes one call on a name that, for the herald, stands for `pretended`."""
        if (way := self._way_to(name[0])) is None:
            return False
        path, names = [step[1] for step, _ in way] + [name[1]], {}
        ghosts: dict[int, int] = {}
        for (parent, step), removed in way:
            if removed:
                stand_in = self._stand_in(Named(removed, stat.S_IFDIR))
                names[ghosts.get(parent, parent), step], ghosts[removed] = stand_in, stand_in.file
        if (now := self._now(name)) and now.file in self._plain.held:
            await self._await_close(now.file)
            if self._elsewhere is None and stat.S_ISDIR(now.type):
                self._elsewhere = await self._points.everywhere()
        last = {(ghosts.get(name[0], name[0]), name[1]): pretended}
        return await self._charade.play(
            verb, path, names | last, appearing, lambda: self._may_hide(name, b"/".join(path))
        )

    async def _await_close(self, file: int) -> None:
        while self._plain.usage.is_open(file) and trio.current_time() < self._close_deadline:
            await trio.sleep(0.005)

    def _may_hide(self, name: Name, path: bytes) -> bool:
        """The kernel would unmount what is below the name, and call an open file deleted."""
        if (now := self._now(name)) and self._plain.usage.is_open(now.file):
            return False
        points = self._points.here() | (self._elsewhere or set())
        return not any((point + b"/").startswith(path + b"/") for point in points)

    async def _remove(self, name: Name, was: Named | None) -> None:
        now = self._now(name)
        if not was or was == now:
            return
        is_directory = stat.S_ISDIR(was.type)
        # To a directory's watchers, a file that is replaced was never missing.
        if not now or is_directory or now.type != was.type or was.file in self._watched:
            played = await self._play(
                "rmdir" if is_directory else "unlink", name, self._stand_in(was)
            )
            if not played and not now:
                await self._change(name[0], MODIFIED | ATTRIBUTES)

    async def _add(self, name: Name, was: Named | None) -> None:
        now = self._now(name)
        if not now or was == now:
            return
        if stat.S_ISDIR(now.type):
            # A directory has one entry in the kernel, which this also puts back in its place.
            played = await self._play("mkdir", name, None, now)
            if now.file not in self._former:
                self._new_directories.append(now.file)
        elif stat.S_ISREG(now.type):
            played = await self._play("create", name, None, self._charade.ghost(stat.S_IFREG))
        else:
            played = await self._play("mknod", name, None, self._charade.ghost(stat.S_IFIFO))
        if not played:
            await self._change_at(name, now.file, MODIFIED | ATTRIBUTES)

    async def _change(self, file: int, how: int) -> None:
        if file == keys.ROOT:
            if file in self._watched and how & ATTRIBUTES:
                await self._charade.play("touch", [b"."], {})
            return
        heard = False
        for name in list(directories.names_of(self._latest, file)):
            announced = name in self._news.names and file not in self._watched
            if (name[0] in self._watched and not announced) or (
                file in self._watched and not heard
            ):
                heard = True
                await self._change_at(name, file, how)

    async def _change_at(self, name: Name, file: int, how: int) -> None:
        way, inode = self._way_to(name[0]), inodes.find(self._latest, file)
        if way is None or not inode:
            return
        path = [step[1] for step, _ in way] + [name[1]]
        if how & ATTRIBUTES:
            await self._charade.play("touch", path, {})
        if how & MODIFIED and stat.S_ISREG(inode.mode):
            # Nobody could run a program while the herald had it open for writing.
            runnable = inode.mode & (stat.S_IXUSR | stat.S_IXGRP | stat.S_IXOTH)
            played = await self._charade.play("modify" if runnable else "rewrite", path, {})
            if runnable or not played:
                await self._play("create", name, None, self._charade.ghost(stat.S_IFREG))
