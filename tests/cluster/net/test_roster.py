"""The roster on real etcd."""

import contextlib
import errno
import os
import socket

import pytest
import trio

from tests.cluster.net.support import in_trio
from tests.support.mounts import execute, wait_until
from tools.loopback.etcd import EtcdCluster, free_ports
from txfs.cluster.net import opening
from txfs.cluster.net.etcd import Connection, Etcd
from txfs.cluster.net.opening import open_surroundings
from txfs.cluster.net.roster import EtcdRoster
from txfs.cluster.surroundings import Member, Roll, Unreachable
from txfs.daemon.options import parse_options
from txfs.errors import TxfsError


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with EtcdCluster(tmp_path_factory.mktemp("etcd"), 3) as cluster:
        yield cluster


@pytest.fixture
def connect():
    """Gives rosters of one new store."""
    store_id = os.urandom(16)
    with contextlib.ExitStack() as stack:

        def connect(options, patience=10):
            client = Etcd(parse_options(options).host.etcd, patience)
            stack.callback(client.close)
            return EtcdRoster(client, store_id)

        yield connect


async def patiently(call, *arguments):
    while True:
        with contextlib.suppress(Unreachable):
            return await call(*arguments)


@in_trio
async def test_members_come_and_go(etcd, connect, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_ports(1)[0]}")
    monkeypatch.setenv("no_proxy", "")
    a, b = connect(etcd.options), connect(etcd.options)
    assert await a.identity() == await b.identity()
    assert await a.enrol("10.0.0.1:1", "ä", 59.5, 8) == (9, 60)
    assert await b.enrol("10.0.0.2:1", "b", 60, 0) == (10, 60)
    members = Member(9, "10.0.0.1:1", "ä"), Member(10, "10.0.0.2:1", "b")
    assert await b.next_epoch() == (11, Roll(members, frozenset()))
    await a.ask_to_resign(10)
    await a.ask_to_resign(99)
    assert await b.roll() == Roll(members, frozenset({10})) and await b.renew(10)
    await b.resign(10)
    await b.resign(10)
    assert await a.roll() == Roll(members[:1], frozenset())
    assert await a.renew(9) and not await b.renew(10)


@in_trio
async def test_no_number_is_given_twice_even_if_every_request_is(etcd, connect, monkeypatch):
    post, hosts, epochs = Connection.post, [], []
    monkeypatch.setattr(Connection, "post", lambda *request: post(*request) and post(*request))

    async def enrol(roster):
        hosts.append((await roster.enrol("a:1", "n", 60, 0))[0])

    async def draw(roster):
        for _ in range(3):
            epochs.append((await roster.next_epoch())[0])

    for work in enrol, draw:
        async with trio.open_nursery() as nursery:
            for _ in range(4):
                nursery.start_soon(work, connect(etcd.options))
        monkeypatch.undo()
    assert len({*hosts, *epochs}) == 16
    assert [member.host for member in (await connect(etcd.options).roll()).members] == sorted(hosts)


@in_trio
async def test_a_lease_that_is_not_renewed_ends_and_wakes_the_others(etcd, connect):
    a, b = connect(etcd.options), connect(etcd.options, patience=100)
    host, _ = await a.enrol("a:1", "n", 2, 0)
    assert await b.next_roll(await b.roll()) == Roll((), frozenset())
    assert not await a.renew(host)


@in_trio
async def test_a_renewal_by_a_deposed_leader_does_not_count(etcd, connect, monkeypatch):
    roster, post = connect(etcd.options), Connection.post
    host, _ = await roster.enrol("a:1", "n", 60, 0)

    def from_an_earlier_term(connection, path, request):
        answer = post(connection, path, request)
        if path == "lease/keepalive":
            answer["result"]["header"]["raft_term"] = "1"
        return answer

    monkeypatch.setattr(Connection, "post", from_an_earlier_term)
    with pytest.raises(Unreachable, match="leader"):
        await roster.renew(host)


@in_trio
async def test_it_outlasts_the_leader_and_answers_nothing_without_a_quorum(etcd, connect):
    leader = etcd.leader()
    roster = connect(f"etcd={leader.url},{etcd.options}", patience=1)
    host, _ = await patiently(roster.enrol, "a:1", "n", 60, 0)
    with leader.paused():
        assert await patiently(roster.renew, host)
    etcd.start()
    leader = wait_until(etcd.leader)
    for member in etcd.members:
        if member is not leader:
            member.kill()
    with pytest.raises(Unreachable, match="Connection refused"):
        await roster.renew(host)  # The leader alone would still renew the lease.
    etcd.start()
    assert await patiently(roster.renew, host)


@in_trio
async def test_an_endpoint_of_another_cluster_is_not_believed(etcd, connect, tmp_path):
    with EtcdCluster(tmp_path) as other:
        assert await connect(other.options).identity() != await connect(etcd.options).identity()
        roster = connect(f"{other.options},{etcd.options}")
        await roster.roll()
        other.kill()
        with pytest.raises(Unreachable, match="another etcd cluster"):
            await roster.enrol("a:1", "n", 60, 0)
        assert (await connect(etcd.options).roll()).members == ()


@in_trio
async def test_etcd_with_certificates(connect, tmp_path):
    pem, key = tmp_path / "Cert.pem", tmp_path / "Key.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    execute(*make.split(), "-addext", "subjectAltName=IP:127.0.0.1", "-out", pem, "-keyout", key)
    [member] = EtcdCluster(tmp_path).members
    member.url = member.url.replace("http", "https")
    member.flags += [f"--cert-file={pem}", f"--key-file={key}", f"--trusted-ca-file={pem}"]
    member.flags.append("--client-cert-auth")
    member.start()
    try:
        options = f"etcd={member.url},etcd_ca={pem},etcd_cert={pem},etcd_key={key}"
        assert (await patiently(connect(options).roll)).members == ()
        with pytest.raises(Unreachable, match="TLS failed"):
            await connect(f"etcd={member.url}").roll()
        with pytest.raises(Unreachable):
            await connect(f"etcd={member.url},etcd_ca={pem}").roll()
    finally:
        member.kill()


@in_trio
async def test_opening_the_surroundings(etcd, tmp_path, monkeypatch):
    def opened(options):
        return open_surroundings(parse_options(options).host, str(tmp_path), b"opening")

    async def refusal(options):
        with pytest.raises(TxfsError) as caught:
            async with opened(options):
                pass
        return caught.value

    async with opened(etcd.options) as world:
        address = world.transport.address
        assert address.startswith("127.0.0.1:") and world.process.name == socket.gethostname()
        assert "already in use" in str(await refusal(f"{etcd.options},listen={address}"))
        await world.roster.enrol(address, "another machine", 60, 0)
        assert "loopback" in str(await refusal(etcd.options))
    monkeypatch.setattr(opening, "_FIRST_CONTACT", 0)
    error = await refusal(f"etcd=http://{address}")
    assert error.errno == errno.EHOSTUNREACH and f"{address}: Connection refused" in str(error)
