"""Tells the watchers on this host what other hosts have committed."""

from contextlib import ExitStack
from dataclasses import dataclass

import trio

from txfs.changes.pacing import Pace
from txfs.control.realms import Realm, Realms
from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.store.btree import Tree
from txfs.store.compare import differences
from txfs.store.layout import key_file
from txfs.views.inotify.news import ATTRIBUTES, MODIFIED, Named, News

_FINISH_PATIENCE = 5.0


@dataclass
class _Advance:
    realm: Realm
    before: Tree
    after: Tree
    kept: ExitStack


class Newsroom:
    """Comparing versions costs what has changed, so it is done only if anyone is watching."""

    def __init__(self, realms: Realms) -> None:
        self._realms = realms
        self._advances: list[_Advance] = []
        self._is_running = False

    def note(self, realm: Realm, before: Tree) -> None:
        store, last = realm.volume.store, self._advances[-1] if self._advances else None
        with ExitStack() as superseded:
            if last and last.realm is realm and last.after.root is before.root:
                superseded.enter_context(self._advances.pop().kept)
                before = last.before
            kept = ExitStack()
            for tree in (before, store.tree):
                kept.enter_context(store.space.keeping(tree.number))
        self._advances.append(_Advance(realm, before, store.tree, kept))
        if not self._is_running:
            self._is_running = True
            self._realms.registry.start_soon(self._run)

    async def finish(self) -> None:
        with trio.move_on_after(_FINISH_PATIENCE):
            while self._is_running:
                await self._realms.announcer.flush()  # It then looks for watchers at once.
                await trio.sleep(0.01)

    async def _run(self) -> None:
        announcer = self._realms.announcer
        while self._advances:
            # The answer does not hold for later ones: a program may begin to watch meanwhile.
            advances, self._advances = self._advances, []
            is_watched = await announcer.is_watched()
            for advance in advances:
                with advance.kept:
                    if is_watched:
                        announcer.add(advance.realm.views, await _news_of(advance))
        self._is_running = False


async def _news_of(advance: _Advance) -> News:
    news, held, pace = News(), advance.realm.views.plain.held, Pace()
    try:
        for key, old, new in differences(advance.before, advance.after):
            file, kind = key_file(key), keys.kind_of(key)
            if kind == keys.ENTRY and file in held:
                was = Named(*keys.entry_target(old)) if old else None
                news.name_changed((file, keys.entry_name(key)), was)
            elif kind == keys.INODE and file and old and new:
                _note_file(news, file, advance)
            if news.overflowed:
                break
            await pace.step()
    except TxfsError:
        news.overflowed = True  # The host was out, and its old version has been overwritten.
    return news


def _note_file(news: News, file: int, advance: _Advance) -> None:
    old, new = (inodes.stored(tree, file) for tree in (advance.before, advance.after))
    if old and new and new.links:
        is_modified = (old.mtime, old.size) != (new.mtime, new.size)
        access = ((one.mode, one.uid, one.gid, one.acl, one.atime) for one in (old, new))
        has_new_attributes = not is_modified or len(set(access)) > 1
        news.file_changed(file, MODIFIED * is_modified | ATTRIBUTES * has_new_attributes)
