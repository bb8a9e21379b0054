"""The commands that begin and end transactions, and that change files in them by path."""

import contextlib
import errno
import re
from collections.abc import AsyncIterator, Iterable

from txfs.control import syntax
from txfs.control.call import Call, Command
from txfs.control.replies import Reply, failure
from txfs.control.session import Session
from txfs.control.syntax import SELECTION, Arguments, usage
from txfs.errors import TxfsError
from txfs.fs.bypath import Editor, Perform
from txfs.fs.inodes import MAX_SIZE
from txfs.text import decode
from txfs.txn.transaction import Options, State, Transaction
from txfs.views import processes

_UMASK = re.compile(b"0?[0-7]{1,3}")


async def begin(call: Call) -> Reply:
    flags = "read-only", "attached", "retry"
    valued = "granularity", "durability", "timeout", "within", "keep"
    arguments = call.arguments(flags, valued)
    names = [syntax.name(word) for word in arguments.expect("[NAME]")]
    retrying = call.session.last_begun if arguments.flag("retry") else None
    options, branch = _options(arguments), arguments.value("keep")
    if branch is not None:
        if options.read_only:
            raise usage("a read-only transaction has nothing to keep; leave --keep out")
        call.realm.volume.check_keep(branch, call.session.caller.uid)
    tx = call.realm.lifecycle.begin(call.session.caller, next(iter(names), None), options, retrying)
    if branch is not None:
        call.realm.volume.keep(tx, branch)
    call.session.last_begun = tx
    if arguments.flag("attached"):
        call.session.attach(tx)
    try:
        await call.realm.lifecycle.start(call.session, tx)
        if tx.kept:
            await call.realm.volume.writer.sync(call.realm.volume.manager.awaited)
    except TxfsError as error:
        # A read-only transaction may go on after a failed sync, as plain readers do.
        if error.errno == errno.EINTR or tx.options.within is not None or tx.state is State.ENDED:
            if tx.state is not State.ENDED:
                await call.realm.lifecycle.abort(tx)
            raise
    return {"name": decode(tx.name)}


async def commit(call: Call) -> Reply:
    arguments = call.arguments(valued=SELECTION)
    tx = call.named_transaction(arguments)
    async with _saying_what_is_kept(call, tx):
        await call.realm.lifecycle.commit(call.session, tx, arguments.selection())
    return await _kept(call, tx)


async def abort(call: Call) -> Reply:
    tx = call.named_transaction(call.arguments())
    call.session.detach(tx)  # If it cannot be kept, it must outlast the handle.
    await call.realm.lifecycle.abort(tx, unless_lost=True)
    return {**await _kept(call, tx), "doomed": failure(tx.doomed) if tx.doomed else None}


async def _kept(call: Call, tx: Transaction) -> Reply:
    """Waits for the branch that the transaction becomes. Raises if its changes were lost."""
    branch = await call.realm.volume.manager.kept_as(tx)
    return {} if branch is None else {"kept": decode(branch)}


@contextlib.asynccontextmanager
async def _saying_what_is_kept(call: Call, tx: Transaction) -> AsyncIterator[None]:
    try:
        yield
    except TxfsError as error:
        try:
            error.kept = (await _kept(call, tx)).get("kept")
        except TxfsError as loss:
            raise TxfsError(loss.errno, f"{error}; {loss}") from None
        raise


async def keep(call: Call) -> None:
    arguments = call.arguments(["none"])
    if not arguments.flag("none"):
        branch, *arguments.words = arguments.expect("NAME [TX]")
        return call.realm.volume.keep(call.named_transaction(arguments), branch)
    call.realm.volume.manager.keep_nothing(call.named_transaction(arguments))


async def outcome(call: Call) -> Reply:
    call.arguments().expect("")
    if not (tx := call.session.last_begun):
        raise usage("outcome tells of the last transaction begun on this handle, and there is none")
    state = await call.realm.lifecycle.outcome(tx)
    return {"state": state, "kept": None, **await _kept(call, tx)}


async def prepare(call: Call) -> None:
    await call.realm.lifecycle.prepare(call.session, call.named_transaction(call.arguments()))


async def savepoint(call: Call) -> None:
    arguments = call.arguments(["attached"], ["inside"])
    name, tx = syntax.name(arguments.expect("NAME")[0]), call.own_transaction()
    await call.realm.lifecycle.savepoint(
        call.session, tx, name, arguments.flag("attached"), arguments.value("inside")
    )
    if arguments.flag("attached"):
        call.session.savepoints.append((tx, name))


async def rollback(call: Call) -> None:
    [name] = call.arguments().expect("NAME")
    await call.realm.lifecycle.rollback(call.session, call.own_transaction(), name)


async def release(call: Call) -> None:
    [name], tx = call.arguments().expect("NAME"), call.own_transaction()
    tx.check_usable()
    tx.release(name)
    call.session.savepoints = [one for one in call.session.savepoints if one != (tx, name)]


async def lock(call: Call) -> None:
    arguments = call.arguments(valued=["range"])
    [path], tx, span = arguments.expect("PATH"), call.own_transaction(), None
    if (text := arguments.value("range")) is not None:
        match = re.fullmatch(rb"([0-9]{1,19}):([0-9]{1,19})", text)
        span = (int(match[1]), int(match[1]) + int(match[2])) if match else (0, 0)
        if not span[0] < span[1] <= MAX_SIZE:
            raise usage("--range takes START:LENGTH in bytes, with a length above 0")
    await Editor(call.realm.lifecycle.perform(call.session, tx), call.session.caller).lock(
        path, span
    )


async def add(call: Call) -> None:
    path, text = call.arguments().expect("PATH N")
    amount, tx = syntax.integer(text), call.own_transaction()
    async with call.realm.lifecycle.editing(call.session, tx):
        await _editor(call.session, call.realm.lifecycle.perform(call.session, tx)).add(
            path, amount
        )


async def append(call: Call) -> None:
    path, text = call.arguments(options_first=True).expect("PATH TEXT")
    async with call.realm.lifecycle.editing(call.session, tx := call.own_transaction()):
        await _editor(call.session, call.realm.lifecycle.perform(call.session, tx)).append(
            path, text
        )


async def commit_files(call: Call) -> None:
    arguments = call.arguments((), ("durability", "umask"), options_first=True)
    files = _files(arguments.words)
    if (umask := arguments.value("umask")) is not None and not _UMASK.fullmatch(umask):
        raise usage("--umask takes an octal number such as 022")

    async def work(perform: Perform) -> None:
        await _editor(call.session, perform, int(umask, 8) if umask else None).apply(files)

    await call.realm.lifecycle.atomically(call.session, _options(arguments), work)


def _editor(session: Session, perform: Perform, umask: int | None = None) -> Editor:
    caller = session.caller
    return Editor(perform, caller, processes.umask(caller.pid) if umask is None else umask)


def _options(arguments: Arguments) -> Options:
    return Options(
        arguments.flag("read-only"),
        "byte" if arguments.chooses("granularity", "page", "byte") else "page",
        "relaxed" if arguments.chooses("durability", "full", "relaxed") else "full",
        arguments.seconds("timeout"),
        arguments.value("within"),
    )


def _files(words: Iterable[bytes]) -> list[tuple[bytes, bytes | None]]:
    files: list[tuple[bytes, bytes | None]] = []
    rest = iter(words)
    for verb in map(bytes.lower, rest):
        path = next(rest, None)
        text = next(rest, None) if verb == b"put" else None
        if path is None or (verb != b"delete" and text is None):
            raise usage("usage: commit_files {put PATH TEXT | delete PATH}...")
        files.append((path, text))
    return files


COMMANDS: dict[str, Command] = {
    command.__name__: command
    for command in (
        begin,
        commit,
        abort,
        prepare,
        keep,
        outcome,
        lock,
        add,
        append,
        savepoint,
        rollback,
        release,
        commit_files,
    )
}
