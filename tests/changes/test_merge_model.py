"""Random changes on both sides merge as a simple model says.

The model holds whole trees in dictionaries, and merges each name and each file by itself.
"""

import contextlib
import errno
import os
import random
from collections import Counter
from functools import partial
from typing import NamedTuple

import pytest

from tests.changes.support import Pair, do, keep_only, listing, number, on_a_volume, text_of, walk
from txfs.backup.invariants import Invariants
from txfs.changes import reverting
from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.access import SYSTEM
from txfs.store.btree import ALL_KEYS
from txfs.store.layout import key_file
from txfs.txn.versions import Fixed

SEEDS = range(*map(int, os.environ.get("TXFS_MERGE_SEEDS", "0 4").split()))
BASE = "mkdir a; mkdir a/b; mkdir b; put a/c 1; put a/b/d 2; put b/a 3; put c 4; ln c b/d; put d 5"


class World(NamedTuple):
    names: dict
    """From a directory and a name to a file."""
    files: dict
    """From a file to its mode and its text."""

    def names_of(self, file):
        return {name for name, other in self.names.items() if other == file}

    def paths(self, top=keys.ROOT, prefix=""):
        for (directory, name), file in sorted(self.names.items(), key=lambda item: item[0][1]):
            if directory == top:
                yield prefix + name.decode(), (directory, name), file
                yield from self.paths(file, f"{prefix}{name.decode()}/")

    def shape(self):
        first = {}
        return {p: (first.setdefault(file, p), self.files[file]) for p, _, file in self.paths()}


NOWHERE = World({}, {})


def read(reader, ancestor=NOWHERE, numbers=None, branch=None):
    """The tree in the ancestor's numbers, and the true number for each of those.

    A file that replaces a vanished one gets its number. With `branch` this is the mount, whose new
    files get the number of the branch's new file with the same name, or else a negative one.
    """
    found, world = list(walk(reader)), World({}, {})
    alive = {file for *_, file in found}
    labels = {keys.ROOT: keys.ROOT} | {n: f for f, n in (numbers or {}).items() if n in alive}
    found.sort(key=lambda entry: b"" if text_of(reader, entry[3]) == "/" else entry[2])

    def label(file, mode):
        names = {(labels[top], name) for _, top, name, other in found if other == file}
        for side in filter(None, (ancestor, branch)):
            for one in filter(None, map(side.names.get, sorted(names))):
                if side is ancestor:
                    fits = names == side.names_of(one)
                else:
                    fits = one not in ancestor.files and min(side.names_of(one)) in names
                if fits and one not in labels.values() and side.files[one][0] >> 12 == mode >> 12:
                    return one
        return -file if branch else file

    for _, directory, name, file in found:
        mode = inodes.peek(reader, file).mode
        labels[file] = labels.get(file) or label(file, mode)
        world.names[labels[directory], name] = labels[file]
        world.files[labels[file]] = mode, text_of(reader, file)
    return world, {label: file for file, label in labels.items()}


def chosen_part(old, new, top):
    """The ancestor with the branch's changes below `top`, or None if they cannot go alone."""
    everything = [*old.paths(), *new.paths()]
    directories = [(keys.ROOT, "")] + [(file, path + "/") for path, _, file in everything]

    def is_chosen(name):
        paths = (path + name[1].decode() for file, path in directories if file == name[0])
        return any((path + "/").startswith(top) for path in paths)

    changed = {name for name in old.names | new.names if old.names.get(name) != new.names.get(name)}
    chosen = set(filter(is_chosen, changed))
    for _ in range(len(changed)):
        for directory, _ in list(chosen):
            chosen |= set() if directory in old.files else new.names_of(directory)
    for file in old.files.keys() & new.files.keys():
        lost, gained = old.names_of(file) & changed, new.names_of(file) & changed
        if lost and gained and len({name in chosen for name in lost | gained}) > 1:
            return None
    names = {
        name: (new if name in chosen else old).names.get(name) for name in old.names | new.names
    }
    names = {name: file for name, file in names.items() if file}
    taken = {f for f in new.files if f not in old.files or any(map(is_chosen, new.names_of(f)))}
    part = World(names, {f: (new if f in taken else old).files[f] for f in names.values()})
    return part if len(list(part.paths())) == len(names) else None


def merged(old, branch, mount):
    """None for a conflict."""

    def pick(before, one, other):
        if before not in (one, other) and one != other:
            raise LookupError
        return other if one == before else one

    result = World({}, {})
    try:
        for name in old.names | branch.names | mount.names:
            if file := pick(*(side.names.get(name) for side in (old, branch, mount))):
                result.names[name] = file
        for file in result.names.values():
            sides = [side.files.get(file) for side in (old, branch, mount)]
            result.files[file] = pick(sides[0], sides[1] or sides[0], sides[2] or sides[0])
    except LookupError:
        return None
    for file, state in old.files.items():
        before, ours, theirs = (side.names_of(file) for side in (old, branch, mount))
        edited = [side.files.get(file, state) != state for side in (branch, mount)]
        lost, gained, strange = before - ours, ours - before, theirs - before - ours
        is_file = state[1] != "/"
        if (
            ((gained or edited[0]) and not theirs)
            or (edited[0] and not result.names_of(file) and branch.files[file] != mount.files[file])
            or (lost - theirs and strange)
            or (lost & theirs and edited[1] and not gained)
            or (is_file and edited[1] and any(name in branch.names for name in lost & theirs))
            or (
                is_file
                and edited[0]
                and branch.files[file] != mount.files[file]
                and any(mount.names.get(name, file) != file for name in before & ours)
            )
        ):
            return None
    if any(is_backup_changed(old, branch, mount, name) for name in old.names):
        return None
    folders = [file for file in result.names.values() if result.files[file][1] == "/"]
    is_tree = len(set(folders)) == len(folders) and len(list(result.paths())) == len(result.names)
    return result if is_tree else None


def is_backup_changed(old, branch, mount, name):
    """Whether one side set this directory aside for another, and the other side changed it."""
    top = old.names[name]
    inside = {top, *(file for _, _, file in old.paths(top))}
    for mover, other in (branch, mount), (mount, branch):
        stand_in = mover.names.get(name, top)
        is_aside = stand_in != top and top in mover.files and other.names.get(name) == top
        if is_aside and old.files[top][1] == mover.files[stand_in][1] == "/":
            # A change of the branch that the mount has made too needs no merging.
            known = (old, mount) if other is branch else (old,)
            names = [one for one in old.names | other.names if one[0] in inside]
            if any(all(other.names.get(n) != side.names.get(n) for side in known) for n in names):
                return True
            files = inside & other.files.keys()
            if any(all(other.files[f] != side.files.get(f) for side in known) for f in files):
                return True
    return False


def detach_links(world, file, known, state):
    """Links that only the mount has keep the old file when the branch replaces it."""
    names = world.names_of(file)
    for name in names - known if names & known else ():
        world.names[name], world.files[-file] = -file, state


async def change_at_random(rng, volume, count, tx=None):
    done = []
    for _ in range(count):
        reader = tx.unlocked() if tx else volume.latest
        kinds = {path: text_of(reader, file) for path, _, _, file in walk(reader)}
        parents = ["", *(path + "/" for path, text in kinds.items() if text == "/")]
        any_path, place = rng.choice([*kinds] or "a"), rng.choice(parents) + rng.choice("abcdef")
        plain = rng.choice([path for path, text in kinds.items() if text.isdigit()] or ["g"])
        text = rng.randrange(3)
        script = rng.choice(
            [f"put {plain} {text}", f"save {plain} {text}", f"save {place} {text}"]
            + [f"mv {any_path} {place}"] * 4
            + [f"mkdir {place}", f"rm {any_path}", f"rm {any_path}; mkdir {any_path}"]
            + [f"mv {any_path} {place}; mkdir {any_path}"]
            + [f"rm {place}; symlink {place} x{text}", f"touch {any_path}"]
            + [f"ln {plain} {place}", f"chmod {any_path} 7{text}5"] * bool(plain in kinds)
        )
        if kinds and not (script.startswith("chmod") and kinds[any_path].startswith("->")):
            with contextlib.suppress(TxfsError):
                await do(volume, script, tx=tx)
                done.append(script)
    return "; ".join(done)


async def follow_the_model(rng, pair, seen):
    old = read(pair.mount.latest)[0]
    in_branch, on_mount = ({file: file for file in old.files} for _ in range(2))
    for _ in range(6):
        print("branch:", await change_at_random(rng, pair.branch, rng.randrange(5)))
        print("mount:", await change_at_random(rng, pair.mount, rng.randrange(3)))
        new, branch_numbers = read(pair.branch.latest, old, in_branch)
        top = rng.choice(["", "", *(path + "/" for path, _, _ in new.paths())][:6])
        print("only:", top)
        part, before = chosen_part(old, new, top), pair.mount.store.tree
        mount = read(pair.mount.latest, old, on_mount, part or old)[0]
        expected, marks = part and merged(old, part, mount), await pair.diff(patch=True)
        assert top or ("!" in marks) == (not expected)
        if top and part == old and (await pair.changes()):
            with refused_for(errno.ENOENT):
                await pair.merge(only="/" + top[:-1])
            assert listing(Fixed(before)) == pair.files
            continue
        if not expected:
            with pytest.raises(TxfsError) as refusal:
                await pair.merge(only=top and "/" + top[:-1])
            assert refusal.value.errno == (errno.EDEADLK if part else errno.EINVAL)
            assert listing(Fixed(before)) == pair.files
            seen["conflict" if part else "half a move"] += 1
            if part:
                return
            continue
        for file in old.files.keys() & part.files.keys():
            is_replaced = branch_numbers.get(file) != in_branch[file] and part.files[file][1] != "/"
            if is_replaced and old.files[file] != part.files[file] != mount.files[file]:
                detach_links(expected, file, part.names_of(file), mount.files[file])
        await pair.merge(only=top and "/" + top[:-1])
        assert read(pair.mount.latest)[0].shape() == expected.shape()
        assert top or await pair.diff() == ""
        seen["part" if top else "whole"] += 1
        for path, _, file in sorted(expected.paths(), key=lambda one: one[1] in part.names):
            is_edited = file in part.files and part.files[file] != old.files.get(file)
            if is_edited:
                in_branch[file] = branch_numbers[file]
            if is_edited or part.names_of(file) - old.names_of(file):
                on_mount[file] = number(pair.mount.latest, path)
        old = part
        in_branch, on_mount = ({f: ns[f] for f in old.files} for ns in (in_branch, on_mount))


async def settle_conflicts(rng, pair):
    """Whatever is preferred, the merge goes through, and leaves nothing to merge."""
    for _ in range(3):
        side, changes = rng.choice(["branch", "mount"]), await pair.changes()
        print("prefer:", side)
        if only := rng.choice(["", "", "a", "/b"]):
            with refused_for(errno.EINVAL, errno.ENOENT):
                await pair.merge(only=only, prefer=side)
                changes = []
        branch = read(pair.branch.latest)[0].shape()
        await pair.merge(prefer=side)
        result = read(pair.mount.latest)[0].shape()
        states = [state for _, state in result.values()]
        for change in changes:
            first, state = branch.get(change["path"], (None, None))
            has_one_name = [other for other, _ in branch.values()].count(first) == 1
            if side == "branch" and change["change"] in "AM" and has_one_name:
                assert state in states
        assert await pair.diff() == ""
        await pair.merge()
        assert read(pair.mount.latest)[0].shape() == result
        print("branch:", await change_at_random(rng, pair.branch, 5))
        print("mount:", await change_at_random(rng, pair.mount, 5))


@contextlib.contextmanager
def refused_for(*codes):
    try:
        yield
    except TxfsError as error:
        if error.errno not in codes:
            raise


@pytest.mark.parametrize("seed", SEEDS)
@on_a_volume
async def test_merges(volume, seed):
    rng, seen = random.Random(seed), Counter()
    for _ in range(8):
        print("anew")
        await do(volume, "; ".join(f"rm {name}" for name in "abcdefg"))
        pair = await Pair.after(volume, BASE)
        await follow_the_model(rng, pair, seen)
        await settle_conflicts(rng, pair)
        assert not check_tree(volume)
        await volume.delete_branch(b"b")
    assert seen["whole"] + seen["part"]


def check_tree(volume):
    tree = volume.store.tree
    files = {key_file(key) for key, _ in tree.scan(*ALL_KEYS)} - {0}
    return [why for file in files for why in Invariants(tree).violations(file)]


def below(volume, top):
    shape = read(volume.latest)[0].shape()
    return {path: facts for path, facts in shape.items() if (path + "/").startswith(top + "/")}


def exactly(reader):
    return {path: (file, inodes.peek(reader, file)) for path, _, _, file in walk(reader)}


@pytest.mark.parametrize("seed", SEEDS)
@on_a_volume
async def test_parts_of_transactions(volume, seed):
    rng = random.Random(seed)
    for _ in range(15):
        await do(volume, "; ".join(f"rm {name}" for name in "abcdefg") + "; " + BASE)
        tx, before = volume.manager.begin(), exactly(volume.latest)
        old, perform = read(volume.latest)[0], partial(volume.manager.perform, tx)
        print("tx:", await change_at_random(rng, volume, 6, tx))
        new = read(tx.unlocked(), old, {file: file for file in old.files})[0]
        top = rng.choice(["", *(path + "/" for path, _, _ in new.paths())])
        print("only:", top)
        expected = chosen_part(old, new, top) if top else old
        try:
            if top:
                await keep_only(perform, "/" + top[:-1])
            else:
                await reverting.revert(perform, SYSTEM, [b"."])
                assert {key_file(key) for key, _ in tx.changes().items(*ALL_KEYS)} <= tx.created
        except TxfsError as error:
            assert error.errno == (errno.ENOENT if expected else errno.EINVAL)
            assert not expected or expected == old
            expected = new
        await volume.manager.commit(tx)
        assert read(volume.latest)[0].shape() == expected.shape()
        assert not check_tree(volume)
        after = exactly(volume.latest)
        for path, _, file in old.paths() if expected is not new else ():
            names = [p for world in (old, new) for p, _, other in world.paths() if other == file]
            if top and not any(top.startswith(p + "/") or p.startswith(top[:-1]) for p in names):
                is_same = old.names_of(file) == expected.names_of(file) and path in after
                assert not is_same or old.files[file][1] == "/" or after[path] == before[path]


@pytest.mark.parametrize("seed", SEEDS)
@on_a_volume
async def test_reverts_in_branches(volume, seed):
    rng = random.Random(seed)
    pair = await Pair.after(volume, BASE)
    for _ in range(8):
        print("branch:", await change_at_random(rng, pair.branch, 6))
        with refused_for(errno.EINVAL, errno.ENOENT):
            await pair.revert(path := rng.choice("abcd"))
            assert below(pair.branch, path).keys() == below(volume, path).keys()
        await pair.revert(".")
        assert read(pair.branch.latest)[0].shape() == read(volume.latest)[0].shape()
        assert await pair.diff() == ""
        print("merged:", await change_at_random(rng, pair.branch, 3))
        await pair.merge()
