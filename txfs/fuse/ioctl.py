"""Commands through an ioctl on any open file or directory. See docs/control-files.md."""

import errno

from txfs.control.session import Session
from txfs.errors import TxfsError
from txfs.fuse.handler import Handlers, handler
from txfs.views import processes
from txfs.views.origin import Origin

IOCTL_FAMILY = 3 << 30 | ord("t") << 8 | 0xF5
"""`_IOWR('t', 0xF5, char[N])` without its size, which is the caller's choice."""


class IoctlHandlers(Handlers):
    @handler
    async def ioctl(self, fh: int, buffer: bytes, sender: Origin) -> tuple[int, bytes]:
        """Returns the length of the part of the reply that fits, and that part."""
        session, request = self._session_for(fh, sender), buffer.partition(b"\0")[0]
        if len(request) == len(buffer):
            raise TxfsError(errno.E2BIG)  # Without its NUL, it may be half of a command.
        code = 0
        with session.exclusively():
            if request:
                session.hear_from(sender)
                try:
                    await self.commands.submit(self.opened(fh)[0], session, request)
                except TxfsError as error:
                    code = error.errno
            reply = bytes(await session.read(len(buffer) - 1))
        return -code or len(reply), reply + b"\0"

    def _session_for(self, fh: int, sender: Origin) -> Session:
        """Opening a file is no leave to give commands, so they count as their sender's."""
        if fh not in self.sessions:
            self._require_writable_mount(sender)
            self.sessions[fh] = self.commands.session(self.handles[fh].view.tx, sender)
        if self.sessions[fh].caller.uid != sender.uid:
            raise TxfsError(errno.EACCES)
        return self.sessions[fh]

    def _require_writable_mount(self, sender: Origin) -> None:
        """The kernel lets an ioctl through a read-only bind mount, such as a container's volume."""
        ours = (one for one in processes.mounts(sender.pid) if one.device == self.registry.device)
        if not any(b"rw" in one.options.split(b",") for one in ours):
            raise TxfsError(errno.EROFS)
