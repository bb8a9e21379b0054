"""A mount and a branch on the engine, changed by a few shell-like words."""

import functools
import inspect
import json
import math
import stat
from functools import partial

import trio

from tests.store.support import new_store, on_volume, problems
from txfs.changes import merging, reverting
from txfs.changes.packed import Text
from txfs.changes.selection import Selection
from txfs.fs import attributes, clock, contents, directories, inodes, keys, namespace, paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.txn.transaction import State


def number(reader, path):
    return paths.resolve(reader, SYSTEM, path.encode(), follow=False).file


def inode(reader, path):
    return inodes.peek(reader, number(reader, path))


def _place(tx, path):
    return paths.resolve(tx, SYSTEM, path.encode(), follow=False)[:2]


def step(words, tx, caller=SYSTEM):
    """`put` writes in place, and `save` replaces the file, as editors do."""
    verb, path, *rest = words.split()
    file, word = number(tx, path), "".join(rest[:1])
    if verb in ("rm", "save") and file:
        is_directory = inodes.peek(tx, file).is_directory
        for entry in list(directories.entries(tx, file)) if is_directory else ():
            step(f"rm {path}/{entry.name.decode()}", tx)
        namespace.remove(tx, caller, *_place(tx, path), is_directory)
        file = None
    if verb in ("put", "save"):
        file = file or namespace.create(tx, caller, *_place(tx, path), stat.S_IFREG | 0o644)[0]
        text = word.replace(",", "\n").encode()
        contents.replace(tx, caller, file, inodes.peek(tx, file), text)
    elif verb == "mkdir":
        namespace.create(tx, caller, *_place(tx, path), stat.S_IFDIR | 0o755)
    elif verb == "symlink":
        namespace.create(tx, caller, *_place(tx, path), stat.S_IFLNK | 0o777, 0, word.encode())
    elif verb == "mv":
        namespace.rename(tx, caller, _place(tx, path), _place(tx, word))
    elif verb == "ln":
        namespace.link(tx, caller, file, *_place(tx, word))
    elif verb == "xattr":
        xattrs.put(tx, caller, file, word.encode(), rest[1].encode())
    elif verb != "rm":
        field = {"chmod": "mode", "chown": "uid", "chgrp": "gid", "touch": "mtime"}[verb]
        value = int(word, 8 if verb == "chmod" else 10) if word else clock.now()
        attributes.update(tx, caller, file, Attributes(**{field: value}))


async def do(volume, script, caller=SYSTEM, tx=None):
    perform = partial(volume.manager.perform, tx) if tx else volume.manager.perform_plain
    for words in filter(str.strip, script.split(";")):
        await perform(partial(step, words, caller=caller))


def text_of(reader, file):
    found = inodes.peek(reader, file)
    if stat.S_ISLNK(found.mode):
        return "->" + directories.link_target(reader, file).decode()
    return "/" if found.is_directory else contents.read(reader, file, 0, found.size).decode()


def walk(reader, top=keys.ROOT, prefix=""):
    """Each path with its directory, its name and its file. Directories come before their files."""
    for entry in sorted(directories.entries(reader, top)):
        name, file, kind = entry.name, entry.file, entry.type
        yield prefix + name.decode(), top, name, file
        if stat.S_ISDIR(kind):
            yield from walk(reader, file, f"{prefix}{name.decode()}/")


def listing(reader):
    """Such as `a=text d/ d/b=text`."""
    texts = ((path, text_of(reader, file)) for path, _, _, file in walk(reader))
    return " ".join(f"{path}/" if text == "/" else f"{path}={text}" for path, text in texts)


def selecting(only="", exclude=""):
    return Selection(only.encode().split(), exclude.encode().split())


async def atomically(volume, work):
    tx = volume.manager.begin()
    try:
        result = await work(partial(volume.manager.perform, tx))
        await volume.manager.commit(tx)
        return result
    finally:
        if tx.state in (State.ACTIVE, State.DOOMED):
            await volume.manager.abort(tx)


async def keep_only(perform, only, caller=SYSTEM):
    """Returns whether anything was left out."""
    if take_back := await reverting.unselected(perform, caller, selecting(only)):
        await take_back()
    return bool(take_back)


class Pair:
    def __init__(self, mount, branch, caller=SYSTEM):
        self.mount, self.branch, self.caller = mount, branch, caller
        self.open = set()

    @classmethod
    async def after(cls, mount, base, in_branch="", on_mount="", caller=SYSTEM):
        await do(mount, base)
        pair = cls(mount, await mount.create_branch(b"b", caller.uid), caller)
        await do(pair.branch, in_branch, caller)
        await do(mount, on_mount)
        return pair

    @property
    def files(self):
        return listing(self.mount.latest)

    async def merge(self, only="", exclude="", **options):
        arguments = self.branch, self.caller, self.open.__contains__, selecting(only, exclude)
        return await atomically(self.mount, lambda do: merging.merge(do, *arguments, **options))

    async def revert(self, *paths):
        arguments = self.branch, self.caller, self.open.__contains__, [*map(str.encode, paths)]
        await atomically(self.branch, lambda do: reverting.revert_in_branch(do, *arguments))

    async def changes(self, only="", exclude="", **options):
        text, chosen = Text(), selecting(only, exclude)
        time = trio.lowlevel.current_clock()
        time.autojump_threshold = math.inf  # Patches are made in a thread.
        self.token = await merging.write_branch_diff(
            text, self.branch, self.caller, chosen, **options
        )
        time.autojump_threshold = 0
        return json.loads(b"".join(text))

    async def diff(self, **options):
        """Such as `M a, D! b`, where `!` marks a conflict."""
        changes = await self.changes(**options)
        return ", ".join(f"{c['change']}{'!' * ('conflict' in c)} {c['path']}" for c in changes)


def on_a_volume(test):
    """Gives the test a running volume, as its first argument, and checks the store afterwards."""

    @functools.wraps(test)
    def run(**arguments):
        on_volume(store := new_store(), partial(test, **arguments))
        assert problems(store) == []

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values()][1:])
    return run
