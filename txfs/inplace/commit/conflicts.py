"""The conflict rule: nobody else may have changed a path that the command changed."""

import os
import stat

from xxhash import xxh3_64

from txfs.errors import ConflictError
from txfs.inplace.commit import attributes, host
from txfs.inplace.commit.host import Status
from txfs.inplace.commit.names import Names, paths_before
from txfs.inplace.commit.plan import File, Seen
from txfs.inplace.commit.tree import Tree, join, parent_of
from txfs.text import decode, show


def require_none(tree: Tree, files: list[File], directory: str) -> dict[bytes, Status]:
    """Raises `ConflictError`, with paths from `directory`. Returns what the old names lead to."""
    tree.forget()
    names, found, present = Names(files), {}, {}
    for file in files:
        for path in paths_before(file):
            if (now := tree.status(path)) is None:
                found[path] = "someone else removed or moved it"
                continue
            present[path] = now
            if file.seen and (reason := _of_old_name(tree, names, file, file.seen, path, now)):
                found[path] = reason
        for path in file.added:
            if reason := _of_new_name(tree, names, path):
                found.setdefault(path, reason)
    if found:
        raise error_in(tree, found, directory)
    return present


def error_in(tree: Tree, found: dict[bytes, str], directory: str) -> ConflictError:
    """For reasons by paths from the tree's root, which need not be `directory`."""
    paths = [os.path.relpath(tree.absolute(path), directory) for path in found]
    return error(dict(zip(map(os.fsencode, paths), found.values(), strict=True)), directory)


def error(found: dict[bytes, str], directory: str) -> ConflictError:
    reasons = {decode(path): found[path] for path in sorted(found)}
    first = next(iter(reasons))
    more = f" and {len(reasons) - 1:,} more" if len(reasons) > 1 else ""
    message = f"nothing was committed: a conflict in {show(directory)}, on {show(first)}{more}"
    return ConflictError(message, first, conflicts=reasons)


def _of_old_name(
    tree: Tree, names: Names, file: File, seen: Seen, path: bytes, now: Status
) -> str | None:
    if now.identity[0] != seen.inode or stat.S_IFMT(now.mode) != file.kind:
        return "someone else replaced it"
    if file.kind == stat.S_IFDIR:
        return _of_directory(tree, names, file, seen, now)
    same = (now.size, now.mtime_ns, now.ctime_ns) == (seen.size, seen.mtime_ns, seen.ctime_ns)
    if not same or (file.contents and path == file.origin and not _reads_the_same(tree, file)):
        return "someone else changed it"
    return None


def _of_directory(tree: Tree, names: Names, file: File, seen: Seen, now: Status) -> str | None:
    """Others may add and remove names in a directory that stays, so its times say nothing."""
    path, doomed = file.origin, names.is_doomed(file.origin)
    pairs = (
        (file.mode, seen.mode, now.mode),
        (file.uid, seen.uid, now.uid),
        (file.gid, seen.gid, now.gid),
    )
    if any(then != present for ours, then, present in pairs if doomed or ours is not None):
        return "someone else changed its permissions"
    may_have_gained = doomed and now.ctime_ns != seen.ctime_ns
    if not (file.xattrs or may_have_gained):
        return None
    with tree.handle(path) as handle:
        if any(attributes.read_xattr(handle, n) != file.seen_xattrs.get(n) for n in file.xattrs):
            return "someone else changed its attributes"
        for name in host.names_in(handle) if may_have_gained else ():
            if join(path, name) not in names.removed:
                return f"the command removed it, but someone else put {show(name)} into it"
    return None


def _reads_the_same(tree: Tree, file: File) -> bool:
    if file.contents is None or not file.contents.relied_on:
        return True
    with tree.handle(file.origin) as handle, host.closing(host.reopen(handle)) as descriptor:
        for start, end, expected in file.contents.relied_on:
            digest = xxh3_64()
            for offset, length in host.chunks(start, end):
                digest.update(os.pread(descriptor, length, offset))
            if digest.intdigest() != expected:
                return False
    return True


def _of_new_name(tree: Tree, names: Names, path: bytes) -> str | None:
    former = names.entry_before(path)
    if former is None or former in names.removed:
        return None
    parent = tree.status(parent_of(former))
    if parent is None or not parent.is_directory:
        return "someone else removed or moved its directory"
    return "someone else made it too" if tree.status(former) else None
