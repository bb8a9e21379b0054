"""The FUSE handlers for `flock` and `fcntl` locks."""

import fcntl

from txfs.fuse.handler import Handlers, handler
from txfs.views.advisory import END, AdvisoryLock
from txfs.views.guard import Guard
from txfs.views.origin import Origin


class LockHandlers(Handlers):
    def _guard(self, fh: int) -> Guard:
        return self.opened(fh)[0].guard

    def _ranged(self, fh: int, owner: int, how: int, start: int, length: int) -> AdvisoryLock:
        end, tx = start + length if length else END, self.handles[fh].view.tx
        return AdvisoryLock("fcntl", start, end, how == fcntl.F_WRLCK, tx, owner, fh)

    @handler
    async def getlk(
        self, fh: int, owner: int, how: int, start: int, length: int, sender: Origin
    ) -> tuple[int, int, int, int]:
        wanted = self._ranged(fh, owner, how, start, length)
        if not (lock := await self._guard(fh).test(self.handles[fh], wanted)):
            return fcntl.F_UNLCK, 0, 0, 0
        how = fcntl.F_WRLCK if lock.exclusive else fcntl.F_RDLCK
        return how, lock.low, 0 if lock.high == END else lock.high - lock.low, lock.pid

    @handler
    async def setlk(
        self,
        fh: int,
        owner: int,
        how: int,
        start: int,
        length: int,
        pid: int,
        wait: bool,
        sender: Origin,
    ) -> None:
        lock = self._ranged(fh, owner, how, start, length)._replace(pid=pid, uid=sender.uid)
        if how == fcntl.F_UNLCK:
            self._guard(fh).arbiter.unlock(self.handles[fh], lock)
        else:
            await self._guard(fh).acquire(self.handles[fh], lock, sender, wait)

    @handler
    async def flock(self, fh: int, owner: int, how: int, sender: Origin) -> None:
        handle, exclusive = self.handles[fh], bool(how & fcntl.LOCK_EX)
        tx = handle.view.tx
        lock = AdvisoryLock("flock", 0, END, exclusive, tx, owner, fh, sender.pid, sender.uid)
        if how & fcntl.LOCK_UN:
            self._guard(fh).arbiter.unlock(handle, lock)
        else:
            await self._guard(fh).acquire(handle, lock, sender, not how & fcntl.LOCK_NB)

    def closed(self, fh: int, owner: int) -> None:
        """Each `close` says so, also if other descriptors keep the handle open."""
        self._guard(fh).arbiter.closed(self.handles[fh], owner)
