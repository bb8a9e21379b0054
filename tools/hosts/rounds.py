"""A simulated round. One seed gives the settings, the work, the faults and the schedule."""

import contextlib
import logging
import random
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import TypeVar, get_args
from unittest.mock import patch

import trio

from tools.crashsim.miniature import miniature
from tools.history.memory import simulate
from tools.history.search import Failure
from tools.hosts.cluster import Cluster, Settings
from tools.hosts.crowd import Crowd, Files, make_files
from tools.hosts.outcome import Outcome
from tools.hosts.troubles import MACHINES, Troubles
from tools.hosts.world.clocks import separate_clocks
from tools.hosts.world.disk import Latency, Server, SharedDisk
from tools.hosts.world.network import Weather
from tools.hosts.world.processes import Scheduler, ThreadLock, here, hosting
from txfs.cluster.membership import grants
from txfs.cluster.replica import supply
from txfs.cluster.surroundings import ClusterOptions, Transfer
from txfs.cluster.tokens import cache
from txfs.fs.volume import Volume
from txfs.store import pagefile
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.versions import Latest
from txfs.txn.waiting import WaitLimits

T = TypeVar("T")

TRANSFERS: tuple[Transfer, ...] = get_args(Transfer)
Plot = Callable[[Cluster, Crowd, Troubles], Awaitable[None]]

_FILES_PER_BLOCK = 8
_MOST_TOKENS = 24
_LONGEST_ROUND = 300
"""In leases."""


def _settings(seed: int, transfer: Transfer) -> Settings:
    draw = random.Random(f"{seed}/settings")
    lease = draw.choice([2.0, 2.0, 3.0])
    # Small safes and caches make forces, grants and the reuse of pages happen all the time.
    cache_size, safe_size = draw.choice([64, 256, 4096]) << 10, draw.choice([64, 64, 256]) << 10
    weathers = [Weather(), Weather(0.0005, 0, 0.05), Weather(0.0005, 0.01, 0.02, 0.01, lease / 2)]
    return Settings(
        ClusterOptions(lease, transfer),
        StoreOptions(cache_size, safe_size, whole_pages=draw.random() < 0.2),
        WaitLimits(lock_wait=3 * lease, plain_wait=2 * lease),
        draw.choice(weathers),
        draw.choice([Latency(), Latency(0.0001, 0.005)]),
    )


async def make_store(server: Server, options: StoreOptions) -> Files:
    async def run_blocking(work: Callable[[], None]) -> None:
        work()

    store = open_store(SharedDisk(server), options, create=True)
    async with Volume(store, run_blocking=run_blocking).running() as volume:
        files = await make_files(volume)
    store.close()
    return files


class _Errors(logging.Handler):
    """A live host that logs an exception has a bug, whatever else it does about it."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[BaseException] = []

    def emit(self, record: logging.LogRecord) -> None:
        process = here.get()
        if record.exc_info and record.exc_info[1] and (not process or process.alive):
            self.found.append(record.exc_info[1])


@contextlib.contextmanager
def _no_internal_errors() -> Iterator[None]:
    logger, errors = logging.getLogger("txfs"), _Errors()
    logger.addHandler(errors)
    try:
        yield
    except* Exception as group:
        first: BaseException = errors.found[0] if errors.found else group
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        errors.found.insert(0, first)
    finally:
        logger.removeHandler(errors)
    if errors.found and isinstance(errors.found[0], Failure):
        raise errors.found[0] from errors.found[0].__cause__
    if errors.found:
        raise Failure(f"unexpected: {errors.found[0]!r}") from errors.found[0]


async def _play(seed: int, settings: Settings, plot: Plot, scheduler: Scheduler) -> Outcome:
    draw = random.Random(f"{seed}/world")
    server = Server(draw, settings.latency)
    files = await make_store(server, settings.store)
    async with trio.open_nursery() as nursery:
        cluster = Cluster(settings, server, draw, nursery)
        crowd = Crowd(cluster, files, seed)
        troubles = Troubles(cluster, crowd, random.Random(f"{seed}/troubles"))
        nursery.start_soon(_stand_by, cluster, scheduler)
        await _run(cluster, crowd, troubles, plot)
        if leaving := draw.random() < 0.5:
            cluster.vouch_for_the_dead()
            await trio.sleep(2 * cluster.lease)
            for machine in draw.sample(MACHINES, len(MACHINES)):
                await cluster.leave(machine, cleanly=True)
        cluster.kill_all()
        server.cut_power()
        nursery.cancel_scope.cancel()
    counts = crowd.judge(Latest(cluster.check_offline()))
    if leaving and not cluster.counts["leaves that failed"]:
        open_store(SharedDisk(server), settings.store).close()  # It can be mounted alone again.
        cluster.check_offline()
    counts[f"committed under {settings.cluster.transfer}"] = counts["committed"]
    return Outcome(counts + cluster.counts + cluster.network.counts, cluster.longest)


async def _stand_by(cluster: Cluster, scheduler: Scheduler) -> None:
    """However the round ends, no host goes on."""
    try:
        await trio.sleep(_LONGEST_ROUND * cluster.lease)
        raise Failure(f"the round does not end\n{scheduler.describe()}")
    finally:
        cluster.kill_all()


async def _run(cluster: Cluster, crowd: Crowd, troubles: Troubles, plot: Plot) -> None:
    for machine in MACHINES:
        cluster.start(machine)
    await crowd.commit_on(MACHINES)
    cluster.calm_since = trio.current_time()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(crowd.run)
        await plot(cluster, crowd, troubles)
        crowd.stop()
    await crowd.survey()


def perform(seed: int, settings: Settings, plot: Plot) -> Outcome:
    with (
        miniature(),
        separate_clocks(),
        patch.object(supply, "FILES_PER_BLOCK", _FILES_PER_BLOCK),
        patch.object(grants, "FILES_PER_BLOCK", _FILES_PER_BLOCK),
        patch.object(cache, "MOST_TOKENS", _MOST_TOKENS),
    ):
        return _simulate(seed, partial(_play, seed, settings, plot))


def _simulate(seed: int, main: Callable[[Scheduler], Awaitable[T]]) -> T:
    locks = patch.object(pagefile, "threading", SimpleNamespace(Lock=ThreadLock))
    with locks, _no_internal_errors():
        return simulate(partial(hosting, main), seed)


def without_faults(settings: Settings, hosts: int, work: Callable[[Cluster], Awaitable[T]]) -> T:
    """For measurements: so many hosts, at the product's own sizes, and no judge."""

    async def main(scheduler: Scheduler) -> T:
        server = Server(draw := random.Random(0), settings.latency)
        await make_store(server, settings.store)
        async with trio.open_nursery() as nursery:
            cluster = Cluster(settings, server, draw, nursery)
            nursery.start_soon(_stand_by, cluster, scheduler)
            for machine in range(hosts):
                cluster.start(machine)
            while not all(daemon.host for daemon in cluster.daemons.values()):
                await trio.sleep(0.1)
            result = await work(cluster)
            nursery.cancel_scope.cancel()
        return result

    return _simulate(0, main)


def play(seed: int, transfer: Transfer | None = None, faults: int = 3) -> Outcome:
    """Runs and judges a round with random faults. Raises `Failure` if it went wrong."""

    async def plot(cluster: Cluster, crowd: Crowd, troubles: Troubles) -> None:
        await crowd.take_turns(40)
        for _ in range(faults):
            await troubles.make_some()
        await trio.sleep_until(cluster.calm_since)
        await crowd.take_turns(40)

    return perform(seed, _settings(seed, transfer or TRANSFERS[seed % len(TRANSFERS)]), plot)
