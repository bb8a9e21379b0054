"""Runs control commands. Those about the mount as a whole are here, and the rest in `on_*`."""

import errno
from collections.abc import Awaitable

import trio

from txfs.backup import scrubbing
from txfs.changes.packed import Text
from txfs.control import on_branches, on_changes, on_snapshots, on_transactions, syntax
from txfs.control.call import Call, Command
from txfs.control.realms import Realm, Realms
from txfs.control.replies import Reply, failure, render, require_administrator
from txfs.control.session import Session, buffer_limit
from txfs.control.syntax import usage
from txfs.errors import TxfsError
from txfs.store.compaction import compactor
from txfs.txn.operations import internal_error
from txfs.txn.transaction import Transaction
from txfs.views.origin import Origin, caller_of

_OK = render({"ok": True})
_GROUPS = (b"snapshot", b"branch")
_AT_ANY_TIME = ("status", "sync", "abort", "outcome")
"""Also on a host that is out of touch with its cluster."""


class Commands:
    def __init__(self, realms: Realms) -> None:
        self._realms = realms
        self._buffers = buffer_limit()
        self._compacting = trio.Lock()
        self._commands: dict[str, Command] = {
            **on_transactions.COMMANDS,
            **on_changes.COMMANDS,
            **on_snapshots.COMMANDS,
            **on_branches.COMMANDS,
            "status": self._status,
            "sync": self._sync,
            "compact": self._compact,
            "scrub": self._scrub,
        }

    def session(self, tx: Transaction | None, origin: Origin, locked: int | None = None) -> Session:
        return Session(self._buffers, caller_of(origin, vouched=False), tx, origin, locked)

    async def submit(self, realm: Realm, session: Session, data: bytes) -> None:
        """Takes one write. The reply goes to the session, and a failure is also raised."""
        try:
            if (request := session.feed(data)) is not None:
                reply = await self._run(realm, session, await syntax.split(request))
                if isinstance(reply, Text):
                    session.follow_with(iter(reply), lambda: None, reply.memory)
                else:
                    session.answer(render({"ok": True, **reply}) if reply else _OK)
        except Exception as error:
            if not isinstance(error, TxfsError):
                error = internal_error(error)
                if session.tx:
                    realm.volume.manager.doom(session.tx, error)
            session.fail(render(failure(error)))
            raise error from None

    def _run(
        self, realm: Realm, session: Session, words: list[bytes]
    ) -> Awaitable[Reply | Text | None]:
        count = 2 if words and words[0].lower() in _GROUPS else 1
        given = b" ".join(words[:count]).lower()
        if (name := given.decode("latin-1")) not in self._commands:
            known = ", ".join(self._commands)
            raise usage(f"unknown command {syntax.excerpt(given)}; there are {known}")
        realm.check_command(name)
        call = Call(name, words[count:], session, realm, self._realms)
        if realm.views.plain.is_behind() and name not in _AT_ANY_TIME:
            return self._run_when_current(name, call)
        return self._commands[name](call)

    async def _run_when_current(self, name: str, call: Call) -> Reply | Text | None:
        await call.realm.views.plain.until_current(call.session.watch)
        return await self._commands[name](call)

    async def _status(self, call: Call) -> Reply:
        call.arguments().expect("")
        return await call.realm.status.of_mount(call.session.caller.uid)

    async def _sync(self, call: Call) -> None:
        arguments = call.arguments(["events"])
        arguments.expect("")
        if arguments.flag("events"):
            await call.realm.gather_news()
            await self._realms.announcer.flush()
        await call.realm.lifecycle.sync()

    async def _compact(self, call: Call) -> Reply:
        require_administrator(call.session.caller)
        call.arguments().expect("")
        if self._compacting.locked():
            raise TxfsError(errno.EBUSY, "the store is being compacted already; wait for that")
        async with self._compacting:
            volume = self._realms.mount.volume
            await volume.reclaim()
            done = await compactor.compact(volume.writer, call.session.watch.check_signals)
        return {f"{name}_bytes": value for name, value in done._asdict().items()}

    async def _scrub(self, call: Call) -> Reply:
        require_administrator(call.session.caller)
        call.arguments().expect("")
        upkeep = self._realms.upkeep
        if upkeep.scrubber:
            raise TxfsError(errno.EBUSY, "the store is being scrubbed already; see 'txfs status'")
        upkeep.scrubber = scrubbing.Scrubber(
            self._realms.mount.volume, call.session.watch.check_signals
        )
        try:
            done = await upkeep.scrubber.run()
        finally:
            upkeep.scrubber = None
        return {"clean": not done.problems, **vars(done)}
