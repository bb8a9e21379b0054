"""The FUSE handlers for attributes, xattrs and the filesystem as a whole."""

import errno
from collections.abc import Sequence

from pyfuse3 import EntryAttributes, RequestContext, SetattrFields, StatvfsData

from txfs.errors import TxfsError
from txfs.fs import acls, attributes, directories, inodes, keys, xattrs
from txfs.fs.attributes import Attributes
from txfs.fuse import work
from txfs.fuse._companion import doubt, origin
from txfs.fuse.entries import entry
from txfs.fuse.handler import Handlers, handler
from txfs.fuse.work import CTL_XATTR, STATUS_XATTR
from txfs.store.layout import PAGE
from txfs.views.nodes import CONTROL
from txfs.views.origin import caller_of
from txfs.views.watches import CallWatch, ChangeWatch, HeldBackWatch

_INODE_BYTES = 256


class MetadataHandlers(Handlers):
    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        (view, file), sender = self.registry.locate(inode), origin()
        if ctx.pid == self.herald.pid and self.herald.is_cast(view, file):
            return self.pretence.attributes(view, file)
        recall = self.realms.of(view).recall
        if recall.bounced and ctx.pid in recall.bounced:
            await recall.bounced.hold_back(ctx.pid, HeldBackWatch(recall, sender))
        if file >= CONTROL:
            return self.control.attributes(view, file)
        if file in view.gates:
            await view.pass_gate(file)
        if view.only_leads_to_control(file):
            return entry(inode, inodes.peek(view.plain.latest, file), False)
        found = await view.read(lambda reader: attributes.get(reader, file), CallWatch(sender))
        keep = view.may_cache(file) or await recall.shown(view, file)
        return entry(inode, found, keep, False, view.cache_times)

    @handler
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        view, file = self.registry.locate(inode)
        if ctx.pid == self.herald.pid:
            await self.realms.of(view).recall.shown(view, file)
            return self.pretence.attributes(view, file)
        if file >= CONTROL:
            if fields.update_mode or fields.update_uid or fields.update_gid:
                raise TxfsError(errno.EPERM)
            return self.control.attributes(view, file)
        sender = origin()
        watch = ChangeWatch(self.realms.of(view).recall, sender, (file,), False)
        wanted = Attributes(
            attr.st_mode if fields.update_mode else None,
            attr.st_uid if fields.update_uid else None,
            attr.st_gid if fields.update_gid else None,
            attr.st_size if fields.update_size else None,
            attr.st_atime_ns if fields.update_atime else None,
            attr.st_mtime_ns if fields.update_mtime else None,
        )
        changed = await view.write(
            lambda tx: work.update(view, tx, watch.caller, file, wanted, sender.flags), watch
        )
        return entry(inode, changed, view.may_cache(file), False, view.cache_times)

    @handler
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        view, file = self.registry.locate(inode)
        return await view.read(
            lambda reader: directories.link_target(reader, file), CallWatch(origin())
        )

    @handler
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        view, file = self.registry.locate(inode)
        if name == STATUS_XATTR:
            return await self.control.status(view, caller_of(origin()))
        if file >= CONTROL or name == CTL_XATTR:
            raise TxfsError(errno.ENODATA)
        if name == acls.ACCESS_NAME and view.only_leads_to_control(file):
            return xattrs.get(view.plain.latest, file, name)
        watch = CallWatch(origin())
        try:
            return await view.read(lambda reader: work.get_xattr(view, reader, file, name), watch)
        finally:
            await self.realms.of(view).recall.shown(view, file)

    @handler
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        view, file = self.registry.locate(inode)
        if file >= CONTROL:
            return []
        caller, watch = caller_of(origin()), CallWatch(origin())
        names = await view.read(lambda reader: work.list_xattrs(view, reader, caller, file), watch)
        await self.realms.of(view).recall.shown(view, file)
        return names

    @handler
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        if name == CTL_XATTR:
            view, _ = self.registry.locate(inode)
            session = self.commands.session(view.tx, origin(), inode)
            try:
                await self.commands.submit(self.realms.of(view), session, value)
            finally:
                await self.realms.of(view).lifecycle.close(session)
        else:
            await self._set_xattr(inode, name, value)

    @handler
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._set_xattr(inode, name, None)

    async def _set_xattr(self, inode: int, name: bytes, value: bytes | None) -> None:
        if name == STATUS_XATTR:
            raise TxfsError(errno.EPERM)
        view, file = self.ordinary(inode)
        sender = origin()
        watch = ChangeWatch(self.realms.of(view).recall, sender, (file,), False)
        try:
            await view.write(
                lambda tx: work.put_xattr(view, tx, watch.caller, file, name, value, sender.flags),
                watch,
            )
        finally:
            doubt(inode)  # A plain change may be installed some time after it is made.

    @handler
    async def statfs(self, ctx: RequestContext) -> StatvfsData:
        used, free = self.realms.mount.volume.store.usage()
        answer = StatvfsData()
        answer.f_bsize = answer.f_frsize = PAGE
        answer.f_blocks = (used + free) // PAGE
        answer.f_bfree = answer.f_bavail = free // PAGE
        answer.f_files = (used + free) // _INODE_BYTES
        answer.f_ffree = answer.f_favail = free // _INODE_BYTES
        answer.f_namemax = keys.MAX_NAME
        return answer
