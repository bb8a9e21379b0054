"""Messages that arrive once and in order, over a transport that promises neither.

A host's number is never used again, so two numbers name one conversation for ever, and it needs
no handshake. Each side numbers its fragments, and every frame says how many of the other side's
have arrived. What is not acknowledged is sent again until its host is no longer a peer. Nothing
is ever skipped: a receiver sees a prefix of what was posted to it.
"""

import errno
import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import trio

from txfs.cluster.net.frames import FRAGMENT, Frame, Kind, MalformedFrame, parse
from txfs.cluster.surroundings import Transport
from txfs.errors import TxfsError

log = logging.getLogger(__name__)

LONGEST_MESSAGE = 256 << 20
MOST_QUEUED = 2 * LONGEST_MESSAGE
"""For one peer. A peer that falls further behind gets nothing more, and counts as silent."""
WINDOW_FRAMES = 256
WINDOW_BYTES = 4 << 20

_QUEUE_ENTRY = 128  # What a queued fragment takes beyond its bytes.
_RECEIPT_DELAY = 0.01  # An answer usually follows sooner, and carries the acknowledgement.
_FIRST_RETRY = 0.04
_SLOWEST_RETRY = 0.2

_Fragment = tuple[Kind, bytes | memoryview]


@dataclass
class Traffic:
    """What has been sent to other hosts."""

    messages: int = 0
    frames: int = 0
    bytes: int = 0
    repeated: int = 0
    """Of the frames, those that were sent again."""


class _Outbox:
    """What one peer has yet to acknowledge."""

    def __init__(self) -> None:
        self.acknowledged = 0
        self.in_flight: deque[_Fragment] = deque()
        self.waiting: deque[_Fragment] = deque()
        self.overflowed = False
        self.retry_at = math.inf
        self.silence = 0.0
        """The sum of the waits that ran out. A pause of this process adds only one of them."""
        self._wait = _FIRST_RETRY
        self._queued = self._flying = 0

    @property
    def sent(self) -> int:
        return self.acknowledged + len(self.in_flight)

    def add(self, payload: bytes) -> None:
        if len(payload) <= FRAGMENT:
            fragments: list[_Fragment] = [(Kind.LAST, payload)]
        else:
            view = memoryview(payload)
            fragments = [
                (Kind.PART if at + FRAGMENT < len(view) else Kind.LAST, view[at : at + FRAGMENT])
                for at in range(0, len(view), FRAGMENT)
            ]
        self._queued += len(payload) + _QUEUE_ENTRY * len(fragments)
        if self._queued > MOST_QUEUED:
            self.overflowed = True
            self.waiting.clear()
        else:
            self.waiting += fragments

    def launch(self) -> _Fragment | None:
        """The next fragment, if there is one and the window has room."""
        if not self.waiting or len(self.in_flight) >= WINDOW_FRAMES or self._flying >= WINDOW_BYTES:
            return None
        if not self.in_flight:
            self.retry_at = trio.current_time() + self._wait
        fragment = self.waiting.popleft()
        self.in_flight.append(fragment)
        self._flying += len(fragment[1])
        return fragment

    def acknowledge(self, count: int) -> None:
        while self.acknowledged < count:
            size = len(self.in_flight.popleft()[1])
            self._flying -= size
            self._queued -= size + _QUEUE_ENTRY
            self.acknowledged += 1
        self.silence, self._wait = 0.0, _FIRST_RETRY
        self.retry_at = trio.current_time() + self._wait if self.in_flight else math.inf

    def back_off(self, now: float) -> None:
        self.silence += self._wait
        self._wait = min(2 * self._wait, _SLOWEST_RETRY)
        self.retry_at = now + self._wait

    def silent_for(self, now: float) -> float:
        if self.overflowed:
            return math.inf
        if not self.in_flight:
            return -math.inf
        return self.silence + self._wait - max(self.retry_at - now, 0)


class _Inbox:
    """Puts one peer's fragments in order, and together."""

    def __init__(self) -> None:
        self.received = 0
        self.receipt_at = math.inf
        self.owed_frames = self.owed_bytes = 0
        self._early: dict[int, Frame] = {}
        self._early_bytes = 0
        self._parts: list[bytes | memoryview] = []

    def add(self, frame: Frame) -> None:
        ahead = frame.number - self.received
        if not 0 <= ahead < WINDOW_FRAMES or frame.number in self._early:
            return
        if ahead == 0 or self._early_bytes < WINDOW_BYTES:
            self._early[frame.number] = frame
            self._early_bytes += len(frame.fragment)

    def next_message(self) -> bytes | None:
        while frame := self._early.pop(self.received, None):
            self._early_bytes -= len(frame.fragment)
            if len(self._parts) * FRAGMENT + len(frame.fragment) > LONGEST_MESSAGE:
                raise MalformedFrame(f"its message is longer than {LONGEST_MESSAGE} bytes")
            self.received += 1
            self.owed_frames += 1
            self.owed_bytes += len(frame.fragment)
            self._parts.append(frame.fragment)
            if frame.kind is Kind.LAST:
                parts, self._parts = self._parts, []
                return b"".join(parts)
        return None

    def note_receipt(self) -> None:
        self.receipt_at = math.inf
        self.owed_frames = self.owed_bytes = 0


class _Link:
    def __init__(self, host: int) -> None:
        self.host = host
        self.address: str | None = None
        """None while messages wait for a host that `set_peers` has not named yet."""
        self.outbox = _Outbox()
        self.inbox = _Inbox()


class Links:
    """This host's conversations with all others.

    `deliver(sender, payload)` is called only from within `run`, and may call any method here.
    """

    def __init__(self, transport: Transport, deliver: Callable[[int, bytes], None]) -> None:
        self.traffic = Traffic()
        self._transport = transport
        self._deliver = deliver
        self._host: int | None = None
        self._links: dict[int, _Link] = {}
        self._dropped: set[int] = set()
        self._to_self: deque[bytes] = deque()
        self._posted_to_self = trio.lowlevel.ParkingLot()
        self._flushing = trio.lowlevel.ParkingLot()
        self._alarm = trio.CancelScope()
        self._malformed = 0

    def reset(self, host: int) -> None:
        """From now on this process is that host, with no peers and nothing to send."""
        self._host = host
        self._links.clear()
        self._dropped.clear()
        self._to_self.clear()
        self._flushing.unpark_all()

    def set_peers(self, addresses: Mapping[int, str]) -> None:
        """A peer that is no longer listed is dropped for good, even if it is listed again."""
        newest = max(addresses, default=0)
        for host, link in list(self._links.items()):
            if host not in addresses and (link.address is not None or host < newest):
                del self._links[host]
                self._dropped.add(host)
        for host, address in addresses.items():
            if host != self._host and host not in self._dropped:
                link = self._link(host)
                link.address = address
                self._launch(link)
        self._flushing.unpark_all()

    def post(self, host: int, payload: bytes) -> None:
        """Never waits. A message for a host that is not a peer yet is sent once it is one."""
        if len(payload) > LONGEST_MESSAGE:
            raise TxfsError(
                errno.EMSGSIZE,
                f"a message of {len(payload)} bytes for host {host} is longer than the "
                f"{LONGEST_MESSAGE} that hosts accept",
            )
        if host == self._host:
            self._to_self.append(payload)
            self._posted_to_self.unpark_all()
        elif host not in self._dropped and not (link := self._link(host)).outbox.overflowed:
            self.traffic.messages += 1
            link.outbox.add(payload)
            if link.outbox.overflowed:
                log.warning("host %d is too far behind, and is sent nothing more", host)
            self._launch(link)

    def silent_for(self, seconds: float) -> list[int]:
        """The peers that owe an acknowledgement, and have given none for that long."""
        now = trio.current_time()
        return [link.host for link in self._peers() if link.outbox.silent_for(now) >= seconds]

    async def flushed(self) -> None:
        """Waits until every peer has all that was posted to it, or has been dropped."""
        await trio.lowlevel.checkpoint()
        while self._to_self or any(
            link.outbox.in_flight or link.outbox.overflowed for link in self._peers()
        ):
            await self._flushing.park()
        for link in self._peers():  # The caller may be about to leave.
            if link.inbox.receipt_at < math.inf:
                self._send_receipt(link)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._transport.run, self._receive)
            nursery.start_soon(self._deliver_to_self)
            await self._keep_time()

    def _link(self, host: int) -> _Link:
        if host not in self._links:
            self._links[host] = _Link(host)
        return self._links[host]

    def _peers(self) -> list[_Link]:
        return [link for link in self._links.values() if link.address is not None]

    def _launch(self, link: _Link) -> None:
        if link.address is None or self._host is None:
            return
        while fragment := link.outbox.launch():
            self._send(link, link.outbox.sent - 1, *fragment)
        self._wake_at(link.outbox.retry_at)

    def _send(self, link: _Link, number: int, kind: Kind, fragment: bytes | memoryview) -> None:
        assert self._host is not None and link.address is not None
        data = Frame(kind, self._host, link.host, number, link.inbox.received, fragment).pack()
        link.inbox.note_receipt()
        self.traffic.frames += 1
        self.traffic.bytes += len(data)
        self._transport.send(link.address, data)

    def _send_receipt(self, link: _Link) -> None:
        self._send(link, 0, Kind.RECEIPT, b"")

    def _send_again(self, link: _Link) -> None:
        """Only the oldest fragments, since the peer may be merely slow."""
        size = 0
        for number, fragment in enumerate(list(link.outbox.in_flight), link.outbox.acknowledged):
            size += len(fragment[1])
            if size > FRAGMENT:
                break
            self.traffic.repeated += 1
            self._send(link, number, *fragment)

    def _receive(self, data: bytes) -> None:
        if self._to_self:  # What a host has told everyone, it hears before anyone's answer.
            self._deliver_own()
        try:
            frame = parse(data)
            link = self._links.get(frame.sender)
            if frame.receiver != self._host or link is None or link.address is None:
                return
            if frame.received > link.outbox.sent:
                raise MalformedFrame("it acknowledges what was never sent")
            if frame.kind is not Kind.RECEIPT:
                self._take_fragment(link, frame)
        except MalformedFrame as error:
            self._malformed += 1
            if self._malformed.bit_count() == 1:  # Ever more rarely, so the log stays small.
                log.warning("dropped malformed frame number %d: %s", self._malformed, error)
            return
        if frame.received > link.outbox.acknowledged and self._links.get(link.host) is link:
            link.outbox.acknowledge(frame.received)
            self._launch(link)
            if self._flushing:
                self._flushing.unpark_all()

    def _take_fragment(self, link: _Link, frame: Frame) -> None:
        inbox = link.inbox
        inbox.add(frame)
        if inbox.receipt_at == math.inf:
            inbox.receipt_at = trio.current_time() + _RECEIPT_DELAY
        while (message := inbox.next_message()) is not None:
            self._deliver(link.host, message)
            if self._links.get(link.host) is not link:
                return
        if inbox.owed_frames >= WINDOW_FRAMES // 4 or inbox.owed_bytes >= WINDOW_BYTES // 8:
            self._send_receipt(link)
        elif inbox.owed_frames and inbox.receipt_at == math.inf:
            inbox.receipt_at = trio.current_time() + _RECEIPT_DELAY
        self._wake_at(inbox.receipt_at)

    def _deliver_own(self) -> None:
        for _ in range(len(self._to_self)):
            if self._to_self:
                assert self._host is not None
                self._deliver(self._host, self._to_self.popleft())

    async def _deliver_to_self(self) -> None:
        while True:
            self._deliver_own()
            if self._to_self:
                await trio.lowlevel.checkpoint()
            else:
                self._flushing.unpark_all()
                await self._posted_to_self.park()

    def _wake_at(self, time: float) -> None:
        if time < self._alarm.deadline:
            self._alarm.deadline = time

    async def _keep_time(self) -> None:
        while True:
            self._alarm = trio.CancelScope()
            now = trio.current_time()
            for link in self._peers():
                if link.outbox.retry_at <= now:
                    link.outbox.back_off(now)
                    self._send_again(link)
                if link.inbox.receipt_at <= now:
                    self._send_receipt(link)
                self._wake_at(min(link.outbox.retry_at, link.inbox.receipt_at))
            with self._alarm:
                await trio.sleep_forever()
