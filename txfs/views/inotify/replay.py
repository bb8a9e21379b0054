"""Turns one batch of news into the herald's calls, and so into inotify events.

    A name is new, or stands for a new file   CREATE; for a regular file also MODIFY and CLOSE_WRITE
    A name is gone                            DELETE; with a file's last name, DELETE_SELF
    A file or directory has moved             MOVED_FROM, MOVED_TO and MOVE_SELF
    The contents have changed                 MODIFY and CLOSE_WRITE
    Other attributes have                     ATTRIB

Where one of these cannot be raised, the watcher gets a coarser one for the same place.
"""

import contextlib
import itertools
import logging
import os
import stat
from collections.abc import Awaitable, Callable, Collection

import trio

from txfs.errors import TxfsError
from txfs.fs import directories, inodes, keys
from txfs.views import processes
from txfs.views.family import Family
from txfs.views.inotify.charade import Charade
from txfs.views.inotify.news import ATTRIBUTES, MODIFIED, MOST_CHANGES, Name, Named, News

log = logging.getLogger(__name__)

_CLOSE_PATIENCE = 0.2
_OCCUPANCY_AGE = 0.02
_MOST_DEPTH = 2048
_RUNNABLE = stat.S_IXUSR | stat.S_IXGRP | stat.S_IXOTH

Way = list[tuple[Name, int | None]]
"""The names from the root to a directory. One that has been removed comes with its number."""


class Replay:
    def __init__(
        self, views: Family, charade: Charade, news: News, watched: set[int] | None
    ) -> None:
        self._latest = views.plain.latest
        self._plain = views.plain
        self._points = views.mount_points
        self._charade = charade
        self._news = news
        # Nobody can watch a file that the kernel does not have.
        self._watched: Collection[int] = self._plain.held if watched is None else watched
        self._former = {was.file: name for name, was in news.names.items() if was}
        self._created: set[Name] = set()
        self._elsewhere: set[bytes] | None = None
        self._root = os.path.join(os.fsencode(views.registry.path), *views.plain.way, b"")
        self._occupied: set[bytes] = set()
        self._occupied_until = 0.0
        self._close_deadline = trio.current_time() + _CLOSE_PATIENCE
        self._sequel = News()

    async def run(self) -> News:
        """Returns what is left for the next batch."""
        for directory in filter(self._watched.__contains__, self._news.new_directories):
            await self._note_contents(directory)
        files = self._news.files
        if self._news.overflowed:
            log.info(
                "over %d changes at once: watchers hear only that all has changed", MOST_CHANGES
            )
            files = dict.fromkeys(self._watched, MODIFIED | ATTRIBUTES)
        gone, come = await self._changed_names()
        moves = _pair(gone, come, self._destination)
        for name, was in gone.items():
            if name not in moves:
                await _try(self._remove(name, was))
        for old in _in_order(moves):
            if await _try(self._move(old, moves[old], gone[old])):
                come.pop(moves[old], None)
                del moves[old]
        for old in moves:
            await _try(self._remove(old, gone[old]))
        for name in come:
            await _try(self._add(name))
        for file, how in files.items():
            await _try(self._change(file, how))
        return self._sequel

    async def _note_contents(self, directory: int) -> None:
        with contextlib.suppress(TxfsError):
            for entry in itertools.islice(
                directories.entries(self._latest, directory), MOST_CHANGES
            ):
                self._news.name_changed((directory, entry.name), None)
        await trio.lowlevel.checkpoint()

    async def _changed_names(self) -> tuple[dict[Name, Named], dict[Name, Named]]:
        """What watched names stood for, deepest first, and what they stand for now."""
        gone, come = [], {}
        for name, was in self._news.names.items():
            await trio.lowlevel.checkpoint()
            with contextlib.suppress(TxfsError):
                now = self._now(name)
                if now != was and was and (name[0] in self._watched or was.file in self._watched):
                    gone.append((-len(self._way_to(name[0]) or ()), name, was))
                if now != was and now and name[0] in self._watched:
                    come[name] = now
        return {name: was for _, name, was in sorted(gone)}, come

    def _destination(self, directory: int) -> Name | None:
        with contextlib.suppress(TxfsError):
            return next(directories.names_of(self._latest, directory), None)
        return None

    # Each kind of change

    async def _remove(self, name: Name, was: Named) -> bool:
        now, is_directory = self._now(name), stat.S_ISDIR(was.type)
        if now and now.type == was.type and not is_directory and was.file not in self._watched:
            return True  # To a directory's watchers, a file that is replaced was never missing.
        verb = "rmdir" if is_directory else "unlink"
        return await self._play(verb, {name: self._stand_in(was)}) or await self._change(
            name[0], ATTRIBUTES
        )

    async def _move(self, old: Name, new: Name, moved: Named) -> bool:
        return self._now(new) == moved and await self._play("rename", {old: moved, new: None})

    async def _add(self, name: Name) -> bool:
        if not (now := self._now(name)):
            return False
        if stat.S_ISDIR(now.type):
            # A directory has only one entry in the kernel, so no ghost can stand in for it.
            played = await self._play("mkdir", {name: None}, now)
            if now.file not in self._former:
                self._sequel.directory_appeared(now.file)
        elif stat.S_ISREG(now.type):
            played = await self._play("create", {name: None}, self._charade.ghost(stat.S_IFREG))
        else:
            played = await self._play("mknod", {name: None}, self._charade.ghost(stat.S_IFIFO))
        self._created.add(name)
        return played or await self._change_at(name, now.file, MODIFIED | ATTRIBUTES)

    async def _change(self, file: int, how: int) -> bool:
        if file == keys.ROOT:
            wanted = file in self._watched and how & ATTRIBUTES
            return bool(wanted) and await self._charade.play(self._plain, "touch", [[b"."]], {})
        names = list(directories.names_of(self._latest, file))
        heard = [name for name in names if name[0] in self._watched and name not in self._created]
        for name in heard or (names[:1] if file in self._watched else ()):
            await self._change_at(name, file, how)
        return True

    async def _change_at(self, name: Name, file: int, how: int) -> bool:
        way, inode = self._way_to(name[0]), inodes.find(self._latest, file)
        if way is None or not inode:
            return False
        path = [[*(step for (_, step), _ in way), name[1]]]
        if how & ATTRIBUTES:
            await self._charade.play(self._plain, "touch", path, {})
        if how & MODIFIED and stat.S_ISREG(inode.mode):
            # Nobody could start a program while the herald had it open for writing.
            runnable = inode.mode & _RUNNABLE
            if (
                not await self._charade.play(
                    self._plain, "modify" if runnable else "rewrite", path, {}
                )
                or runnable
            ):
                await self._play("create", {name: None}, self._charade.ghost(stat.S_IFREG))
        return True

    # Pretending

    def _now(self, name: Name) -> Named | None:
        entry = directories.lookup(self._latest, *name)
        return Named(entry.file, entry.type) if entry else None

    def _way_to(self, directory: int) -> Way | None:
        way: Way = []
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
        """A removed file itself, if the kernel still has it, so that its own watchers hear."""
        inode = inodes.find(self._latest, was.file) if was.file in self._plain.held else None
        return was if inode and not inode.links else self._charade.ghost(was.type)

    async def _play(
        self, verb: str, pretended: dict[Name, Named | None], appearing: Named | None = None
    ) -> bool:
        """Makes one call on these names, while for the herald they stand for what is given."""
        script: dict[Name, Named | None] = {}
        paths: dict[Name, list[bytes]] = {}
        stand_ins: dict[int, Named] = {}

        def shown(directory: int) -> int:
            return stand_ins[directory].file if directory in stand_ins else directory

        for name, named in pretended.items():
            if (way := self._way_to(name[0])) is None:
                return False
            for (parent, step), removed in way:
                if removed and removed not in stand_ins:
                    stand_ins[removed] = self._stand_in(Named(removed, stat.S_IFDIR))
                    script[shown(parent), step] = stand_ins[removed]
            script[shown(name[0]), name[1]] = named
            paths[name] = [*(step for (_, step), _ in way), name[1]]
            await self._prepare_to_hide(name)

        def is_safe() -> bool:
            return all(self._may_hide(name, b"/".join(path)) for name, path in paths.items())

        played = is_safe() and await self._charade.play(
            self._plain, verb, list(paths.values()), script, appearing, is_safe
        )
        for name, path in paths.items():
            # A process that is inside a hidden directory has no path until this.
            if (now := self._now(name)) and stat.S_ISDIR(now.type) and now.file in self._plain.held:
                await self._charade.play(self._plain, "look", [path], {})
        return played

    async def _prepare_to_hide(self, name: Name) -> None:
        if not (now := self._now(name)) or now.file not in self._plain.held:
            return
        while self._plain.usage.is_open(now.file) and trio.current_time() < self._close_deadline:
            await trio.sleep(0.005)
        if not stat.S_ISDIR(now.type):
            return
        if self._elsewhere is None:
            self._elsewhere = await self._points.everywhere()
        if trio.current_time() >= self._occupied_until:
            found = await trio.to_thread.run_sync(processes.working_directories)
            self._occupied = {one[len(self._root) :] for one in found if one.startswith(self._root)}
            self._occupied_until = trio.current_time() + _OCCUPANCY_AGE

    def _may_hide(self, name: Name, path: bytes) -> bool:
        """The kernel would unmount what is below the name, and call an open file deleted.

        A process that works below it would for a moment have no path, or its old path and `..`.
        """
        if (now := self._now(name)) and self._plain.usage.is_open(now.file):
            return False
        points = self._points.here() | (self._elsewhere or set()) | self._occupied
        return not any((point + b"/").startswith(path + b"/") for point in points)


async def _try(step: Awaitable[bool]) -> bool:
    """Damage costs only the events of the damaged file."""
    await trio.lowlevel.checkpoint()
    try:
        return await step
    except TxfsError:
        return False


def _pair(
    gone: dict[Name, Named], come: dict[Name, Named], destination: Callable[[int], Name | None]
) -> dict[Name, Name]:
    """The old and the new name of whatever has moved."""
    arrivals = {now: name for name, now in come.items()}
    found = {
        name: destination(was.file) if stat.S_ISDIR(was.type) else arrivals.pop(was, None)
        for name, was in gone.items()
    }
    return {old: new for old, new in found.items() if new}


def _in_order(moves: dict[Name, Name]) -> list[Name]:
    """Each move after the one that frees its new name. Moves that form a ring are left out."""
    sources = {new: old for old, new in moves.items()}
    ordered = [old for old, new in moves.items() if new not in moves]
    for old in ordered:
        if old in sources:
            ordered.append(sources[old])
    return ordered
