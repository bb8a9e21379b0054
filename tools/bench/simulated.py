"""Hosts in the simulation of `tools/hosts`: what a transfer costs, and how work scales."""

import os
import socket
import statistics
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

import trio

from tools.bench.lab import Lab
from tools.bench.results import Row
from tools.history.engine import read, write
from tools.history.model import PAGE, Op
from tools.hosts.cluster import Cluster, Settings
from tools.hosts.errands import commit
from tools.hosts.rounds import TRANSFERS, without_faults
from tools.hosts.world.disk import Latency
from tools.hosts.world.network import Weather
from txfs.cluster.host import Host
from txfs.cluster.surroundings import ClusterOptions, Transfer
from txfs.fs import keys
from txfs.store.store import StoreOptions
from txfs.txn.waiting import WaitLimits

_STORE = StoreOptions(safe_size=2 << 20)
_DATA = 200
_CLIENTS = 4
# Messages, writes, reads and syncs. A force of the log is one write and one sync.
_PAPER = {
    "simple": (2, 2, 1, 1),
    "medium": (3, 2, 0, 1),
    "fast": (3, 1, 0, 1),
    "superfast": (3, 0, 0, 0),
}

Work = Callable[[Host], Awaitable[object]]


def _change(file: int) -> Op:
    return Op("write", file, (0, os.urandom(_DATA)))


async def _plainly(op: Op, host: Host) -> Any:
    return await host.volume.manager.perform_plain(partial(write, op))


async def _own_file(cluster: Cluster, machine: int, name: str) -> int:
    create = Op("create", keys.ROOT, (f"{name}-{machine}",))
    return int(await cluster.call_on(machine, partial(_plainly, create)))


def _counters(cluster: Cluster) -> Counter[str]:
    hosts = [daemon.host for daemon in cluster.daemons.values() if daemon.host]
    return sum((host.parts.post.counters for host in hosts), Counter())


def transfers(lab: Lab) -> list[Row]:
    """Messages, writes and syncs for each transfer of the turn, beside the paper's."""
    title = "for each transfer between two of three hosts"
    rows = [
        Row(f"{unit.title()} {title}", unit) for unit in ("messages", "writes", "reads", "syncs")
    ]
    rows[0].note = "The paper leaves out the request and the grant, which would add two."
    rows[1].note = "Of pages, roots and the safe. The paper counts the page and the log."
    rows[3].note = "The paper counts only the log's."

    async def measure(cluster: Cluster) -> list[float]:
        pair = [machine for machine in cluster.daemons if machine != cluster.coordinator]
        files = {machine: await _own_file(cluster, machine, "f") for machine in pair}
        steps: Counter[str] = Counter()

        async def alternate(times: int) -> None:
            for machine in pair * times:
                await cluster.call_on(machine, partial(_plainly, _change(files[machine])))

        await alternate(2)
        before = _counters(cluster)
        for daemon in cluster.daemons.values():
            daemon.process.on_step = lambda step: steps.update([step])
        await alternate(lab.sizes.operations // 10)
        sent = _counters(cluster) - before
        count = sent.pop("transfers")
        calls = Counter(step.split()[0] for step in steps.elements())
        return [
            total / count for total in (sent.total(), calls["write"], calls["read"], calls["sync"])
        ]

    for scheme in TRANSFERS:
        settings = Settings(ClusterOptions(transfer=scheme), _STORE, WaitLimits())
        figures = without_faults(settings, 3, measure)
        for row, figure, printed in zip(rows, figures, _PAPER[scheme], strict=True):
            row.add(scheme, figure)
            row.add(f"{scheme}, in the paper", printed)
    return rows


class _Load(NamedTuple):
    rate: float
    busiest: float
    """The share of the time for which the busiest host's processor was in use."""
    transfers: int
    done: int


async def _load(cluster: Cluster, clients: list[tuple[int, Work, bool]], seconds: float) -> _Load:
    """Each client has its machine, its work, and whether that is counted."""
    done = 0

    async def repeat(work: Work, counted: bool, host: Host) -> None:
        nonlocal done
        while True:
            await work(host)
            done += counted
            await trio.lowlevel.checkpoint()

    for machine, work, _ in clients:
        await cluster.call_on(machine, work)
    processes = [daemon.process for daemon in cluster.daemons.values()]
    async with trio.open_nursery() as nursery:
        for process in processes:
            process.worked = 0
        for machine, work, counted in clients:
            nursery.start_soon(cluster.call_on, machine, partial(repeat, work, counted))
        before = _counters(cluster)["transfers"]
        await trio.sleep(seconds)
        busiest = max(process.worked or 0 for process in processes) / seconds
        load = _Load(done / seconds, busiest, _counters(cluster)["transfers"] - before, done)
        cluster.kill_all()
        nursery.cancel_scope.cancel()
    return load


async def _committing(seconds: float, cluster: Cluster) -> _Load:
    def work(file: int, host: Host) -> Awaitable[None]:
        return commit(host.volume, _change(file))

    clients: list[tuple[int, Work, bool]] = [
        (machine, partial(work, await _own_file(cluster, machine, f"f{client}")), True)
        for machine in cluster.daemons
        for client in range(_CLIENTS)
    ]
    return await _load(cluster, clients, seconds)


async def _reading(seconds: float, cluster: Cluster) -> _Load:
    file = await _own_file(cluster, 0, "f")
    await cluster.call_on(0, lambda host: commit(host.volume, _change(file)))
    look = partial(read, Op("read", file, (0, _DATA)))
    clients: list[tuple[int, Work, bool]] = [
        (machine, lambda host: host.volume.read(look), True) for machine in cluster.daemons
    ]
    return await _load(cluster, clients, seconds)


def _median_seconds(*calls: Callable[[], object]) -> float:
    samples = []
    for _ in range(50):
        began = time.perf_counter()
        for call in calls:
            call()
        samples.append(time.perf_counter() - began)
    return statistics.median(samples)


def _measured_costs(lab: Lab) -> tuple[Weather, Latency]:
    with (
        open(lab.directory() / "probe", "wb", 0) as file,
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        put = partial(os.pwrite, file.fileno(), bytes(PAGE), 0)
        call = _median_seconds(put)
        sync = _median_seconds(put, partial(os.fdatasync, file.fileno()))
        delay = _median_seconds(lambda: far.recv(near.send(bytes(_DATA))))
    return Weather(delay), Latency(call, sync)


def scaling(lab: Lab) -> list[Row]:
    """Commits and reads of up to 32 simulated hosts, each charged the time that its code takes."""
    weather, latency = _measured_costs(lab)
    each = f"{_CLIENTS} clients on each host, each with a small file of its own"
    costs = f"A sync took {latency.sync * 1e6:.0f} µs, and a message {weather.delay * 1e6:.0f} µs."
    commits = Row(f"Durable commits by {each}", "commits/s", note=costs)
    busiest = Row("Meanwhile, the use of the busiest host's processor", "%")
    passed = Row("Meanwhile, transfers of the turn for each commit", "transfers")
    reads = Row("Plain reads of one file on all hosts", "reads/s")
    schemes: list[Transfer] = ["fast", "superfast"]
    seconds = lab.sizes.seconds
    for _ in range(lab.rounds):
        for hosts in (count for count in (1, 2, 4, 8, 16, 32) if count <= lab.sizes.hosts):
            name = f"{hosts} host{'s' * (hosts > 1)}"
            for scheme in schemes:
                options = ClusterOptions(transfer=scheme)
                settings = Settings(options, _STORE, WaitLimits(), weather, latency)
                load = without_faults(settings, hosts, partial(_committing, seconds))
                commits.add(f"{name}, {scheme}", load.rate)
                busiest.add(f"{name}, {scheme}", 100 * load.busiest)
                passed.add(f"{name}, {scheme}", load.transfers / max(load.done, 1))
            reads.add(name, without_faults(settings, hosts, partial(_reading, seconds / 20)).rate)
    return [commits, busiest, passed, reads]
