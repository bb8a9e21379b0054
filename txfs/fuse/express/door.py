"""Which requests may be answered at once, and what becomes of an express handler's errors."""

import errno
from collections.abc import Callable

from txfs.control.commands import Commands
from txfs.control.realms import Realm, Realms
from txfs.control.session import Session
from txfs.errors import TxfsError
from txfs.fs.access import Caller
from txfs.fuse._companion import origin
from txfs.txn.waiting import NotNow
from txfs.views.nodes import CONTROL
from txfs.views.opening import Handle
from txfs.views.view import View

Answer = bytes | int | None
"""What the kernel gets, or an errno, of which 0 is success. None declines."""


def caller() -> Caller:
    """Of the present request, which the kernel has checked."""
    sender = origin()
    return Caller(sender.uid, sender.gid, sender.pid, vouched=True)


class Door:
    def __init__(
        self,
        realms: Realms,
        commands: Commands,
        sessions: dict[int, Session],
        blame: Callable[[int, Exception], None],
    ) -> None:
        self.registry = realms.registry
        self.handles: dict[int, Handle] = realms.handles
        self.commands = commands
        self.sessions = sessions
        self._realms = realms
        self._herald = realms.announcer.charade
        self._blame = blame

    def view_of(self, node: int, pid: int) -> View | None:
        """None unless it is calm, and neither the node nor the asker is special."""
        view = self.registry.find(node)
        if view is None or node & CONTROL or not view.is_calm() or pid == self._herald.pid:
            return None
        return None if pid in view.plain.bounced else view

    def realm_of(self, view: View) -> Realm:
        return self._realms.of(view)

    def judge(self, node: int, error: Exception) -> int | None:
        if isinstance(error, NotNow):
            return None
        if isinstance(error, TxfsError):
            return error.errno
        self._blame(node, error)
        return errno.EIO
