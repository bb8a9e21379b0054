"""Transactions from Python. docs/python.md is the manual."""

import contextlib
import errno
import operator
import os
import weakref
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from contextvars import ContextVar
from datetime import timedelta
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeAlias, TypeVar

from txfs.client import inplace, protocol
from txfs.client.location import Location, join, locate
from txfs.client.protocol import Control, QuickControl, options, selection
from txfs.client.scope import Guest, Scope, inherited_savepoints, nest
from txfs.errors import ConflictError, TxfsError
from txfs.mountinfo import below, mount_id, proc_field
from txfs.text import show

if TYPE_CHECKING:  # these are slow to import, and many programs need neither
    from subprocess import CompletedProcess

    from txfs.client.asynchronous import AsyncTransaction
    from txfs.client.processes import Command

T = TypeVar("T")
AnyPath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Durability: TypeAlias = Literal["full", "relaxed"]
Patterns: TypeAlias = str | Iterable[str]

_MAX_KNOWN_ROOTS = 64

_open_handles: weakref.WeakSet[Control] = weakref.WeakSet()
_enclosing_savepoints: ContextVar[tuple[str, ...]] = ContextVar("txfs_savepoints", default=())
_known_roots: dict[str, Location] = {}  # mount points that have been used before


class Change(NamedTuple):
    """One line of a diff. Paths start at the root of the mount."""

    change: Literal["A", "M", "D", "R"]
    path: str
    type: Literal["file", "directory", "symlink", "special"]
    old_path: str | None = None
    patch: str | None = None


class Transaction:
    """An open transaction. Whatever is done to the files under `path` is part of it.

    As a context manager it commits on exit and aborts on an exception. `async with` does the same,
    and gives an `AsyncTransaction`.
    """

    name: str
    path: Path

    def __init__(self, scope: Scope, directory: str, prepared: bool = False) -> None:
        self.name = scope.name
        self.path = Path(scope.view, directory)
        self._scope = scope
        self._directory = directory
        self._prepared = prepared
        self._committed = False
        _open_handles.add(scope.control)

    @property
    def kept(self) -> str | None:
        """Once it has ended: the branch that holds what was not committed, if there is one.

        For an ordinary directory, it is the path of the place where that was saved.
        """
        return self._scope.kept

    def __repr__(self) -> str:
        return f"<txfs.Transaction {self.name!r} at {str(self.path)!r}>"

    def __enter__(self) -> Self:
        if savepoint := self._scope.savepoint:
            _enclosing_savepoints.set((*_enclosing_savepoints.get(), savepoint))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._leave_block()
        self._end(error)

    async def __aenter__(self) -> "AsyncTransaction":
        from txfs.client.asynchronous import AsyncTransaction

        return AsyncTransaction(self.__enter__())

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        from txfs.client.asynchronous import end

        self._leave_block()
        await end(self, error)

    def _leave_block(self) -> None:
        outer = (name for name in _enclosing_savepoints.get() if name != self._scope.savepoint)
        _enclosing_savepoints.set(tuple(outer))

    def _end(self, error: BaseException | None) -> None:
        if not self._is_open:
            return
        if error is None:
            self.commit()
            return
        doom = None
        # The caller's exception says more than a failure to abort, and closing aborts anyway.
        with self._scope.control, contextlib.suppress(TxfsError):
            # Others may have committed on the strength of our promise, so that one stays.
            if not self._prepared:
                doom = self._scope.abort()
        if doom is not None and _is_symptom(error, doom):
            raise doom from error

    def _interrupt(self) -> None:
        """Make the calls fail that other threads wait in. The transaction cannot commit then."""
        if not self._prepared and not isinstance(self._scope, Guest):
            with contextlib.suppress(TxfsError):  # it has ended, or its commit is under way
                reply = protocol.ask(self._scope.view, "abort")
                self._scope.note_kept(reply.get("kept"))

    def commit(self, *, only: Patterns = (), exclude: Patterns = ()) -> None:
        """Make the changes visible and durable, or raise the reason why none will be.

        `only` and `exclude` choose among them, with patterns as in `.gitignore`. If the choice is
        refused, the transaction stays open.
        """
        self._require_open()
        words = selection(only, exclude)
        with contextlib.ExitStack() as ending:
            ending.enter_context(self._scope.control)
            try:
                self._scope.commit(words)
            except TxfsError as error:
                if words and self._scope.is_alive():
                    ending.pop_all()
                else:
                    self._scope.give_up(error)
                raise
        self._committed = True

    def abort(self) -> None:
        """Drop all changes. Does nothing if the transaction has already ended."""
        if self._is_open:
            with self._scope.control:
                self._scope.abort()

    def prepare(self) -> None:
        """Promise that `commit` will succeed, even after a crash. `resume` finds it again."""
        if isinstance(self._scope, Guest):
            raise self._scope.only_for_the_whole("be prepared")
        self._send("prepare")
        self._prepared = True

    def diff(
        self, *, patch: bool = False, only: Patterns = (), exclude: Patterns = ()
    ) -> list[Change]:
        """What a commit would change, sorted by path."""
        self._require_open()
        return changes(self._scope.diff(options(patch=patch) + selection(only, exclude)))

    def revert(self, path: AnyPath, *paths: AnyPath) -> None:
        """Take back the changes to these paths, and to all that is under them."""
        self._send("revert", "--", *map(self._from_root, (path, *paths)))

    def run(self, args: AnyPath | Sequence[AnyPath], **options: Any) -> "CompletedProcess[Any]":
        """`subprocess.run`, in `path`. Absolute paths into the mount are in the transaction too."""
        return self._command().run(args, **options)

    def _command(self) -> "Command":
        from txfs.client.processes import Command

        self._require_open()
        return Command(self._scope, self._directory, _savepoints_around())

    def lock(self, path: AnyPath, start: int = 0, length: int | None = None) -> None:
        """Take the update lock on `path`, or on `length` of its bytes, before reading it."""
        if length is None and start != 0:
            raise TxfsError(
                errno.EINVAL,
                f"the lock on {show(os.fsdecode(path))} has a start but no length; "
                "give both, or neither for the whole file",
            )
        extent = None if length is None else f"{start}:{length}"
        self._send("lock", *options(range=extent), "--", self._from_root(path))

    def add(self, path: AnyPath, amount: int) -> None:
        """At commit, add `amount` to the decimal integer in a file. Adds never conflict."""
        self._send("add", "--", self._from_root(path), str(operator.index(amount)))

    def append(self, path: AnyPath, data: str | bytes) -> None:
        """At commit, append `data` to a file. Appends never conflict."""
        self._require_open()
        protocol.append(self._scope.view, self._from_root(path), _bytes(data))

    def savepoint(self, name: str) -> None:
        """Mark the present state, for `rollback`."""
        self._send("savepoint", "--", name)

    def rollback(self, name: str) -> None:
        """Undo what was done since a savepoint."""
        self._send("rollback", "--", name)

    @property
    def _is_open(self) -> bool:
        return self._scope.control.descriptor >= 0

    def _require_open(self) -> None:
        if not self._is_open:
            raise TxfsError(
                errno.ESTALE,
                f"transaction {show(self.name)} is no longer open in this process: it has ended, "
                "or was begun before a fork; begin a new one",
            )

    def _send(self, *words: str) -> None:
        # On a handle of its own, so that another thread can abort a command that waits.
        self._require_open()
        protocol.send(self._scope.view, *words)

    def _from_root(self, path: AnyPath) -> str:
        return path_from_root(self._scope.view, str(self.path), path)


def transaction(
    dir: AnyPath,
    *,
    name: str | None = None,
    read_only: bool = False,
    within: AnyPath | None = None,
    granularity: Literal["page", "byte"] | None = None,
    durability: Durability | None = None,
    timeout: float | str | timedelta | None = None,
    keep: str | None = None,
    in_place: bool = False,
) -> Transaction:
    """Begin a transaction on the mount that holds `dir`. It is aborted if this process dies.

    If `dir` is already inside a transaction, as under `txfs run`, this begins a part of that one:
    committing keeps the part, and aborting undoes only the part.

    `within`, absolute or relative to `dir`, confines a read-only transaction to that subtree.
    `timeout` is a number of seconds, a timedelta, or text such as "500ms" or "5m".
    `keep` names a new branch, which gets whatever is not committed.
    With `in_place`, `dir` may be an ordinary directory, as for `txfs run --dir`.
    """
    if isinstance(timeout, timedelta):
        timeout = timeout.total_seconds()
    words = options(
        read_only=bool(read_only), granularity=granularity, durability=durability, timeout=timeout
    )
    named = [] if name is None else ["--", name]
    if in_place and (home := inplace.ordinary(os.fsdecode(dir))):
        return _begin_in_place(home, words + options(within=within, keep=keep), named)
    location, handle = _open_control(os.fsdecode(dir))
    directory = location.file_path()
    if within is not None:
        within = location.subtree(os.path.join(location.root, directory, os.fsdecode(within)))
    if location.transaction is not None:
        guest = Guest(location, handle, location.transaction)
        if keep is not None:
            raise guest.only_for_the_whole("be kept as a branch")
        return Transaction(nest(guest, _savepoints_around(), read_only), directory)
    words += options(within=within, keep=keep) + named
    return Transaction(Scope.begin(location, handle, words), directory)


def _begin_in_place(home: str, words: list[str], named: list[str]) -> Transaction:
    if problem := inplace.unfit_options(words):
        raise TxfsError(errno.EINVAL, problem.removeprefix("--").replace("read-only", "read_only"))
    with inplace.DirectoryControl(home, inplace.launch_anew) as handle:
        scope = inplace.DirectoryScope.begin(handle.location, handle, words + named)
        scope.control = handle.duplicate()
    return Transaction(scope, "")


def atomically(
    dir: AnyPath, function: Callable[[Transaction], T], *, retry: int = 10, **options: Any
) -> T:
    """Call `function` with a new transaction, commit that, and return the function's result.

    After a conflict it starts again, up to `retry` times. `options` are those of `transaction`.
    Inside another transaction there is one attempt, since the conflict is the outer one's.
    """
    if operator.index(retry) < 0:
        raise TxfsError(errno.EINVAL, f"retry is {retry}; give a count of 0 or more")
    tx = transaction(dir, **options)
    # The daemon knows a retry by its handle. It lets the winner finish first, and keeps our age,
    # so that we cannot lose for ever.
    with tx._scope.control.duplicate() as handle:
        _open_handles.add(handle)
        while True:
            tx._scope.will_be_retried = retry > 0
            try:
                with tx:
                    return _finished(function(tx))
            except ConflictError:
                if not retry or tx._committed or tx._prepared or isinstance(tx._scope, Guest):
                    raise
            retry -= 1
            tx = Transaction(tx._scope.again(handle.duplicate()), tx._directory)


def _finished(result: T) -> T:
    if isinstance(result, Coroutine):
        result.close()
        raise TypeError(
            "txfs.atomically would commit before an async function has run; "
            "give it an ordinary function, or use 'async with txfs.transaction(...)'"
        )
    return result


def resume(dir: AnyPath, name: str) -> Transaction:
    """Take up an open transaction: a prepared one after a crash, or one from `txfs begin`."""
    location = locate(os.fsdecode(dir))
    scope = Scope(location, Control(location.tree), name)
    return Transaction(scope, location.file_path(), scope.status()["state"] == "prepared")


def status(dir: AnyPath) -> dict[str, Any]:
    """The transactions, counters and space of the mount or the branch that holds `dir`."""
    reply = protocol.ask(locate(os.fsdecode(dir)).tree, "status")
    reply.pop("ok", None)
    return reply


def commit_files(
    dir: AnyPath,
    files: Mapping[Any, str | bytes | None],
    *,
    durability: Durability | None = None,
) -> None:
    """Replace and delete files under `dir`, all or none, in a single request.

    `files` maps each path to its new content, or to None to delete it. Missing directories are
    made. If `dir` is inside a transaction, the changes join that one.
    """
    root = os.fsdecode(dir)
    # Whichever tree or view is at a root by now, its paths start there. The request is made first,
    # so that the daemon does not fall asleep between the open and the write.
    if files and root in _known_roots:
        request = QuickControl.encode(_commit_words(root, root, files, durability))
        if handle := _reopen(root):
            with handle:
                return handle.submit(request)
    location, handle = _locate_control(root)
    with handle:
        directory = join(location.root, location.file_path())
        if files:
            handle.send(*_commit_words(location.root, directory, files, durability))


def _commit_words(
    root: str, directory: str, files: Mapping[Any, str | bytes | None], durability: str | None
) -> list[str | bytes]:
    umask = proc_field("/proc/thread-self/status", b"Umask").strip()
    words: list[str | bytes] = [b"commit_files", b"--umask", umask]
    words += [*options(durability=durability), b"--"]
    for name, content in files.items():
        path = path_from_root(root, directory, name)
        words += (b"delete", path) if content is None else (b"put", path, _bytes(content))
    return words


def changes(entries: Iterable[Mapping[str, Any]]) -> list[Change]:
    """The `changes` of a reply."""
    return [Change._make(entry.get(field) for field in Change._fields) for entry in entries]


def path_from_root(root: str, directory: str, path: AnyPath) -> str:
    """`path`, absolute or relative to `directory`, as commands want it: relative to `root`."""
    if directory == root and type(path) is str and path and "/" not in path and path != "..":
        return path
    absolute = os.path.normpath(os.path.join(directory, os.fsdecode(path)))
    relative = below(root, absolute)
    if relative is None:
        raise TxfsError(
            errno.EXDEV,
            f"{show(absolute)} is outside {show(root)}; give a path under that, or a relative one",
        )
    return relative or "."


def _open_control(directory: str) -> tuple[Location, Control]:
    """Where `directory` lies, and the `ctl` that governs it."""
    if (known := _known_roots.get(directory)) and (handle := _reopen(directory)):
        if mount_id(handle.descriptor) == known.mount.id:  # Else a view may be bound there now.
            return known, handle
        handle.close()
    return _locate_control(directory)


def _reopen(directory: str) -> Control | None:
    """The `ctl` of a root that has been used before. The mount table costs as much as a commit."""
    try:
        return QuickControl(directory)
    except TxfsError:
        return None


def _locate_control(directory: str) -> tuple[Location, Control]:
    location = locate(directory)
    location.file_path()  # Refuses a control file.
    if directory == location.mount.point and not location.is_bound:
        if len(_known_roots) >= _MAX_KNOWN_ROOTS:
            _known_roots.clear()
        _known_roots[directory] = location
    return location, Control(location.root)


def _savepoints_around() -> list[str]:
    return [*inherited_savepoints(), *_enclosing_savepoints.get()]


def _bytes(data: str | bytes) -> bytes:
    if type(data) is bytes:
        return data
    # By way of memoryview, since bytes(3) would quietly be three zeros.
    return data.encode() if isinstance(data, str) else bytes(memoryview(data))


def _is_symptom(error: BaseException, doom: TxfsError) -> bool:
    """Whether `error` is best explained by the transaction's doom."""
    if isinstance(doom, ConflictError):
        # A failed call can surface as anything, such as a subprocess's exit status.
        return isinstance(error, Exception) and not isinstance(error, ConflictError)
    return isinstance(error, OSError) and not isinstance(error, TxfsError)


def _close_inherited_handles() -> None:
    # A forked child that kept the handle would keep the transaction alive after its parent died.
    for handle in _open_handles:
        handle.close()


os.register_at_fork(after_in_child=_close_inherited_handles)
