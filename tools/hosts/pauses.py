"""Scripted rounds: a host stops at one step of a commit or a force, for longer than its lease."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Literal, NamedTuple, get_args

import trio

from tools.history.model import PAGE
from tools.history.search import Failure
from tools.hosts.cluster import Cluster, Settings
from tools.hosts.crowd import Crowd
from tools.hosts.errands import may_fail
from tools.hosts.outcome import Outcome
from tools.hosts.rounds import perform
from tools.hosts.troubles import MACHINES, Trap, Troubles
from tools.hosts.world.network import ETCD
from txfs.cluster.surroundings import ClusterOptions, Transfer
from txfs.store.store import StoreOptions
from txfs.txn.waiting import WaitLimits

Work = Literal["commit", "force"]
Sequel = Literal["reuse", "crash"]

_SMALL, _BULK, _ALL_PAGES = 100, 70 * PAGE, 700 * PAGE
_UNAWARE = 0.05
"""For how many seconds a host that wakes hears nothing from etcd."""


class Scene(NamedTuple):
    transfer: Transfer
    work: Work
    """A commit with bulk pages, or the force that makes a snapshot or a branch."""
    coordinator: bool
    sequel: Sequel
    """The others use all the pages that they can get. Or they commit a little and force nothing,
    and the power fails just after the host has woken."""


def scenes(transfers: Iterable[Transfer]) -> Iterator[Scene]:
    choices = itertools.product(transfers, get_args(Work), (True, False), get_args(Sequel))
    return itertools.starmap(Scene, choices)


async def _plot(
    scene: Scene, kind: str, step: int, cluster: Cluster, crowd: Crowd, troubles: Troubles
) -> None:
    victim = (cluster.coordinator + (not scene.coordinator)) % len(MACHINES)
    others = [machine for machine in MACHINES if machine != victim]
    process = cluster.daemons[victim].process
    own, foreign = crowd.errands[victim], crowd.errands[others[0]]
    crowd.is_scripted = True
    await own.write(_SMALL)
    await foreign.write(_SMALL)
    await foreign.read(victim)
    if scene.work == "force":
        await own.write(3 * PAGE)
    trap = Trap(process, kind, step, process.pause)

    async def read_on_waking() -> None:
        with may_fail():
            await foreign.read(victim)

    async def overtake(nursery: trio.Nursery) -> None:
        await trap.sprung.wait()
        cluster.calm_since = math.inf
        cluster.counts["pauses"] += 1
        while any(member.address == process.name for member in cluster.etcd.roll().members):
            await trio.sleep(0.05)
        await trio.sleep(cluster.lease / 2)
        for other in others if scene.sequel == "reuse" else ():
            await crowd.errands[other].force()
            await crowd.errands[other].write(_ALL_PAGES)
        if scene.sequel == "crash":
            await foreign.write(_SMALL)
        nursery.start_soon(read_on_waking)
        await trio.sleep(0.001)
        cluster.network.cuts.add((ETCD, process.name))
        process.resume()
        await trio.sleep(_UNAWARE)
        cluster.network.cuts.clear()
        if scene.sequel == "crash":
            troubles.cut_power()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(overtake, nursery)
        with may_fail():
            await (own.write(_BULK) if scene.work == "commit" else own.make_version())
        if not trap.sprung.is_set():
            trap.remove()
            return nursery.cancel_scope.cancel()
    await troubles.recover(turns=0)
    await own.look_at_version()


def quiet(transfer: Transfer) -> Settings:
    """No force comes unasked, to cover up what a late write has done."""
    store = StoreOptions(cache_size=4 << 20, safe_size=256 << 10)
    return Settings(ClusterOptions(2, transfer), store, WaitLimits(lock_wait=6, plain_wait=4))


def at_step(seed: int, scene: Scene, step: int, kind: str = "") -> Outcome:
    """Only steps whose names start like `kind` count. If there are too few, there is no pause."""
    return perform(seed, quiet(scene.transfer), partial(_plot, scene, kind, step))


def at_each_step(seed: int, scene: Scene, kind: str = "") -> Outcome:
    total = Outcome()
    for step in itertools.count():
        try:
            total.add(at_step(seed, scene, step, kind))
        except Failure as failure:
            failure.add_note(f"to repeat it, call pauses.at_step{seed, scene, step, kind}")
            raise
        if total.counts["pauses"] <= step:
            break
    return total
