from collections.abc import Callable

from txfs.views.origin import Origin

def configure(
    deliver: Callable[..., None],
    max_background: int,
    hidden_node_bits: int,
    ioctl_family: int,
    keeps_locks: bool,
    /,
) -> None:
    """Must come before `pyfuse3.init`.

    `deliver(operation, request, *arguments)` gets each added operation, and must see to it that
    one of the `reply_` functions is called for `request`, once. For an interrupt it gets the
    `Origin.unique` of the interrupted request instead, and nothing is answered.

    Without `keeps_locks`, programs' locks are left to the kernel, which then sends no `FLUSH`.
    """

def spawn_shell(script: str, name: str, streams: tuple[int, int, int], death_signal: int, /) -> int:
    """Starts `sh -c script name` in a session of its own, and returns its process id.

    `streams`, all above 2, become its only descriptors. It gets the signal when this thread dies.
    """

def took_effect() -> bool:
    """Whether `pyfuse3.init` went through this module."""

def can_map_direct_handles() -> bool: ...

QUIET: int
BUSY: int
FOUND: int

def receive(linger: float, deadline: float, may_doze: bool, /) -> int:
    """Reads the device, which must not block, and answers what does not need pyfuse3.

    Returns `FOUND` once it has something for pyfuse3, which must take that before the next call.
    When nothing has come for `linger` seconds it dozes, or else returns `QUIET`. It returns in any
    case when `time.monotonic` reaches the `deadline`, which is less than a second away: with `BUSY`
    if it has only just answered a request.
    """

def count_requests() -> int:
    """How many have been read so far."""

def set_express(
    opcode: int,
    layout: str,
    handler: Callable[..., bytes | int | None],
    judge: Callable[[int, Exception], int | None],
    /,
) -> None:
    """Has `receive` call `handler(node, pid, *fields)` for each request with this opcode.

    `layout` has a letter for each field: `I` for 32 bits, `Q` for 64, `q` for 64 with a sign, `s`
    for a name and `y` for all the rest. A `-` skips 32 bits. The handler returns the answer, or an
    errno, or None to leave the request to pyfuse3. If it raises, `judge(node, error)` decides.
    """

def note_absent(node: int, is_bare: bool, /) -> None:
    """Until `doubt`, the node has no capabilities. A bare one has no xattr or ACL at all."""

def doubt(node: int, /) -> None:
    """Drops all that is known about the node."""

def drop_attributes(base: int, files: list[int], /) -> list[int]:
    """Doubts these files of a view, and has the kernel do so. Returns those that it lacks."""

def doubt_directories() -> None:
    """Drops the attributes that have been fetched ahead. Only express changes are seen here."""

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
