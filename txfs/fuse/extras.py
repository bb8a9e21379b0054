"""Runs the handlers of the operations that the companion adds, and sends their answers."""

from collections.abc import Awaitable, Callable
from typing import Any

import pyfuse3

from txfs.fuse import _companion
from txfs.fuse.operations import Operations
from txfs.fuse.pump import Pump
from txfs.views.origin import interrupts

_REPLIES: dict[str, Callable[[int, Any], None]] = {
    "copy_file_range": _companion.reply_written,
    "getlk": _companion.reply_lock,
    "ioctl": _companion.reply_ioctl,
    "lseek": _companion.reply_offset,
}


class Extras:
    def __init__(self, operations: Operations, pump: Pump) -> None:
        self._operations = operations
        self._pump = pump

    def deliver(self, operation: str, request: int, *arguments: Any) -> None:
        """Called from within pyfuse3's loop, where nothing can wait."""
        if operation == "interrupt":
            interrupts.add(request)
        elif operation == "flush":
            # Every `close` sends one, so it is spared a task.
            self._operations.closed(*arguments)
            _companion.reply_error(request, 0)
        else:
            method = getattr(self._operations, operation)
            self._pump.start(_answer, operation, request, method, *arguments, _companion.origin())


async def _answer(
    operation: str, request: int, method: Callable[..., Awaitable[object]], *arguments: object
) -> None:
    try:
        result = await method(*arguments)
    except pyfuse3.FUSEError as error:
        _companion.reply_error(request, error.errno)
    else:
        _REPLIES.get(operation, _companion.reply_error)(request, result or 0)
