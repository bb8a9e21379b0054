"""A network that loses, delays, reorders and repeats frames, and can be cut in either direction."""

import heapq
import itertools
import math
import random
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import trio

from tools.hosts.world.processes import Process

ETCD = "etcd"


class Weather(NamedTuple):
    delay: float = 0.0002
    """Mean seconds."""
    lost: float = 0
    repeated: float = 0
    late: float = 0
    """The share of the frames that take up to `longest` seconds."""
    longest: float = 0


class Network:
    def __init__(self, draw: random.Random, weather: Weather) -> None:
        self.weather = weather
        self.cuts: set[tuple[str, str]] = set()
        """From the first address, nothing reaches the second. `ETCD` is an address too."""
        self.ports: dict[str, Port] = {}
        self.counts: Counter[str] = Counter()
        self._draw = draw

    def carry(self, source: str, target: str, frame: bytes) -> None:
        draw, weather, counts = self._draw, self.weather, self.counts
        counts["frames"] += 1
        if (source, target) in self.cuts or draw.random() < weather.lost:
            counts["frames lost"] += 1
            return
        repeated = draw.random() < weather.repeated
        counts["frames repeated"] += repeated
        for _ in range(1 + repeated):
            delay = weather.delay * (0.5 + draw.expovariate(2))
            if draw.random() < weather.late:
                counts["frames late"] += 1
                delay += weather.longest * draw.random() ** 3
            if port := self.ports.get(target):
                port.expect(trio.current_time() + delay, frame)


class Port:
    """A process's `Transport`. It also gets the late frames for the last one at its address."""

    def __init__(self, network: Network, process: Process) -> None:
        self.address = process.name
        self._network = network
        self._process = process
        earlier = network.ports.get(self.address)
        self._coming: list[tuple[float, int, bytes]] = earlier._coming if earlier else []
        self._order: itertools.count[int] = earlier._order if earlier else itertools.count()
        self._idle = trio.CancelScope()
        network.ports[self.address] = self

    def send(self, address: str, frame: bytes) -> None:
        self._process.step("send")
        if self._process.alive:
            self._network.carry(self.address, address, frame)

    def expect(self, when: float, frame: bytes) -> None:
        heapq.heappush(self._coming, (when, next(self._order), frame))
        if when < self._idle.deadline:
            self._idle.deadline = when

    async def run(self, deliver: Callable[[bytes], None]) -> None:
        coming = self._coming
        while True:
            with trio.CancelScope(deadline=coming[0][0] if coming else math.inf) as self._idle:
                await trio.sleep_forever()
            while self._process.alive and coming and coming[0][0] <= trio.current_time():
                frame = heapq.heappop(coming)[2]
                self._process.step("receive")
                deliver(frame)
