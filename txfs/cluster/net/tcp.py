"""Frames between hosts over TLS, each behind its length.

A connection carries frames one way, from the host that made it. It is made when there is something
to send, and what it held when it broke is lost. A round trip is on the path of commits, so `send`
writes to the socket itself whenever it can. That is why this uses the sockets of `ssl`, and not
trio's streams, which need a task to write.
"""

import contextlib
import logging
import os
import socket
import ssl
from collections import Counter, deque
from collections.abc import Callable

import trio
from trio.lowlevel import wait_readable, wait_writable

from txfs.cluster.net.addresses import Address
from txfs.cluster.net.key import Key

log = logging.getLogger(__name__)

LONGEST_FRAME = 1 << 20
MOST_STRANGERS = 64
"""Connections that have not shown the key yet."""
MOST_QUEUED = 8 << 20
HANDSHAKE_PATIENCE = 5.0

_CONNECT_PATIENCE = 0.5
_RECONNECT_PAUSE = 0.02
_LENGTH_BYTES = 4
_RECORD = 16 << 10
_RECORDS_PER_TURN = 32
_WOULD_BLOCK = ssl.SSLWantReadError, ssl.SSLWantWriteError
_TCP_OPTIONS = {
    socket.TCP_NODELAY: 1,
    # After a partition, a new connection is quicker than the kernel's ever rarer retries.
    socket.TCP_USER_TIMEOUT: 3000,
    socket.TCP_KEEPIDLE: 30,
    socket.TCP_KEEPINTVL: 1,
}


class _Outgoing:
    """The connection to one address, and what waits for it."""

    def __init__(self) -> None:
        self._socket: ssl.SSLSocket | None = None
        self._queue: deque[bytes | memoryview] = deque()
        self._queued = 0
        self._blocked = trio.Event()

    def send(self, data: bytes) -> None:
        if self._queued + len(data) > MOST_QUEUED:
            return
        self._queue.append(data)
        self._queued += len(data)
        if self._socket and len(self._queue) == 1:
            with contextlib.suppress(OSError):  # `_keep_writing` meets the error again.
                self._write(self._socket)
            if self._queue:
                self._blocked.set()

    def _write(self, connection: ssl.SSLSocket) -> None:
        while self._queue:
            written = connection.send(self._queue[0])
            self._queued -= written
            if written == len(self._queue[0]):
                self._queue.popleft()
            else:
                self._queue[0] = memoryview(self._queue[0])[written:]

    async def serve(self, connection: ssl.SSLSocket) -> None:
        """Returns when the connection has broken."""
        self._socket = connection
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_writing, connection, nursery.cancel_scope)
                await wait_readable(connection)  # The other end says nothing but goodbye.
                nursery.cancel_scope.cancel()
        finally:
            self._socket = None

    async def _keep_writing(self, connection: ssl.SSLSocket, broken: trio.CancelScope) -> None:
        while True:
            try:
                self._write(connection)
            except _WOULD_BLOCK:
                await wait_writable(connection)
            except OSError:
                broken.cancel()
                return
            else:
                self._blocked = trio.Event()
                await self._blocked.wait()


class TcpTransport:
    def __init__(self, listener: socket.socket, address: Address, key: Key) -> None:
        """The caller closes `listener`. Other hosts reach it at `address`."""
        self.address = str(address)
        self._listener = listener
        self._key = key
        self._nursery: trio.Nursery | None = None
        self._outgoing: dict[str, _Outgoing] = {}
        self._strangers: dict[trio.CancelScope, str] = {}
        self._complaints: Counter[tuple[str, int]] = Counter()
        listener.setblocking(False)

    def send(self, address: str, frame: bytes) -> None:
        if address not in self._outgoing:
            self._outgoing[address] = _Outgoing()
            if self._nursery:
                self._nursery.start_soon(self._dial, address)
        self._outgoing[address].send(len(frame).to_bytes(_LENGTH_BYTES) + frame)

    async def run(self, deliver: Callable[[bytes], None]) -> None:
        async with trio.open_nursery() as nursery:
            self._nursery = nursery
            try:
                for address in self._outgoing:
                    nursery.start_soon(self._dial, address)
                while True:
                    await wait_readable(self._listener)
                    try:
                        connection, source = self._listener.accept()
                    except (BlockingIOError, ConnectionError):
                        continue
                    except OSError as error:
                        self._complain("cannot accept a connection on %s: %s", self.address, error)
                        await trio.sleep(0.1)
                    else:
                        nursery.start_soon(self._answer, connection, source[0], deliver)
            finally:
                self._nursery = None

    def _complain(self, message: str, *arguments: object, level: int = logging.WARNING) -> None:
        """Ever more rarely, so that nobody can fill the log."""
        self._complaints[message, level] += 1
        if self._complaints[message, level].bit_count() == 1:
            log.log(level, message, *arguments)

    def _note_failure(self, message: str, peer: str, error: Exception) -> None:
        """A connection also fails when its other end has just left, which is no news."""
        is_refusal = isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError)
        level = logging.WARNING if is_refusal else logging.INFO
        code = error.errno if isinstance(error, OSError) else None
        reason = os.strerror(code) if code and not isinstance(error, ssl.SSLError) else str(error)
        self._complain(message, peer, reason or "no answer", level=level)

    async def _dial(self, address: str) -> None:
        try:
            target = Address.parse(address)
            with trio.fail_after(_CONNECT_PATIENCE):
                plain = await _connect(target)
            with plain, _wrap(plain, self._key.client) as connection:
                with trio.fail_after(HANDSHAKE_PATIENCE):
                    await _shake_hands(connection)
                await self._outgoing[address].serve(connection)
        except (OSError, ValueError, trio.TooSlowError) as error:
            self._note_failure("cannot reach the host at %s: %s", address, error)
            await trio.sleep(_RECONNECT_PAUSE)
        finally:
            del self._outgoing[address]

    async def _answer(
        self, plain: socket.socket, source: str, deliver: Callable[[bytes], None]
    ) -> None:
        with plain, contextlib.ExitStack() as closing:
            try:
                connection = closing.enter_context(_wrap(plain, self._key.server))
                await self._admit(connection, source)
            except (OSError, trio.TooSlowError) as error:
                self._note_failure("%s has not shown the store's key: %s", source, error)
            else:
                await self._read_frames(connection, source, deliver)

    async def _admit(self, connection: ssl.SSLSocket, source: str) -> None:
        """When too many wait, the busiest source loses its oldest, so it cannot lock out hosts."""
        if len(self._strangers) >= MOST_STRANGERS:
            [(busiest, _)] = Counter(self._strangers.values()).most_common(1)
            oldest = next(scope for scope, its in self._strangers.items() if its == busiest)
            del self._strangers[oldest]
            oldest.cancel()
        with trio.fail_after(HANDSHAKE_PATIENCE) as scope:
            self._strangers[scope] = source
            try:
                await _shake_hands(connection)
            finally:
                self._strangers.pop(scope, None)

    async def _read_frames(
        self, connection: ssl.SSLSocket, source: str, deliver: Callable[[bytes], None]
    ) -> None:
        buffer = bytearray()
        is_open = True
        while is_open:
            await wait_readable(connection)
            is_open = _read_some(connection, buffer)
            while len(buffer) >= _LENGTH_BYTES:
                length = int.from_bytes(buffer[:_LENGTH_BYTES])
                if length > LONGEST_FRAME:
                    self._complain("%s has sent a frame of %d bytes", source, length)
                    return
                if len(buffer) < (end := _LENGTH_BYTES + length):
                    break
                frame = bytes(memoryview(buffer)[_LENGTH_BYTES:end])
                del buffer[:end]
                deliver(frame)


async def _connect(target: Address) -> socket.socket:
    with trio.socket.socket(target.family) as connection:
        await connection.connect(target)
        return socket.socket(fileno=connection.detach())


def _wrap(plain: socket.socket, context: ssl.SSLContext) -> ssl.SSLSocket:
    plain.setblocking(False)
    plain.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _TCP_OPTIONS.items():
        plain.setsockopt(socket.IPPROTO_TCP, option, value)
    is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
    return context.wrap_socket(plain, server_side=is_server, do_handshake_on_connect=False)


async def _shake_hands(connection: ssl.SSLSocket) -> None:
    while True:
        try:
            return connection.do_handshake()
        except ssl.SSLWantReadError:
            await wait_readable(connection)
        except ssl.SSLWantWriteError:
            await wait_writable(connection)


def _read_some(connection: ssl.SSLSocket, buffer: bytearray) -> bool:
    """False once the connection has ended. It takes whole records, so none waits inside `ssl`."""
    try:
        for _ in range(_RECORDS_PER_TURN):
            if not (data := connection.recv(_RECORD)):
                return False
            buffer += data
    except _WOULD_BLOCK:
        pass
    except OSError:
        return False
    return True
