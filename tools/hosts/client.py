"""The history checker's client, on a host that may fail under it."""

import errno
from typing import Protocol

from tools.history.doubts import Claim, Receipt
from tools.history.model import READS, Op, Record, Scene, Step
from tools.history.search import Failure
from tools.history.workload import Client, Session, Style

HOSTS = 3
OUTAGES = frozenset({errno.EIO, errno.ENOTCONN, errno.ECONNABORTED, errno.ESHUTDOWN})
"""The errors of a host that is out of touch, has been expelled, or is stopping or not running."""


class HostSession(Session, Protocol):
    host: int
    name: str
    """Of the last transaction that it began. No other in the cluster has had it."""

    def also_in_next_call(self, op: Op) -> bool:
        """Makes this change a part of the next plain one, if it can."""

    def let_go(self) -> None:
        """Leaves its prepared transaction to whoever resolves it."""

    async def resolve(self, host: int, name: str, commit: bool) -> bool:
        """Commits or aborts a prepared transaction on any host. False if it is durably gone."""

    async def back_off(self) -> None: ...


def receipts_in(number: int, contents: bytes) -> set[Receipt]:
    return {(number, serial) for serial, signed in enumerate(contents) if signed}


class HostClient(Client):
    _session: HostSession

    def __init__(
        self, session: HostSession, scene: Scene, seed: int, number: int, receipts: int
    ) -> None:
        """`receipts` is a file of its own, outside the scene."""
        super().__init__(session, scene, seed, number)
        self.claims: list[Claim] = []
        self._number = number
        self._receipts = receipts
        self._serial = 0
        self._claim: Claim | None = None
        self._abandoned: list[str] = []
        """Transactions that may have been prepared, although that failed."""
        self._receipt: Receipt | None = None
        """Of its last plain call."""
        self._has_failed = False
        """Since its last durable commit."""

    async def take_turn(self) -> None:
        try:
            await self._abort_abandoned()
            await super().take_turn()
        except OSError as error:
            await self._recover_from(error)

    async def finish(self) -> None:
        """Ends with a durable commit, after which none of its own is in doubt."""
        session = self._session
        while True:
            record = Record("transaction", session.now())
            try:
                await self._abort_abandoned()
                await session.begin(Style())
                await self._commit_here(record, Style(), await self._sign())
                record.ended = session.now()
                self._note(record)
                return await session.end()
            except OSError as error:
                await self._recover_from(error)

    async def _recover_from(self, error: OSError) -> None:
        if error.errno not in OUTAGES and error.errno != errno.EDEADLK:
            raise error
        self.counts["calls that failed"] += 1
        self._lost, self._has_failed = False, True
        await self._session.end()
        await self._session.back_off()

    async def _abort_abandoned(self) -> None:
        for name in self._abandoned:
            try:
                await self._session.resolve(self._random.randrange(HOSTS), name, False)
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise

    def _note(self, record: Record) -> None:
        claim, self._claim = self._claim, None
        receipt = self._receipt if record.kind == "plain" else None
        self.claims.append(claim or Claim(record, self._session.host, receipt=receipt))

    def _doubt(self, claim: Claim, error: OSError) -> None:
        if error.errno in OUTAGES:
            claim.record.ended = self._session.now()
            self.claims.append(claim._replace(acknowledged=False))

    def _signature(self, serial: int) -> Op:
        return Op("write", self._receipts, (serial, b"\1"))

    async def _sign(self) -> Receipt:
        self._serial += 1
        await self._session.perform(self._signature(self._serial))
        return self._number, self._serial

    async def _commit(self, record: Record, style: Style) -> None:
        if not record.changes:
            record.committing = self._session.now()
            await self._session.commit()
        elif self._random.random() < 0.1:
            await self._commit_in_two_phases(record, await self._sign())
        else:
            await self._commit_here(record, style, await self._sign())

    async def _commit_here(self, record: Record, style: Style, receipt: Receipt) -> None:
        claim = Claim(record, self._session.host, True, style.durability == "full", receipt)
        record.committing = self._session.now()
        try:
            await self._session.commit()
        except OSError as error:
            self._doubt(claim, error)
            raise
        self._claim = claim
        if claim.durable:
            self._has_failed = False
            self._abandoned.clear()  # Any of them would have had its receipts locked.

    async def _commit_in_two_phases(self, record: Record, receipt: Receipt) -> None:
        session, tried = self._session, False
        try:
            await session.prepare()
        except OSError as error:
            if error.errno in OUTAGES:
                self._abandoned.append(session.name)
            raise
        session.let_go()
        self.counts["prepared"] += 1
        await self._pause()
        record.committing = session.now()
        while True:
            host, now = self._random.randrange(HOSTS), session.now()
            try:
                if not await session.resolve(host, session.name, True) and not tried:
                    raise Failure(f"host {host} lacks the prepared transaction {session.name}")
                break
            except OSError as error:
                # ESTALE: an earlier try has taken effect after all.
                if error.errno not in OUTAGES and not (tried and error.errno == errno.ESTALE):
                    raise Failure(f"cannot commit the prepared {session.name}: {error}") from error
                self._doubt(Claim(Record("transaction", now, now), host), error)
                tried = True
                await session.back_off()
        self.counts["resolved on another host"] += host != session.host
        self._claim = Claim(record, None, True, True, receipt)

    def _can_be_plain(self, op: Op) -> bool:
        """The search could not try a failed call whose effect depends on its result. And each
        change of unknown outcome that has no receipt doubles its work."""
        if op.kind in ("create", "mkdir", "copy") or (self._has_failed and op.kind not in READS):
            return False
        return super()._can_be_plain(op)

    async def _plain_step(self, op: Op) -> Step:
        session, self._receipt = self._session, None
        if op.kind in READS:
            return await self._step(op)
        if session.also_in_next_call(self._signature(self._serial + 1)):
            self._serial += 1
            self._receipt = self._number, self._serial
        began = session.now()
        try:
            return await self._step(op)
        except OSError as error:
            record = Record("plain", began, began, steps=[(op, None)])
            self._doubt(Claim(record, session.host, receipt=self._receipt), error)
            raise
