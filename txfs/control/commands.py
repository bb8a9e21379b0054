"""The control commands. Each reads its words, checks the caller, and calls on the layers below."""

import contextlib
import errno
import re
from collections.abc import Awaitable, Callable, Iterable
from weakref import WeakValueDictionary

import trio

from txfs.backup import dumping
from txfs.backup.dumpformat import MAX_FRAME
from txfs.changes.diff import Diff
from txfs.changes.listing import write_changes
from txfs.changes.packed import Text
from txfs.changes.restoring import Restorer
from txfs.control import syntax
from txfs.control.lifecycle import Lifecycle
from txfs.control.replies import Reply, Status, failure, render
from txfs.control.session import Session, buffer_limit
from txfs.control.syntax import Arguments, usage
from txfs.errors import TxfsError
from txfs.fs.bypath import Editor, Perform
from txfs.fs.inodes import MAX_SIZE
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.store.compaction.compactor import compact
from txfs.store.compare import differences
from txfs.text import decode
from txfs.txn.changes import Changes
from txfs.txn.operations import internal_error
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.versions import Fixed, Reader
from txfs.views import processes
from txfs.views.inotify.announcer import Announcer
from txfs.views.origin import Origin, caller_of
from txfs.views.registry import Views

Words = list[bytes]
Command = Callable[[Session, Words], Awaitable[Reply | Text | None]]
_OK = render({"ok": True})


class Commands:
    def __init__(
        self,
        volume: Volume,
        views: Views,
        lifecycle: Lifecycle,
        status: Status,
        announcer: Announcer,
    ) -> None:
        self._volume = volume
        self._store = volume.store
        self._views = views
        self._lifecycle = lifecycle
        self._status = status
        self._announcer = announcer
        self._buffers = buffer_limit()
        self._diffing: WeakValueDictionary[int, trio.Lock] = WeakValueDictionary()
        self._compacting = trio.Lock()
        self._commands: dict[bytes, Command] = {
            b"begin": self._begin,
            b"commit": self._commit,
            b"abort": self._abort,
            b"prepare": self._prepare,
            b"diff": self._diff,
            b"lock": self._lock,
            b"add": self._add,
            b"append": self._append,
            b"savepoint": self._savepoint,
            b"rollback": self._rollback,
            b"release": self._release,
            b"commit_files": self._commit_files,
            b"status": self._mount_status,
            b"sync": self._sync,
            b"compact": self._compact,
            b"snapshot create": self._snapshot_create,
            b"snapshot delete": self._snapshot_delete,
            b"snapshot list": self._snapshot_list,
            b"snapshot diff": self._snapshot_diff,
            b"snapshot restore": self._snapshot_restore,
            b"dump": self._dump,
        }

    def session(self, tx: Transaction | None, origin: Origin, locked: int | None = None) -> Session:
        return Session(self._buffers, caller_of(origin, vouched=False), tx, origin, locked)

    async def submit(self, session: Session, data: bytes) -> None:
        """Takes one write. The reply goes to the session, and a failure is also raised."""
        try:
            if (request := session.feed(data)) is not None:
                reply = await self._run(session, await syntax.split(request))
                if isinstance(reply, Text):
                    session.follow_with(iter(reply), lambda: None, reply.memory)
                else:
                    session.answer(render({"ok": True, **reply}) if reply else _OK)
        except Exception as error:
            if not isinstance(error, TxfsError):
                error = internal_error(error)
                if session.tx:
                    self._volume.manager.doom(session.tx, error)
            session.fail(render(failure(error)))
            raise error from None

    def _run(self, session: Session, words: Words) -> Awaitable[Reply | Text | None]:
        count = 2 if words and words[0].lower() == b"snapshot" else 1
        name = b" ".join(words[:count]).lower()
        if name not in self._commands:
            known = b", ".join(self._commands).decode()
            raise usage(f"unknown command {syntax.excerpt(name)}; there are {known}")
        return self._commands[name](session, words[count:])

    def _own(self, session: Session) -> Transaction:
        if not session.tx:
            raise usage("this command needs a transaction; send it to the ctl in its view")
        return self._lifecycle.owned(session.caller, session.tx)

    def _named(self, session: Session, arguments: Arguments) -> Transaction:
        names = arguments.expect("[TX]" if session.tx else "TX")
        return self._lifecycle.find(session.caller, names[0]) if names else self._own(session)

    # Transactions

    async def _begin(self, session: Session, words: Words) -> Reply:
        flags = "read-only", "attached", "retry"
        valued = "granularity", "durability", "timeout", "within"
        arguments = Arguments("begin", words, flags, valued)
        names = [syntax.name(word) for word in arguments.expect("[NAME]")]
        retrying = session.last_begun if arguments.flag("retry") else None
        tx = self._lifecycle.begin(
            session.caller, next(iter(names), None), _options(arguments), retrying
        )
        session.last_begun = tx
        if arguments.flag("attached"):
            session.attached = [one for one in session.attached if one.state is not State.ENDED]
            session.attached.append(tx)
        try:
            await self._volume.manager.start(tx, session.watch)
            if tx.kept:
                await self._volume.writer.sync(self._volume.manager.awaited)
        except TxfsError as error:
            # A read-only transaction may go on after a failed sync, as plain readers do.
            if error.errno == errno.EINTR or tx.options.within is not None:
                if tx.state is not State.ENDED:
                    await self._lifecycle.abort(tx)
                raise
        return {"name": decode(tx.name)}

    async def _commit(self, session: Session, words: Words) -> None:
        await self._lifecycle.commit(session, self._named(session, Arguments("commit", words)))

    async def _abort(self, session: Session, words: Words) -> Reply:
        tx = self._named(session, Arguments("abort", words))
        await self._lifecycle.abort(tx)
        return {"doomed": failure(tx.doomed) if tx.doomed else None}

    async def _prepare(self, session: Session, words: Words) -> None:
        await self._lifecycle.prepare(session, self._named(session, Arguments("prepare", words)))

    async def _savepoint(self, session: Session, words: Words) -> None:
        arguments = Arguments("savepoint", words, ["attached"], ["inside"])
        name, tx = syntax.name(arguments.expect("NAME")[0]), self._own(session)
        await self._lifecycle.savepoint(
            session, tx, name, arguments.flag("attached"), arguments.value("inside")
        )
        if arguments.flag("attached"):
            session.savepoints.append((tx, name))

    async def _rollback(self, session: Session, words: Words) -> None:
        [name] = Arguments("rollback", words).expect("NAME")
        await self._lifecycle.rollback(session, self._own(session), name)

    async def _release(self, session: Session, words: Words) -> None:
        [name], tx = Arguments("release", words).expect("NAME"), self._own(session)
        tx.check_usable()
        tx.release(name)
        session.savepoints = [one for one in session.savepoints if one != (tx, name)]

    # Changes by path

    def _editor(self, session: Session, perform: Perform, umask: int | None = None) -> Editor:
        caller = session.caller
        return Editor(perform, caller, processes.umask(caller.pid) if umask is None else umask)

    async def _lock(self, session: Session, words: Words) -> None:
        arguments = Arguments("lock", words, valued=["range"])
        [path], tx, span = arguments.expect("PATH"), self._own(session), None
        if (text := arguments.value("range")) is not None:
            match = re.fullmatch(rb"([0-9]{1,19}):([0-9]{1,19})", text)
            span = (int(match[1]), int(match[1]) + int(match[2])) if match else (0, 0)
            if not span[0] < span[1] <= MAX_SIZE:
                raise usage("--range takes START:LENGTH in bytes, with a length above 0")
        await Editor(self._lifecycle.perform(session, tx), session.caller).lock(path, span)

    async def _add(self, session: Session, words: Words) -> None:
        path, text = Arguments("add", words).expect("PATH N")
        amount, tx = syntax.integer(text), self._own(session)
        async with self._lifecycle.editing(session, tx):
            await self._editor(session, self._lifecycle.perform(session, tx)).add(path, amount)

    async def _append(self, session: Session, words: Words) -> None:
        path, text = Arguments("append", words, options_first=True).expect("PATH TEXT")
        async with self._lifecycle.editing(session, tx := self._own(session)):
            await self._editor(session, self._lifecycle.perform(session, tx)).append(path, text)

    async def _commit_files(self, session: Session, words: Words) -> None:
        arguments = Arguments(
            "commit_files", words, (), ("durability", "umask"), options_first=True
        )
        files = _files(arguments.words)
        if (umask := arguments.value("umask")) is not None and not re.fullmatch(
            b"0?[0-7]{1,3}", umask
        ):
            raise usage("--umask takes an octal number such as 022")

        async def work(perform: Perform) -> None:
            await self._editor(session, perform, int(umask, 8) if umask else None).apply(files)

        await self._lifecycle.atomically(session, _options(arguments), work)

    # Looking

    async def _mount_status(self, session: Session, words: Words) -> Reply:
        Arguments("status", words).expect("")
        return await self._status.of_mount(session.caller.uid)

    async def _sync(self, session: Session, words: Words) -> None:
        arguments = Arguments("sync", words, ["events"])
        arguments.expect("")
        if arguments.flag("events"):
            await self._announcer.flush()
        await self._volume.writer.sync(self._store.tree.number)

    async def _diff(self, session: Session, words: Words) -> Text:
        arguments = Arguments("diff", words, ["patch"], ["since"])
        tx, since = self._named(session, arguments), arguments.value("since")
        await self._lifecycle.flush(session, tx)
        # A diff can take much memory, so each user's go one at a time.
        async with self._diffing.setdefault(session.caller.uid, trio.Lock()):
            return await self._diff_of(session, tx, since, arguments.flag("patch"))

    async def _diff_of(
        self, session: Session, tx: Transaction, since: bytes | None, patch: bool
    ) -> Text:
        tx.check_usable()
        old = Changes(Tree(self._store.nodes)) if since is None else tx.saved(since)
        with tx.workspace.frozen() as new:
            sides = tx.unlocked(lambda: old), tx.unlocked(lambda: new)
            try:
                return await _changes(session, *sides, old.tree, new.tree, patch)
            finally:
                tx.check_usable()  # If it ended meanwhile, what was read counts for nothing.

    # Snapshots

    def _administer(self, session: Session, arguments: Arguments, synopsis: str) -> Words:
        self._lifecycle.require_administrator(session.caller)
        return arguments.expect(synopsis)

    def _kept(self, stack: contextlib.ExitStack, name: bytes) -> Tree:
        """A snapshot's tree, which stays readable even if the snapshot is deleted."""
        snapshot = self._store.snapshot(name)
        stack.enter_context(self._store.space.keeping(snapshot.number))
        return self._store.snapshot_tree(snapshot)

    async def _compact(self, session: Session, words: Words) -> Reply:
        self._administer(session, Arguments("compact", words), "")
        if self._compacting.locked():
            raise TxfsError(errno.EBUSY, "the store is being compacted already; wait for that")
        async with self._compacting:
            await self._volume.reclaim()
            done = await compact(self._volume.writer, session.watch.check_signals)
        return {f"{name}_bytes": value for name, value in done._asdict().items()}

    async def _snapshot_create(self, session: Session, words: Words) -> None:
        [name] = self._administer(session, Arguments("snapshot create", words), "NAME")
        await self._volume.create_snapshot(syntax.name(name))

    async def _snapshot_delete(self, session: Session, words: Words) -> None:
        [name] = self._administer(session, Arguments("snapshot delete", words), "NAME")
        await self._lifecycle.delete_snapshot(name)

    async def _snapshot_list(self, session: Session, words: Words) -> Reply:
        self._administer(session, Arguments("snapshot list", words), "")
        listed = []
        for snapshot in self._store.snapshots.copy():
            await trio.lowlevel.checkpoint()
            if snapshot in self._store.snapshots:
                entry = {"name": decode(snapshot.name), "created": snapshot.created_ns / 1e9}
                held = await self._volume.writer.snapshot_bytes(snapshot)
                listed.append({**entry, "bytes": held})
        return {"snapshots": listed}

    async def _snapshot_diff(self, session: Session, words: Words) -> Text:
        arguments = Arguments("snapshot diff", words, ["patch"])
        with contextlib.ExitStack() as stack:
            old, new = (
                self._kept(stack, name) for name in self._administer(session, arguments, "OLD NEW")
            )
            return await _changes(
                session, Fixed(old), Fixed(new), old, new, arguments.flag("patch")
            )

    async def _snapshot_restore(self, session: Session, words: Words) -> None:
        name, *path = self._administer(session, Arguments("snapshot restore", words), "NAME [PATH]")
        with contextlib.ExitStack() as stack:
            tree = self._kept(stack, name)
            await self._lifecycle.atomically(
                session,
                Options(),
                self._lifecycle.heeding_locks(
                    lambda perform: Restorer(perform, tree, self._views.is_open).restore(
                        b"".join(path)
                    )
                ),
            )

    async def _dump(self, session: Session, words: Words) -> None:
        arguments = Arguments("dump", words, valued=["since"])
        [name], since = self._administer(session, arguments, "SNAPSHOT"), arguments.value("since")
        base = None if since is None else self._store.snapshot(since)
        stream = dumping.dump(self._store, self._store.snapshot(name), base)
        stack = contextlib.ExitStack()
        for kept in filter(None, (name, since)):
            self._kept(stack, kept)
        session.follow_with(stream, stack.close, MAX_FRAME)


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


async def _changes(
    session: Session, old: Reader, new: Reader, old_tree: Tree, new_tree: Tree, patch: bool
) -> Text:
    reply, changed = Text(), (key for key, _, _ in differences(old_tree, new_tree))
    reply.write('{"ok": true, "changes": ')
    await write_changes(reply, Diff(old, new, session.caller), changed, patch)
    reply.write("}\n")
    return reply
