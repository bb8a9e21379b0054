"""Frames over real TLS connections, and peers without the key."""

import contextlib
import random
import socket
import ssl
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from tests.cluster.net.support import in_trio, until
from txfs.cluster.membership.door import Door
from txfs.cluster.net import tcp
from txfs.cluster.net.addresses import Address
from txfs.cluster.net.key import KEY_FILE, Key, store_key
from txfs.cluster.net.links import Links
from txfs.cluster.net.tcp import LONGEST_FRAME, TcpTransport
from txfs.errors import TxfsError


@pytest.fixture
def key(tmp_path):
    return store_key(str(tmp_path))


@contextlib.contextmanager
def transport(key, port=0):
    with socket.create_server(("127.0.0.1", port), backlog=256) as listener:
        yield TcpTransport(listener, Address(*listener.getsockname()), key)


@contextlib.asynccontextmanager
async def running(key, port=0):
    with transport(key, port) as end:
        end.got = []
        async with trio.open_nursery() as nursery:
            nursery.start_soon(end.run, end.got.append)
            yield end
            nursery.cancel_scope.cancel()


async def send_until_it_arrives(sender, receiver, frame):
    while frame not in receiver.got:
        sender.send(receiver.address, frame)
        await trio.sleep(0.02)


async def everything_said_by(stream):
    said = b""
    with contextlib.suppress(trio.BrokenResourceError):
        async for data in stream:
            said += data
    return said


@in_trio
async def test_long_and_short_messages_cross_real_connections(key):
    chance, got = random.Random(0), []
    payloads = [chance.randbytes(size) for size in [0, 1, 16 << 10, 20 << 20, *range(999)]]
    with transport(key) as a, transport(key) as b:
        sender = Links(Door(a, print), lambda _, payload: got.append(payload))
        echo = Links(Door(b, print), lambda host, payload: echo.post(host, payload))
        async with trio.open_nursery() as nursery:
            for host, links in enumerate([sender, echo], 1):
                links.reset(host)
                links.set_peers({1: a.address, 2: b.address})
                nursery.start_soon(links.run)
            for payload in payloads:
                sender.post(2, payload)
            await until(lambda: len(got) == len(payloads))
            nursery.cancel_scope.cancel()
    assert got == payloads


@in_trio
async def test_it_connects_again_by_itself(key):
    async with running(key) as a:
        async with running(key) as b:
            await send_until_it_arrives(a, b, b"first")
        for address in b.address, "nonsense::", "":
            a.send(address, b"to nobody")
        async with running(key, Address.parse(b.address).port) as again:
            await send_until_it_arrives(a, again, b"second")
            assert b"first" not in again.got


@in_trio
async def test_a_peer_without_the_key_gets_nothing_and_is_not_heard(key, tmp_path_factory, caplog):
    other = store_key(str(tmp_path_factory.mktemp("other")))
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for context in anonymous, *other:  # The stranger trusts anyone, so the host must refuse.
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    async with running(key) as host:
        for client in anonymous, other.client:
            caplog.clear()
            async with running(Key(client, other.server)) as stranger:
                stranger.send(host.address, b"let me in")
                host.send(stranger.address, b"secret")
                await until(lambda: "has not shown" in caplog.text)
                await until(lambda: "certificate verify failed" in caplog.text)
            assert host.got == stranger.got == []
        async with await trio.open_tcp_stream(*Address.parse(host.address)) as plain:
            await plain.send_all((5).to_bytes(4) + b"plain")
            assert len(await everything_said_by(plain)) <= 7  # At most an alert.
        assert host.got == []


@in_trio
async def test_idle_strangers_are_few_and_keep_no_host_out(key, monkeypatch):
    monkeypatch.setattr(tcp, "MOST_STRANGERS", 8)
    async with running(key) as host, running(key) as peer, contextlib.AsyncExitStack() as stack:
        idle = [
            await stack.enter_async_context(
                await trio.open_tcp_stream(*Address.parse(host.address))
            )
            for _ in range(30)
        ]
        with trio.fail_after(tcp.HANDSHAKE_PATIENCE / 2):
            for stream in idle[:-8]:
                assert await everything_said_by(stream) == b""
            await send_until_it_arrives(peer, host, b"hello")


@in_trio
async def test_an_overlong_frame_ends_its_connection(key, caplog):
    async with running(key) as a, running(key) as b:
        a.send(b.address, bytes(LONGEST_FRAME + 1))
        await send_until_it_arrives(a, b, b"short")
        assert set(b.got) == {b"short"} and "has sent a frame of" in caplog.text


@in_trio
async def test_hosts_that_make_the_key_at_once_agree(tmp_path):
    with ThreadPoolExecutor(6) as threads:
        first, *others = threads.map(store_key, [str(tmp_path)] * 6)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {KEY_FILE: 0o600}
    async with running(first) as a:
        for key in others:
            async with running(key) as b:
                await send_until_it_arrives(a, b, b"same key")


@pytest.mark.parametrize("length", [0, 100, -60])
def test_a_damaged_key_is_named(key, tmp_path, length):
    (tmp_path / KEY_FILE).write_bytes((tmp_path / KEY_FILE).read_bytes()[:length])
    with pytest.raises(TxfsError, match=f"{KEY_FILE} is damaged"):
        store_key(str(tmp_path))
