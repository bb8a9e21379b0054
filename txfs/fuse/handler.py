"""What all FUSE handlers share: the parts of the mount, and the guard against escaping errors."""

import errno
import functools
import itertools
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyfuse3

from txfs.control.commands import Commands
from txfs.control.lifecycle import Lifecycle
from txfs.control.replies import Status
from txfs.control.session import Session
from txfs.errors import TxfsError
from txfs.fs.access import Caller
from txfs.fs.volume import Volume
from txfs.fuse.controltree import ControlTree
from txfs.txn.manager import internal_error
from txfs.views.recall import Recall
from txfs.views.registry import Views
from txfs.views.view import CONTROL, View

P = ParamSpec("P")
T = TypeVar("T")
H = TypeVar("H", bound="Handlers")


class Handle:
    """An open file or directory."""

    __slots__ = (
        "appends",
        "caller",
        "direct",
        "file",
        "mappable",
        "names",
        "only_writes",
        "session",
        "view",
    )

    def __init__(self, view: View, file: int, caller: Caller) -> None:
        self.view = view
        self.file = file
        self.caller = caller
        self.appends = False
        self.mappable = False
        self.direct = False
        self.only_writes = False
        self.session: Session | None = None
        self.names: list[bytes] = []

    @property
    def node(self) -> int:
        return self.view.base | self.file


class Handlers(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, volume: Volume, views: Views, store_path: str, shared: bool) -> None:
        self.volume = volume
        self.views = views
        self.recall = Recall(volume, views)
        self.lifecycle = Lifecycle(volume, views, self.recall)
        status = Status(volume, views, store_path)
        self.commands = Commands(volume, self.lifecycle, status)
        self.control = ControlTree(volume, views, self.lifecycle, status, shared)
        self.handles: dict[int, Handle] = {}
        self._handle_numbers = itertools.count(1)

    def register(self, handle: Handle) -> int:
        """A handle's number, like a node's, has the view's above it, so either can be blamed."""
        number = handle.view.base | next(self._handle_numbers) % CONTROL
        while number in self.handles:
            number = handle.view.base | next(self._handle_numbers) % CONTROL
        self.handles[number] = handle
        return number

    def ordinary(self, node: int) -> tuple[View, int]:
        """Locates a node for a change, which control files do not allow."""
        view, file = self.views.locate(node)
        if file >= CONTROL:
            raise TxfsError(errno.EPERM)
        return view, file

    async def synced(self, view: View, file: int) -> bool:
        """Holds back an answer that shows a commit too early. Returns whether it may be cached."""
        cacheable = view.may_cache(file)
        if not cacheable and view is self.views.plain:
            await self.recall.await_commit(file)
        return cacheable

    def blame(self, subject: object, error: Exception) -> None:
        failure = internal_error(error)
        if isinstance(subject, int) and (tx := self.views.transaction_of(subject)):
            self.volume.manager.doom(tx, failure)


def caller_of(context: pyfuse3.RequestContext, vouched: bool = True) -> Caller:
    return Caller(context.uid, context.gid, context.pid, vouched=vouched)


def handler(
    method: Callable[Concatenate[H, P], Awaitable[T]],
) -> Callable[Concatenate[H, P], Coroutine[Any, Any, T]]:
    """Any exception but FUSEError would end pyfuse3's loop, and the mount with it."""

    @functools.wraps(method)
    async def guarded(self: H, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return await method(self, *arguments, **keywords)
        except TxfsError as error:
            raise pyfuse3.FUSEError(error.errno) from None
        except Exception as error:
            self.blame(arguments[0], error)
            raise pyfuse3.FUSEError(errno.EIO) from None

    return guarded
