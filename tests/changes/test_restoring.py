"""What a restore copies and what it keeps, on the engine."""

import contextlib
import errno
import random
import stat
from functools import partial

import pytest

from tests.store.support import new_store, on_volume, problems, put
from txfs.changes.restoring import Restorer
from txfs.errors import TxfsError
from txfs.fs import attributes, contents, directories, inodes, keys, namespace, paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.store.layout import PAGE
from txfs.txn.versions import Fixed

NOISE = random.Random(0).randbytes(300 * PAGE + 5)


def number(reader, path):
    return paths.resolve(reader, SYSTEM, path, follow=False).file


def place(tx, path):
    return paths.resolve(tx, SYSTEM, path, follow=False)[:2]


def write(path, offset, data):
    return lambda tx: contents.write(tx, SYSTEM, number(tx, path), offset, data)


def update(path, **wanted):
    return lambda tx: attributes.update(tx, SYSTEM, number(tx, path), Attributes(**wanted))


def punch(path, low, high):
    return lambda tx: contents.erase(tx, SYSTEM, number(tx, path), (low, high), 0)


def move(old, new):
    return lambda tx: namespace.rename(tx, SYSTEM, place(tx, old), place(tx, new))


def link(old, new):
    return lambda tx: namespace.link(tx, SYSTEM, number(tx, old), *place(tx, new))


def create(path, mode=stat.S_IFREG | 0o644):
    return lambda tx: namespace.create(tx, SYSTEM, *place(tx, path), mode)


def remove(path):
    return lambda tx: namespace.remove(tx, SYSTEM, *place(tx, path), False)


def described(reader, top=keys.ROOT, prefix=b""):
    """By path: the file's number, and all that a restore has to bring back."""
    found = {}
    for entry in sorted(directories.entries(reader, top)):
        name, file, kind = entry.name, entry.file, entry.type
        inode = inodes.peek(reader, file)
        facts = [inode.mode, inode.uid, inode.mtime, inode.size, xattrs.peek(reader, file)]
        if stat.S_ISDIR(kind):
            found |= described(reader, file, prefix + name + b"/")
        else:
            spans = reader.allocated(file, 0, inode.size)
            facts.append({at for low, high in spans for at in range(low, high, PAGE)})
            facts.append(contents.read(reader, file, 0, inode.size))
        found[prefix + name] = file, facts
    return found


def up_to_numbers(found):
    first = {}
    return {path: (first.setdefault(file, path), facts) for path, (file, facts) in found.items()}


async def restore(volume, path=b"", is_open=lambda _: False, first=()):
    """Returns the bytes that it wrote. The steps of `first` precede it in its transaction."""
    tx, store, written = volume.manager.begin(), volume.store, []
    for step in first:
        await volume.manager.perform(tx, step)
    snapshot, real = store.snapshot_tree(store.snapshot(b"s")), contents.write
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contents, "write", lambda *all: (written.append(len(all[-1])), real(*all)))
        await Restorer(partial(volume.manager.perform, tx), snapshot, is_open).restore(path)
    await volume.manager.commit(tx)
    return sum(written)


def after_changes(steps, script, data=NOISE):
    """Runs `script(volume, what the snapshot holds)` once `steps` have changed its file d/f."""

    async def run(volume):
        await put(volume, {b"d/f": data})
        await volume.create_snapshot(b"s")
        before = described(volume.latest)
        for step in steps:
            await volume.manager.perform_plain(step)
        await script(volume, before)

    on_volume(store := new_store(), run)
    assert problems(store) == []


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize(
    ("steps", "copied"),
    [
        ([update(b"d/f", mode=0o600)], 0),
        ([write(b"d/f", 200 * PAGE + 7, b"changed")], PAGE),
        ([write(b"d/f", 0, NOISE)], 0),
        ([write(b"d/f", len(NOISE), b"appended" * 9000)], 5),
        ([update(b"d/f", size=299 * PAGE - 1)], 2 * PAGE + 5),
        ([punch(b"d/f", PAGE, 3 * PAGE)], 2 * PAGE),
        ([move(b"d/f", b"g")], 0),
        ([move(b"d", b"e"), create(b"d")], 0),
        ([create(b"g"), write(b"g", 0, b"!" + NOISE[1:]), move(b"g", b"d/f")], PAGE),
        ([remove(b"d/f")], len(NOISE)),
    ],
)
def test_only_pages_that_differ_are_copied(steps, copied, joined):
    async def script(volume, before):
        assert await restore(volume, first=steps * joined) == copied
        assert up_to_numbers(described(volume.latest)) == up_to_numbers(before)
        await volume.manager.perform_plain(update(b"d/f", mode=0o400))
        assert await restore(volume) == 0

    after_changes([] if joined else steps, script)


def test_shared_pages_are_not_even_read():
    async def script(volume, _):
        before = volume.store.disk.bytes_read
        await restore(volume)
        assert volume.store.disk.bytes_read - before < 10 * PAGE

    after_changes([update(b"d/f", mode=0o600)], script)


@pytest.mark.parametrize(
    ("data", "step", "is_open", "kept"),
    [
        (b"text", write(b"d/f", 3, b"!"), False, True),
        (b"text", write(b"d/f", 3, b"!"), True, False),
        (b"text", update(b"d/f", mode=0o600), True, True),
        (b"text", update(b"d/f", uid=7), True, False),
        (b"\x7fELF program", write(b"d/f", 9, b"!"), False, False),
        (b"#!/bin/sh", write(b"d/f", 9, b"!"), False, False),
        (b"#!/bin/sh", update(b"d/f", mode=0o600), False, True),
    ],
)
def test_a_file_that_may_be_in_use_is_replaced_and_not_rewritten(data, step, is_open, kept):
    async def script(volume, before):
        await restore(volume, is_open=lambda _: is_open)
        after = described(volume.latest)
        assert up_to_numbers(after) == up_to_numbers(before) and (after == before) == kept

    after_changes([step], script, data)


@pytest.mark.parametrize("seed", range(80))
def test_random_changes_are_undone_and_nothing_outside_is_touched(seed):
    draw = random.Random(seed)
    names = [b"/".join(draw.choices([b"a", b"b", b"c"], k=draw.randint(1, 3))) for _ in range(12)]

    async def change(volume, count):
        for _ in range(count):
            one, other = draw.sample(names, 2)
            at, data = (
                draw.choice((0, 9, PAGE, 5 * PAGE + 1)),
                draw.randbytes(draw.choice((1, 6000))),
            )
            file = number(volume.latest, one) if resolves(volume.latest, one) else None
            steps = [create(one), create(one, stat.S_IFDIR | 0o755)]
            if file:
                steps = [move(one, other), link(one, other), remove(one), update(one, uid=at)]
            if file and not inodes.peek(volume.latest, file).is_directory:
                steps += write(one, at, data), punch(one, at, 2 * at), update(one, size=at)
            if resolves(volume.latest, one) and resolves(volume.latest, other):
                with contextlib.suppress(TxfsError):
                    await volume.manager.perform_plain(draw.choice(steps))

    async def run(volume):
        await change(volume, 150)
        await volume.create_snapshot(b"s")
        then = described(Fixed(volume.store.tree))
        await change(volume, draw.choice((10, 100)))
        before, top = described(volume.latest), draw.choice([b"", *sorted(then)[:3]])

        def part(found, inside):
            below = {p for p in found if not top or (p + b"/").startswith(top + b"/")}
            others = {p for p in found.keys() - below if not top.startswith(p + b"/")}
            return {path: found[path] for path in sorted(below if inside else others)}

        try:
            await restore(volume, top, lambda file: file % 3 == 0)
        except TxfsError as error:
            assert error.errno == errno.ENOTDIR and b"/" in top
            return
        after = described(volume.latest)
        assert up_to_numbers(part(after, True)) == up_to_numbers(part(then, True))
        assert part(after, False) == part(before, False)

    on_volume(store := new_store(), run)
    assert problems(store) == []


def resolves(reader, path):
    """Whether the directory of `path` exists."""
    try:
        return not paths.resolve(reader, SYSTEM, path).rest
    except TxfsError:
        return False
