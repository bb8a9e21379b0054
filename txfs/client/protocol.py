"""The client's end of the control files. docs/control-files.md gives the protocol."""

from __future__ import annotations

import errno
import os
from _json import make_scanner

from txfs.errors import ConflictError, TxfsError
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence
    from typing import Any, ClassVar, Self, TypeAlias

    Reply: TypeAlias = dict[str, Any]

MAX_WRITE = 64 << 10
MAX_REQUEST = 16 << 20
DAEMON_GONE = (errno.ENOTCONN, errno.ECONNABORTED)
_READ_SIZE = 128 << 10
_MOST_SIZES = 1024


class _JsonRules:
    """For the scanner behind `json.loads`. Importing `json` takes a quarter of a `txfs run`."""

    strict, object_hook, object_pairs_hook = True, None, None
    parse_int, parse_float, parse_constant = int, float, float


_scan_json = make_scanner(_JsonRules)  # type: ignore[arg-type]


class Control:
    """An open `ctl` file. It serves one thread at a time."""

    def __init__(self, root: str) -> None:
        """Open the `ctl` of `root`, which is the root of a mount, a branch or a view."""
        self.descriptor = -1
        self._root = root
        self._unread = b""
        try:
            self.descriptor = self._open(root + "/.txfs/")
        except OSError as error:
            raise _unreachable(root, error) from error

    def _open(self, directory: str) -> int:
        # With O_CREAT the kernel queues simultaneous opens. Without, each restarts all others.
        return os.open(directory + "ctl", os.O_RDWR | os.O_CREAT | os.O_CLOEXEC)

    @staticmethod
    def encode(words: Sequence[str | bytes]) -> bytes:
        return b" ".join(map(quote, words))

    def duplicate(self) -> Self:
        """To the daemon the two are one handle, which is open until both are closed."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), descriptor=-1)
        twin.descriptor = os.dup(self.descriptor)
        return twin

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            try:
                os.close(descriptor)
            except OSError:
                return  # every request has had its answer, so a failed flush loses nothing

    def __del__(self) -> None:
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, *words: str | bytes) -> None:
        """Run a command. Its reply costs another round trip, so it is read only on failure."""
        self.submit(self.encode(words))

    def submit(self, request: bytes) -> None:
        """`send`, for words that have been through `encode`."""
        pieces = _pieces(request)
        try:
            for piece in pieces:
                os.write(self.descriptor, piece)
        except OSError as error:
            raise self._explain(error) from None

    def ask(self, *words: str | bytes) -> Reply:
        """Run a command and return its reply."""
        self.send(*words)
        return self._read_reply()

    def stream(self) -> Iterator[bytes]:
        """What follows the last reply."""
        unread, self._unread = self._unread, b""
        if unread:
            yield unread
        while chunk := self._read():
            yield chunk

    def _read(self) -> bytes:
        try:
            return os.read(self.descriptor, _READ_SIZE)
        except OSError as error:
            raise _unreachable(self._root, error) from error

    def _read_reply(self) -> Reply:
        chunks = [self._read()]
        while chunks[-1] and b"\n" not in chunks[-1]:
            chunks.append(self._read())
        line, newline, self._unread = b"".join(chunks).partition(b"\n")
        if not newline:
            raise TxfsError(
                errno.EPROTO,
                f"the daemon of {show(self._root)} gave no reply; "
                "see its log, and 'txfs status' for what is still open",
            )
        reply: Reply = _scan_json(line.decode(), 0)[0]
        return reply

    def _explain(self, error: OSError) -> TxfsError:
        """The daemon's reason for a failed write, or the kernel's if the daemon has none."""
        try:
            reply = self._read_reply()
        except TxfsError:
            return _unreachable(self._root, error)
        return _unreachable(self._root, error) if reply.get("ok", True) else failure(reply)


class _OwnName:
    """A name for `ctl` that nobody else has. It is free again once no handle refers to this."""

    free: ClassVar[list[str]] = []

    def __init__(self) -> None:
        self._home = self.free
        try:
            self.text = self._home.pop()
        except IndexError:
            self.text = "ctl-" + os.urandom(12).hex()

    def __del__(self) -> None:
        self._home.append(self.text)


os.register_at_fork(after_in_child=lambda: setattr(_OwnName, "free", []))


class QuickControl(Control):
    """For a process that comes back: its name stays in the kernel's cache, which spares lookups.

    It cannot be opened in an ordinary directory, nor with a daemon that would not know `sizes`.
    """

    _name: _OwnName | None

    def _open(self, directory: str) -> int:
        self._name = _OwnName()
        return os.open(directory + self._name.text, os.O_RDWR | os.O_CLOEXEC)

    def close(self) -> None:
        super().close()
        self._name = None

    @staticmethod
    def encode(words: Sequence[str | bytes]) -> bytes:
        data = [word if isinstance(word, bytes) else os.fsencode(word) for word in words]
        sizes = tuple(map(len, data))
        line = b"sizes%b\n" % (b" %d" * len(sizes) % sizes)
        if len(sizes) > _MOST_SIZES or len(line) + sum(sizes) > MAX_WRITE:
            return Control.encode(data)
        return b"".join([line, *data])


def ask(root: str, *words: str | bytes) -> Reply:
    """Run one command on a handle of its own, and return its reply."""
    with Control(root) as control:
        return control.ask(*words)


def send(root: str, *words: str | bytes) -> None:
    """Run one command on a handle of its own."""
    with Control(root) as control:
        control.send(*words)


def append(view: str, path: str, data: bytes) -> None:
    """Send `append`, as several requests if one could not hold `data` once it is quoted."""
    step = MAX_REQUEST // 4
    with Control(view) as control:
        for start in range(0, len(data) or 1, step):
            control.send("append", "--", path, data[start : start + step])


def options(**values: object) -> list[str]:
    """The words for keyword arguments: True gives a flag, and None and False give nothing."""
    words = []
    for keyword, value in values.items():
        if value is not None and value is not False:
            words.append("--" + keyword.replace("_", "-"))
            if value is not True:
                words.append(str(value))
    return words


def selection(only: str | Iterable[str], exclude: str | Iterable[str]) -> list[str]:
    """The words that choose among changes. A lone string is one pattern."""
    return [
        f"{option}={pattern}"
        for option, patterns in (("--only", only), ("--exclude", exclude))
        for pattern in ([patterns] if isinstance(patterns, str) else patterns)
    ]


def quote(word: str | bytes) -> bytes:
    """`word` in a form that the daemon reads back byte for byte."""
    data = word if isinstance(word, bytes) else os.fsencode(word)
    if b"'" not in data:
        return b"'%b'" % data
    return b'"%b"' % data.replace(b"\\", b"\\\\").replace(b'"', b'\\"')


def failure(reply: Reply) -> TxfsError:
    """The exception for a failure reply."""
    code = getattr(errno, reply["errno"], errno.EIO)
    if code == errno.EDEADLK:
        conflicts = {entry["path"]: entry["why"] for entry in reply.get("conflicts") or ()}
        error: TxfsError = ConflictError(
            reply["error"], reply.get("path"), reply.get("other"), conflicts
        )
    else:
        error = TxfsError(code, reply["error"])
    error.kept = reply.get("kept")
    return error


def _pieces(request: bytes) -> list[bytes]:
    if len(request) <= MAX_WRITE:
        return [request]
    if len(request) >= MAX_REQUEST:
        raise TxfsError(
            errno.E2BIG,
            f"a request holds at most {MAX_REQUEST >> 20} MiB; "
            "for more, begin a transaction and write the files in it",
        )
    # Each piece reaches the daemon whole, or the kernel would report a failure as a short write.
    # The last one runs the command and is blank: Python repeats a write that a signal interrupts,
    # and the user's data must not then be taken for a new command.
    data = b"length %d\n%b" % (len(request) + 1, request)
    return [data[start : start + MAX_WRITE] for start in range(0, len(data), MAX_WRITE)] + [b"\n"]


def _unreachable(root: str, error: OSError) -> TxfsError:
    code = error.errno or errno.EIO
    place = show(root)
    if code in DAEMON_GONE:
        message = f"the daemon of {place} has stopped; run 'txfs mount' again to recover the store"
    elif code in (errno.ENOENT, errno.ESTALE) and os.path.dirname(root).endswith("/.txfs/branches"):
        message = f"there is no branch at {place}; 'txfs branch list' shows those that there are"
    elif code in (errno.ENOENT, errno.ESTALE):
        message = f"the transaction of {place} is not open; 'txfs status' lists those that are"
    elif code in (errno.EACCES, errno.EPERM):
        message = (
            f"permission denied on {place}; a transaction or a branch is for its owner, "
            "and a mount for the user who made it, unless it has the option allow_other"
        )
    elif code == errno.EROFS:
        message = (
            f"{place} is a read-only bind mount or remount, through which no command can reach "
            "txfs; use a writable path to the mount, or undo it with 'mount -i -o remount,rw'"
        )
    else:
        message = f"a request to {place} failed: {os.strerror(code)}; see the daemon's log"
    return TxfsError(code, message)
