"""Sends and dispatches the messages of an epoch.

Nothing of one epoch reaches the next: its messages are dropped, its calls return nothing, and its
tasks are cancelled. Messages of an epoch that has not begun here yet are held until it has.
"""

import itertools
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

import trio

from txfs.cluster.messages import Envelope, Holdings, Message, Resume, Stop, Stopped, parse
from txfs.cluster.standing import Standing
from txfs.cluster.surroundings import Member
from txfs.errors import TxfsError
from txfs.fs import clock
from txfs.store.layout import encode

log = logging.getLogger(__name__)

M = TypeVar("M", bound=Message)
_BETWEEN_EPOCHS = (Holdings, Stopped, Resume)


class Post:
    def __init__(self, standing: Standing) -> None:
        self.standing = standing
        self.host = 0
        self.members: tuple[Member, ...] = ()
        """Of the present epoch. The first is its coordinator."""
        self.counters: Counter[str] = Counter()
        self.transmit: Callable[[int, bytes], None] = lambda host, payload: None
        self._handlers: dict[type, Callable[[int, Any], None]] = {}
        self._servers: dict[type, Callable[[int, Any], Awaitable[Message]]] = {}
        self._calls: dict[int, Message | None] = {}
        self._numbers = itertools.count(1)
        self._early: list[tuple[int, Envelope]] = []
        self._nursery: trio.Nursery | None = None
        self._tasks: set[trio.CancelScope] = set()

    @property
    def coordinator(self) -> int:
        return self.members[0].host if self.members else 0

    @property
    def others(self) -> list[int]:
        return [member.host for member in self.members if member.host != self.host]

    def name_of(self, host: int) -> str:
        return next((member.name for member in self.members if member.host == host), "")

    def new_number(self) -> int:
        return next(self._numbers)

    def on(self, kind: type[M], handler: Callable[[int, M], None]) -> None:
        self._handlers[kind] = handler

    def serve(self, kind: type[M], server: Callable[[int, M], Awaitable[Message]]) -> None:
        self._servers[kind] = server

    # The life of a host, and its epochs

    def begin_life(self, host: int, nursery: trio.Nursery) -> None:
        self.host, self.members, self._nursery, self._early = host, (), nursery, []

    def end_life(self) -> None:
        self._nursery = None

    def stop(self, epoch: int, members: tuple[Member, ...]) -> None:
        self.standing.stop(epoch)
        self.members = members
        for task in self._tasks:
            task.cancel()

    def resume(self) -> None:
        self.standing.resume()
        early, self._early = self._early, []
        for sender, envelope in early:
            self._dispatch(sender, envelope)

    def spawn(self, task: Callable[..., Awaitable[object]], *arguments: object) -> None:
        """It lasts until the epoch ends at most."""

        async def run(scope: trio.CancelScope) -> None:
            try:
                with scope:
                    await trio.lowlevel.checkpoint_if_cancelled()
                    await self.guarded(task, *arguments)
            finally:
                self._tasks.remove(scope)

        if self._nursery and self.standing.running:
            self._tasks.add(scope := trio.CancelScope())
            self._nursery.start_soon(run, scope)

    async def guarded(self, task: Callable[..., Awaitable[object]], *arguments: object) -> None:
        try:
            await task(*arguments)
        except Exception as error:
            self.break_down(error)

    def break_down(self, error: Exception) -> None:
        """Others may be waiting for this host. Once it is out, they go on without it."""
        if not isinstance(error, TxfsError):
            log.error("internal error", exc_info=error)
        self.standing.oust(f"it has met an error ({error})")

    # Sending

    def send(self, host: int, body: Message, call: int = 0) -> None:
        standing = self.standing
        if standing.running or (standing.epoch and isinstance(body, _BETWEEN_EPOCHS)):
            self.send_in(standing.epoch, host, body, call)

    def send_in(self, epoch: int, host: int, body: Message, call: int = 0) -> None:
        if host != self.host:
            self.counters[type(body).__name__] += 1
        self.transmit(host, encode(Envelope(epoch, clock.now(), body, call)))

    def tell_others(self, body: Message) -> None:
        for host in self.others:
            self.send(host, body)

    async def call(self, hosts: Iterable[int], body: Message) -> dict[int, Message] | None:
        """The replies, or None if the epoch has ended first."""
        standing, calls = self.standing, self._calls
        if not standing.running:
            return None
        epoch, numbers = standing.epoch, {host: self.new_number() for host in hosts}
        for host, number in numbers.items():
            calls[number] = None
            self.send(host, body, number)
        try:
            await standing.until(
                lambda: (
                    standing.epoch != epoch
                    or all(calls[number] is not None for number in numbers.values())
                )
            )
        finally:
            replies = {host: calls.pop(number) for host, number in numbers.items()}
        if standing.epoch != epoch:
            return None
        return {host: reply for host, reply in replies.items() if reply is not None}

    # Receiving

    def deliver(self, sender: int, payload: bytes) -> None:
        if envelope := parse(payload):
            clock.observe(envelope.clock)
            self._dispatch(sender, envelope)
        else:
            log.error("host %d has sent a message that this txfs cannot read", sender)

    def _dispatch(self, sender: int, envelope: Envelope) -> None:
        standing, body = self.standing, envelope.body
        if standing.ousted or envelope.epoch < standing.epoch:
            return
        try:
            if isinstance(body, Stop):
                if envelope.epoch > standing.epoch:
                    self.stop(envelope.epoch, body.members)
                    self._handlers[Stop](sender, body)
            elif isinstance(body, _BETWEEN_EPOCHS):
                if envelope.epoch == standing.epoch:
                    self._handlers[type(body)](sender, body)
            elif envelope.epoch > standing.epoch or not standing.running:
                self._early.append((sender, envelope))
            elif envelope.call > 0:
                self.spawn(self._reply, sender, envelope)
            elif not envelope.call:
                self._handlers[type(body)](sender, body)
            elif -envelope.call in self._calls:
                self._calls[-envelope.call] = body
        except Exception as error:
            self.break_down(error)
        standing.changed()

    async def _reply(self, sender: int, envelope: Envelope) -> None:
        reply = await self._servers[type(envelope.body)](sender, envelope.body)
        await trio.lowlevel.checkpoint_if_cancelled()
        self.send(sender, reply, -envelope.call)
