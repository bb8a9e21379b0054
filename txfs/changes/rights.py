"""Whether a user could bring about an `Outcome` by hand, on the tree as it is now.

The permissions of a file of their own never stop them, since they could change those first.
"""

import errno
import stat
from collections.abc import Iterable
from functools import partial

from txfs.changes.changeset import OUT_OF_REACH
from txfs.changes.outcome import Model, Outcome
from txfs.changes.pacing import Name
from txfs.changes.sides import Side
from txfs.errors import TxfsError
from txfs.fs import acls, keys, privileges, xattrs
from txfs.fs.access import MAY_READ, MAY_SEARCH, MAY_WRITE, Caller
from txfs.fs.inodes import Inode
from txfs.fs.paths import Paths
from txfs.text import show
from txfs.txn.versions import Reader

_DEVICES = (stat.S_IFCHR, stat.S_IFBLK)


class Rights:
    """The `why_not` methods return what the user may not do, or None."""

    def __init__(self, tree: Side, user: Caller) -> None:
        self._tree, self._user = tree, user
        self._enterable: dict[int, bool] = {}

    def _allows(self, inode: Inode, wanted: int) -> bool:
        return inode.uid == self._user.uid or self._user.may(inode, wanted)

    async def may(self, file: int, wanted: int) -> bool:
        return not self._user.uid or self._allows(await self._tree.inode(file), wanted)

    async def may_enter(self, directory: int) -> bool:
        """With all the directories on the way to it."""
        if not self._user.uid or directory <= 0:
            return True
        trail = []
        while directory not in self._enterable:
            allowed = await self.may(directory, MAY_SEARCH)
            if not allowed or directory == keys.ROOT:
                self._enterable[directory] = allowed
            else:
                trail.append(directory)
                directory = (await self._tree.names(directory))[0][0]
        self._enterable.update(dict.fromkeys(trail, self._enterable[directory]))
        return self._enterable[directory]

    async def may_reach(self, file: int) -> bool:
        names = await self._tree.names(file) if self._user.uid else []
        return not names or any([await self.may_enter(name[0]) for name in names])

    async def may_replace(self, model: Model, names: list[Name], outcome: Outcome) -> bool:
        if not self._user.uid:
            return True
        refusals = [await self._why_not_take(name) for name in names]
        return not any(refusals) and not await self._why_not_make(model, names, outcome)

    async def require(self, outcome: Outcome, rewritten: set[int]) -> None:
        """`rewritten` has the files whose contents change in place."""
        if not self._user.uid:
            return
        for name, file in outcome.names.items():
            await self._tree.pace.step()
            why = await self._why_not_take(name)
            if why := why or await self._why_not_give(name, file, outcome):
                raise self.refusal(await self._tree.look(partial(self._path, name)), why)
        for file, model in outcome.models.items():
            if file < 0:
                why = await self._why_not_make(model, await outcome.final_names(file), outcome)
            else:
                why = await self._why_not_rewrite(file, model, file in rewritten)
            if why:
                path = next(
                    Paths(model.source, self._user, MAY_READ | MAY_SEARCH).of(model.file), None
                )
                raise self.refusal(path, why)

    def _path(self, name: Name, reader: Reader) -> bytes | None:
        paths = Paths(reader, self._user, MAY_READ | MAY_SEARCH)
        if name[0] < 0:
            return name[1]
        return paths.join(*name) or next(paths.of(name[0]), None)

    def refusal(self, path: bytes | None, why: str) -> TxfsError:
        return TxfsError(
            errno.EACCES,
            f"{show(path or OUT_OF_REACH)}: Permission denied: user {self._user.uid}, who owns the "
            f"branch, may not {why}; leave it out with --exclude",
        )

    # Names

    async def _why_not_take(self, name: Name) -> str | None:
        if name[0] < 0:
            return None
        if not (await self.may_enter(name[0]) and await self.may(name[0], MAY_WRITE)):
            return "change the names in that directory of the mount"
        parent = await self._tree.inode(name[0])
        victim = await self._tree.find(await self._tree.lookup(name))
        if victim and parent.mode & stat.S_ISVTX and self._user.uid not in (parent.uid, victim.uid):
            return "remove another user's file from a sticky directory"
        return None

    async def _why_not_give(self, name: Name, file: int, outcome: Outcome) -> str | None:
        inode = await self._tree.find(file)
        if not inode or inode.uid == self._user.uid:
            return None if await self.may_reach(file) else "reach that file on the mount"
        if inode.is_directory:
            stays = (await self._tree.names(file))[0][0] == name[0]
            return None if stays or self._allows(inode, MAY_WRITE) else "move that directory"
        if len(await outcome.final_names(file)) <= inode.links:
            return None  # It is a move, whose other half is checked by itself.
        # As with the kernel's protected_hardlinks.
        plain = stat.S_ISREG(inode.mode) and not inode.mode & privileges.BITS
        if plain and self._allows(inode, MAY_READ | MAY_WRITE) and await self.may_reach(file):
            return None
        return "link to another user's file"

    # Files

    async def _why_not_make(self, model: Model, names: list[Name], outcome: Outcome) -> str | None:
        inode, user = model.inode, self._user
        await self._tree.pace.step()
        if inode.uid != user.uid:
            return f"make a file that belongs to user {inode.uid}"
        if stat.S_IFMT(inode.mode) in _DEVICES:
            return "make a device"
        if not user.in_group(inode.gid):
            if inode.mode & stat.S_ISGID and not inode.is_directory:
                return f"make a file that runs as group {inode.gid}"
            if not any([await self._hands_down(name[0], inode.gid, outcome) for name in names]):
                return f"make a file of group {inode.gid}"
        return _why_not_set(xattrs.peek(model.source, model.file).keys())

    async def _hands_down(self, directory: int, gid: int, outcome: Outcome) -> bool:
        is_new = directory < 0
        parent = outcome.models[directory].inode if is_new else await self._tree.find(directory)
        return bool(parent and parent.mode & stat.S_ISGID and parent.gid == gid)

    async def _why_not_rewrite(self, file: int, model: Model, is_written: bool) -> str | None:
        now, wanted, user = await self._tree.inode(file), model.inode, self._user
        before = await self._tree.look(lambda reader: xattrs.peek(reader, file))
        after = xattrs.peek(model.source, model.file)
        differing = {name for name in before | after if before.get(name) != after.get(name)}
        mode = now.mode
        if is_written:  # A write takes the file's privileges.
            mode &= ~user.privileges_lost(now)
            differing.discard(privileges.CAPABILITY)
            differing |= after.keys() & {privileges.CAPABILITY}
        if wanted.uid != now.uid:
            return "change the file's owner"
        if wanted.gid != now.gid and not user.in_group(wanted.gid):
            return f"give a file to group {wanted.gid}"
        if wanted.mode & ~mode & stat.S_ISGID and not user.in_group(wanted.gid):
            return f"make a file that runs as group {wanted.gid}"
        if now.uid != user.uid:
            if (wanted.mode, wanted.gid) != (mode, now.gid) or differing & {*acls.NAMES}:
                return "change the permissions of another user's file"
            is_guarded = now.is_directory and now.mode & stat.S_ISVTX
            if (is_written or differing) and (is_guarded or not user.may(now, MAY_WRITE)):
                return "write to that file on the mount"
        return _why_not_set(differing)


def _why_not_set(names: Iterable[bytes]) -> str | None:
    reserved = (name for name in names if name not in acls.NAMES and not name.startswith(b"user."))
    name = min(reserved, default=None)
    if name and name.startswith(b"trusted."):
        name = b"trusted.*"  # Only root may know their names.
    return f"set or remove the extended attribute {show(name)}" if name else None
