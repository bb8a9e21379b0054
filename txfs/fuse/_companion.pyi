from collections.abc import Callable

from txfs.views.origin import Origin

def configure(
    deliver: Callable[..., None], max_background: int, hidden_node_bits: int, ioctl_family: int, /
) -> None:
    """Must come before `pyfuse3.init`.

    `deliver(operation, request, *arguments)` gets each added operation, and must see to it that
    one of the `reply_` functions is called for `request`, once. For an interrupt it gets the
    `Origin.unique` of the interrupted request instead, and nothing is answered.
    """

def took_effect() -> bool:
    """Whether `pyfuse3.init` went through this module."""

def can_map_direct_handles() -> bool: ...
def receive(linger: float, deadline: float, may_doze: bool, /) -> bool:
    """Reads the device, which must not block, and answers what needs no Python.

    Returns True once it has something for pyfuse3, which must take that before the next call. When
    nothing has come for `linger` seconds, it dozes or gives up. It gives up in any case when
    `time.monotonic` reaches the `deadline`, which is less than a second away.
    """

def note_absent(node: int, is_bare: bool, /) -> None:
    """Until `doubt_absent`, the node has no capabilities. A bare one has no xattr or ACL at all."""

def doubt_absent(node: int, /) -> None: ...
def origin() -> Origin:
    """Of the request read last. A handler must ask before its first `await`."""

def reply_error(request: int, code: int, /) -> None:
    """Code 0 is success."""

def reply_written(request: int, count: int, /) -> None: ...
def reply_offset(request: int, offset: int, /) -> None: ...
def reply_lock(request: int, lock: tuple[int, int, int, int], /) -> None:
    """The type, the start, the length and the holder's pid."""

def reply_ioctl(request: int, answer: tuple[int, bytes], /) -> None:
    """The call's result, or an errno made negative, and the bytes for its buffer."""
