"""What all FUSE handlers share: the parts of the mount, and the guard against escaping errors.

A handler that needs `origin()` calls it before its first `await`, while its request is the latest.
"""

import errno
import functools
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyfuse3

from txfs.control.commands import Commands
from txfs.control.realms import Realm, Realms
from txfs.control.session import Session
from txfs.errors import TxfsError
from txfs.fuse._companion import doubt_directories, origin
from txfs.fuse.controltree import ControlTree
from txfs.fuse.pretence import Pretence
from txfs.fuse.pump import under_way
from txfs.txn.operations import internal_error
from txfs.views.nodes import CONTROL
from txfs.views.opening import Handle
from txfs.views.view import View
from txfs.views.watches import ChangeWatch

P = ParamSpec("P")
T = TypeVar("T")
H = TypeVar("H", bound="Handlers")


class Handlers(pyfuse3.Operations):
    supports_dot_lookup = False
    enable_acl = True

    def __init__(self, realms: Realms) -> None:
        self.realms = realms
        self.registry = realms.registry
        self.herald = realms.announcer.charade
        self.pretence = Pretence(self.herald)
        self.commands = Commands(realms)
        self.control = ControlTree(realms)
        self.handles = realms.handles
        self.sessions: dict[int, Session] = {}
        """By handle: for control files, and for whatever has taken a command by ioctl."""
        self.listings: dict[int, list[bytes]] = {}
        """By handle: the names of a control directory when its listing began."""

    def init(self) -> None:
        self.registry.start_soon(self.registry.greeted)

    def opened(self, number: int) -> tuple[Realm, Handle]:
        handle = self.handles[number]
        return self.realms.of(handle.view), handle

    async def unregister(self, number: int) -> None:
        realm, handle = self.opened(number)
        del self.handles[number]
        realm.guard.arbiter.released(handle, number)
        self.listings.pop(number, None)
        if session := self.sessions.pop(number, None):
            await realm.lifecycle.close(session)

    def changing(self, view: View, *directories: int) -> ChangeWatch:
        """For the present request, while the kernel holds the locks of these directories."""
        recall, spans = self.realms.of(view).recall, directories[0] != directories[-1]
        return ChangeWatch(recall, origin(), directories, True, spans)

    def ordinary(self, node: int) -> tuple[View, int]:
        """Locates a node for a change, which control files do not allow."""
        view, file = self.registry.locate(node)
        if file >= CONTROL:
            raise TxfsError(errno.EPERM)
        return view, file

    def blame(self, subject: object, error: Exception) -> None:
        failure = internal_error(error)
        if isinstance(subject, int) and (view := self.registry.find(subject)) and view.tx:
            self.realms.of(view).volume.manager.doom(view.tx, failure)


def handler(
    method: Callable[Concatenate[H, P], Awaitable[T]],
) -> Callable[Concatenate[H, P], Coroutine[Any, Any, T]]:
    """Any exception but FUSEError would end pyfuse3's loop, and the mount with it."""

    @functools.wraps(method)
    async def guarded(self: H, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        under_way.count += 1
        try:
            return await method(self, *arguments, **keywords)
        except TxfsError as error:
            raise pyfuse3.FUSEError(error.errno) from None
        except Exception as error:
            self.blame(arguments[0], error)
            raise pyfuse3.FUSEError(errno.EIO) from None
        finally:
            under_way.count -= 1
            doubt_directories()

    return guarded
