"""Express handlers for open files."""

import errno
import os
from typing import Final

from txfs.errors import TxfsError
from txfs.fs import contents
from txfs.fuse import work
from txfs.fuse._companion import origin
from txfs.fuse.express import wire
from txfs.fuse.express.door import Answer, Door, caller
from txfs.fuse.express.names import entry
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import NotNow
from txfs.views import opening, transfers
from txfs.views.nodes import FILE_MASK, FIRST_CTL, FIRST_GHOST
from txfs.views.opening import Handle
from txfs.views.view import View

# Among the flags of a read or a write. The kernel names a lock owner only past the page cache.
_WRITE_BACK: Final = 1 << 0
_LOCK_OWNER: Final = 1 << 1
_MOST_COPIED: Final = 1 << 20


def _is_ctl(node: int) -> bool:
    return FIRST_CTL <= node & FILE_MASK < FIRST_GHOST


class Files:
    def __init__(self, door: Door, drops_after_direct_write: bool) -> None:
        self._door = door
        self._drops_after_direct_write = drops_after_direct_write

    def _opened(self, handle: Handle) -> bytes:
        number = work.register(self._door.handles, handle)
        return wire.opened(number, handle.mode.direct, handle.keeps_pages)

    def create(self, node: int, pid: int, flags: int, mode: int, umask: int, name: bytes) -> Answer:
        view, place = self._door.view_of(node, pid), (node & FILE_MASK, name)
        if view is None:
            return None
        files, opener = self._door.realm_of(view).files, caller()
        file, inode = view.write_now(
            lambda tx: work.create(view, tx, opener, place, mode, umask, flags)
        )
        packed = entry(view, place[0], name, file, inode)
        return packed + self._opened(files.opened(view, file, flags, opener, mode))

    def open(self, node: int, pid: int, flags: int) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None:
            return self._open_ctl(node) if _is_ctl(node) else None
        files, opener = self._door.realm_of(view).files, caller()
        files.before_opening(view, file, flags)
        if flags & os.O_TRUNC:
            view.write_now(lambda tx: opening.truncate(tx, opener, file))
            work.found_absent(view, file, False)
        return self._opened(files.opened(view, file, flags, opener))

    def _open_ctl(self, node: int) -> Answer:
        view, file = self._door.registry.locate(node)
        session = self._door.commands.session(view.tx, origin())
        number = work.register(self._door.handles, Handle(view, file, session.caller))
        self._door.sessions[number] = session
        return wire.opened_ctl(number)

    def release(self, node: int, pid: int, number: int) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None:
            return self._release_ctl(number) if _is_ctl(node) else None
        if number in self._door.sessions:
            return None
        self._door.realm_of(view).files.close(self._door.handles[number])
        return self._unregister(view, number)

    def _release_ctl(self, number: int) -> Answer:
        if self._door.sessions[number].has_attachments:
            return None
        answer = self._unregister(self._door.handles[number].view, number)
        self._door.sessions.pop(number).close()
        return answer

    def releasedir(self, node: int, pid: int, number: int) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None or number in self._door.sessions:
            return None
        return self._unregister(view, number)

    def _unregister(self, view: View, number: int) -> Answer:
        self._door.realm_of(view).guard.arbiter.released(self._door.handles.pop(number), number)
        return 0

    def _is_settled(self, view: View, node: int) -> bool:
        """False while commits wait for the kernel to learn that the file has become shorter."""
        return (
            view is not view.plain
            or node & FILE_MASK not in self._door.realm_of(view).recall.shrunk
        )

    def read(self, node: int, pid: int, number: int, offset: int, size: int, how: int) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None and _is_ctl(node) and how & _LOCK_OWNER:
            return bytes(self._door.sessions[number].read_ready(size)) or None
        if view is None or file in view.usage.writes or not self._is_settled(view, node):
            return None

        def read(reader: Reader) -> bytes:
            try:
                return contents.read(reader, file, offset, size)
            except TxfsError as error:
                if error.errno == errno.EIO:
                    self._door.realm_of(view).files.name_unreadable(reader, file, error)
                raise

        data = view.read_now(read)
        if not how & _LOCK_OWNER:
            view.usage.note_paged_in(file, offset, size)
            view.usage.note_reading(file)
        return data

    def write(
        self, node: int, pid: int, number: int, offset: int, how: int, flags: int, data: bytes
    ) -> Answer:
        view, direct = self._door.view_of(node, pid), bool(how & _LOCK_OWNER)
        if view is None or how & _WRITE_BACK or not self._is_settled(view, node):
            return None
        handle = self._door.handles[number]
        if transfers.is_misplaced(handle, flags) or (view.tx is None and flags & os.O_DSYNC):
            return None
        if direct and view.usage.seems_mapped(handle.file):
            return None
        if direct and not self._drops_after_direct_write and view.usage.may_have_pages(handle.file):
            return None
        view.write_now(lambda tx: transfers.write(tx, caller(), handle, offset, data, direct))
        if not direct:
            view.usage.note_paged_in(handle.file, offset, len(data))
        return wire.count(len(data))

    def copy(
        self,
        node: int,
        pid: int,
        source_number: int,
        start: int,
        target_node: int,
        target_number: int,
        offset: int,
        length: int,
    ) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None or self._door.view_of(target_node, pid) is not view:
            return None
        source, target = self._door.handles[source_number], self._door.handles[target_number]
        is_settled = self._is_settled(view, target_node)
        if source.file == target.file or target.mode.synchronous or not is_settled:
            return None
        copy = transfers.Copy(caller(), source, start, target, offset, length)

        def step(tx: Transaction) -> int:
            if copy.measure(tx) > _MOST_COPIED or copy.may_replace_mapped(tx):
                raise NotNow
            done = copy.step(tx)
            if done < copy.length and view.tx is None:
                raise NotNow  # Else it is committed, and the full handler may yet fail the call.
            return done

        done = view.write_now(step)
        # A hole has ended the step early. The transaction has the locks to copy those bytes again.
        return wire.count(done) if done >= copy.length else None
