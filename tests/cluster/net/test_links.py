"""Messages arrive once and in order, whatever the transport does to frames."""

import contextlib
import functools
import random

import pytest
import trio
import trio.testing

from txfs.cluster.net import frames, links
from txfs.cluster.net.frames import FRAGMENT, Frame, Kind
from txfs.cluster.net.links import Links
from txfs.errors import TxfsError


class Network:
    def __init__(self, nursery, seed=0, loss=0.0, repeats=0.0, delay=0.001):
        self.nursery, self.random = nursery, random.Random(seed)
        self.loss, self.repeats, self.delay = loss, repeats, delay
        self.hosts = {}

    async def start(self, *numbers):
        for number in numbers:
            host = self.hosts[str(number)] = Host(self, number)
            host.links.set_peers({peer: str(peer) for peer in numbers})
            self.nursery.start_soon(host.links.run)
        await trio.sleep(0.001)
        return [self.hosts[str(number)] for number in numbers]

    async def carry(self, address, frame, delay):
        await trio.sleep(delay)
        self.hosts[address].receive(frame)


class Host:
    def __init__(self, network, number):
        self.network, self.number, self.got = network, number, []
        self.on_message = lambda sender, payload: None
        self.links = Links(self, self.deliver)
        self.links.reset(number)

    def deliver(self, sender, payload):
        self.got.append((sender, payload))
        self.on_message(sender, payload)

    def send(self, address, frame):
        network, chance = self.network, self.network.random.random
        for _ in range(1 + (chance() < network.repeats)):
            if chance() >= network.loss:
                network.nursery.start_soon(network.carry, address, frame, chance() * network.delay)

    async def run(self, deliver):
        self.receive = deliver
        await trio.sleep_forever()


def simulated(test):
    @functools.wraps(test)
    def run(**arguments):
        async def main():
            with trio.fail_after(600):
                await test(**arguments)

        trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))

    return run


@contextlib.asynccontextmanager
async def network(**weather):
    async with trio.open_nursery() as nursery:
        yield Network(nursery, **weather)
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("seed", range(4))
@simulated
async def test_messages_arrive_once_and_in_order_in_any_weather(seed):
    async with network(seed=seed, loss=0.3, repeats=0.2, delay=0.1) as net:
        hosts = await net.start(1, 2, 3)
        posted = {(a.number, b.number): [] for a in hosts for b in hosts}
        for _ in range(300):
            sender, receiver = net.random.choices(hosts, k=2)
            size = net.random.choice([0, 1, 50] * 20 + [FRAGMENT, FRAGMENT + 1, 2 * FRAGMENT])
            payload = net.random.randbytes(size)
            posted[sender.number, receiver.number].append(payload)
            sender.links.post(receiver.number, payload)
            await trio.sleep(net.random.choice([0, 0, 0.05]))
        for host in hosts:
            await host.links.flushed()
        for (sender, receiver), payloads in posted.items():
            assert [p for s, p in hosts[receiver - 1].got if s == sender] == payloads
        assert all(host.links.traffic.repeated for host in hosts)


@simulated
async def test_an_answer_carries_the_acknowledgement():
    async with network() as net:
        a, b = await net.start(1, 2)
        b.on_message = b.links.post
        a.on_message = lambda sender, payload: len(a.got) < 100 and a.links.post(sender, payload)
        a.links.post(2, b"ball")
        await trio.sleep(5)
        assert (a.links.traffic.messages, a.links.traffic.frames) == (100, 101)
        assert (b.links.traffic.messages, b.links.traffic.frames) == (100, 100)


@simulated
async def test_no_answer_overtakes_a_message_to_oneself():
    async with network() as net:
        a, _ = await net.start(1, 2)
        for host in 1, 2:
            a.links.post(host, b"stop")
        a.receive(Frame(Kind.LAST, 2, 1, 0, 1, b"stopped").pack())
        assert a.got == [(1, b"stop"), (2, b"stopped")]


@simulated
async def test_the_window_bounds_what_is_in_flight_and_does_not_stall():
    async with network() as net:
        a, b = await net.start(1, 2)
        for number in range(1000):
            a.links.post(2, b"%d" % number)
        assert a.links.traffic.frames == links.WINDOW_FRAMES
        await a.links.flushed()
        a.links.post(2, bytes(3 * links.WINDOW_BYTES))
        assert a.links.traffic.frames == 1000 + links.WINDOW_BYTES // FRAGMENT
        await a.links.flushed()
        assert len(b.got) == 1001 and a.links.traffic.repeated == 0


@simulated
async def test_hosts_that_learn_of_each_other_late_lose_nothing():
    async with network() as net:
        (a,), (b,) = await net.start(1), await net.start(2)
        b.links.post(1, b"hello")
        await trio.sleep(1)
        b.links.set_peers({1: "1", 2: "2"})
        await trio.sleep(0.02)
        assert a.got == []
        a.links.set_peers({1: "1", 2: "2"})
        await trio.sleep(0.03)
        assert a.got == [(2, b"hello")]


@simulated
async def test_a_dropped_peer_stays_dropped_even_in_the_middle_of_a_delivery():
    async with network(delay=0) as net:
        a, b = await net.start(1, 2)
        a.on_message = lambda *_: a.links.set_peers({1: "1"})
        a.receive(Frame(Kind.LAST, 2, 1, 1, 0, b"second").pack())
        b.links.post(1, b"first")
        await trio.sleep(1)
        a.links.set_peers({1: "1", 2: "2"})
        a.links.post(2, b"late")
        await trio.sleep(1)
        await a.links.flushed()
        assert (a.got, b.got) == ([(2, b"first")], [])


@simulated
async def test_a_new_number_hears_nothing_that_was_meant_for_the_old_one():
    async with network() as net:
        a, b = await net.start(1, 2)
        a.links.post(2, b"old")
        b.links.post(2, b"own")
        b.links.reset(3)
        b.links.set_peers({1: "1"})
        await trio.sleep(1)
        a.links.set_peers({3: "2"})
        a.links.post(3, b"new")
        await a.links.flushed()
        assert b.got == [(1, b"new")]


@simulated
async def test_only_a_peer_that_owes_an_acknowledgement_is_silent():
    async with network(loss=1) as net:
        a, _, _ = await net.start(1, 2, 3)
        await trio.sleep(5)
        a.links.post(2, b"anyone?")
        await trio.sleep(0.95)
        assert (a.links.silent_for(0.9), a.links.silent_for(1)) == ([2], [])
        trio.lowlevel.current_clock().jump(60)  # Our own pause is not the peer's fault.
        assert a.links.silent_for(2) == []
        net.loss = 0
        await trio.sleep(0.25)
        assert a.links.silent_for(0) == []


@simulated
async def test_messages_and_queues_have_limits(monkeypatch, caplog):
    monkeypatch.setattr(links, "LONGEST_MESSAGE", 2 * FRAGMENT)
    monkeypatch.setattr(links, "MOST_QUEUED", 5 * FRAGMENT)
    async with network() as net:
        a, b = await net.start(1, 2)
        with pytest.raises(TxfsError, match="longer than"):
            a.links.post(2, bytes(2 * FRAGMENT + 1))
        for payload in [bytes(2 * FRAGMENT)] * 3 + [b"after the gap"]:
            a.links.post(2, payload)
        for number in range(4):
            a.receive(Frame(Kind.PART, 2, 1, number, 0, bytes(FRAGMENT)).pack())
        await trio.sleep(1)
        assert [len(payload) for _, payload in b.got] == [2 * FRAGMENT] * 2
        assert a.links.silent_for(100) == [2]
        assert a.got == [] and "its message is longer" in caplog.text


@simulated
async def test_fuzzed_frames_are_parsed_exactly_or_dropped(caplog):
    chance = random.Random(1)
    async with network(loss=1) as net:
        a, _ = await net.start(1, 2)
        refused = 0
        for _ in range(20_000):
            numbers = chance.choices([0, 1, 2, len(a.got), 2**64 - 1], k=2)
            data = bytearray(Frame(chance.choice(list(Kind)), 2, 1, *numbers, b"x").pack())
            for _ in range(chance.randrange(3)):
                at = chance.randrange(len(data) + 1)
                data[at : at + chance.choice([1, 1, 99])] = chance.randbytes(chance.randrange(3))
            try:
                assert frames.parse(bytes(data)).pack() == data
            except frames.MalformedFrame:
                refused += 1
            a.receive(bytes(data))
        assert 1000 < refused < 19_000 and a.got
        assert 0 < len(caplog.records) < 20
    with pytest.raises(frames.MalformedFrame):
        frames.parse(Frame(Kind.LAST, 2, 1, 0, 0, bytes(FRAGMENT + 1)).pack())
