"""Three simulated hosts under faults, and the same without each defence."""

import math
from functools import partial

import pytest
import trio

from tools.history.engine import read, write
from tools.history.model import PAGE, Op
from tools.history.search import Failure
from tools.hosts import pauses, rounds
from tools.hosts.broken import FAULTS
from tools.hosts.pauses import Scene
from tools.hosts.world.network import ETCD
from txfs.txn.transaction import Options


@pytest.mark.parametrize("transfer", rounds.TRANSFERS)
def test_random_faults_leave_no_anomaly(transfer):
    counts = rounds.play(rounds.TRANSFERS.index(transfer), transfer, faults=2).counts
    assert counts["committed"] > 50 and counts["transfers"] > 20 and counts["clean checks"]


def test_a_seed_repeats_its_round():
    assert rounds.play(5, faults=1) == rounds.play(5, faults=1)


def scripted(plot, transfer="fast"):
    async def run(cluster, crowd, troubles):
        crowd.is_scripted = True
        await plot(cluster, crowd, troubles)

    return partial(rounds.perform, 0, pauses.quiet(transfer), run)


@pytest.mark.parametrize("deaf", [0, 1, 2])
def test_the_others_go_on_without_a_host_that_is_heard_but_hears_nothing(deaf):
    async def plot(cluster, crowd, troubles):
        await crowd.commit_on([deaf])
        cluster.calm_since = math.inf
        cluster.network.cuts |= {(source, str(deaf)) for source in (ETCD, "0", "1", "2")}
        assert await crowd.commit_on({0, 1, 2} - {deaf}) < 4 * cluster.lease
        cluster.network.cuts.clear()
        await troubles.recover(turns=0)

    scripted(plot)()


async def end_a_lease_early(cluster, crowd, troubles):
    errands, victim = crowd.errands[cluster.coordinator], (cluster.coordinator + 1) % 3
    await errands.read(victim)
    cluster.calm_since = math.inf
    cluster.network.cuts |= {(source, str(victim)) for source in (ETCD, "0", "1", "2")}
    cluster.etcd.resign(cluster.daemons[victim].host.number)
    await errands.write(100)
    cluster.network.cuts.clear()
    with pauses.may_fail():
        await errands.read(victim)
    await troubles.recover(turns=0)


async def crash_after_a_shipment(cluster, crowd, troubles):
    modes = iter(range(0o600, 0o700))

    async def change(file, host):
        await host.volume.manager.perform_plain(partial(write, Op("chmod", file, (next(modes),))))

    for machine in (0, 1, 0, 1):
        await cluster.call_on(machine, partial(change, crowd.files.bulk[machine]))
    await cluster.call_on(1, lambda host: host.volume.writer.sync(host.volume.store.number))
    cluster.calm_since = math.inf
    troubles.cut_power()
    await troubles.recover(turns=0)


async def read_after_a_write(cluster, crowd, troubles):
    await crowd.errands[0].write(100)
    await crowd.errands[0].read(1)


async def read_a_version_that_others_drop(cluster, crowd, troubles):
    errands, manager = crowd.errands[0], cluster.daemons[1].host.volume.manager
    await errands.write(80 * PAGE)
    await errands.force()
    everything = partial(read, Op("read", crowd.files.bulk[0], (0, 80 * PAGE)))
    before = await cluster.call_on(0, lambda host: host.volume.read(everything))
    await errands.read(2)
    await trio.sleep(0.2)  # Every host has said by now that it keeps no version.

    async def begin(_):
        await manager.start(tx := manager.begin(None, Options(read_only=True)))
        return tx

    tx = await cluster.call_on(1, begin)
    for _ in range(3):
        await errands.write(200 * PAGE)
        await errands.force()
        await trio.sleep(0.2)
    assert await cluster.call_on(1, lambda _: manager.perform(tx, everything)) == before
    await cluster.call_on(1, lambda _: manager.abort(tx))


def pausing(work, coordinator, sequel, kind):
    return partial(pauses.at_each_step, 0, Scene("fast", work, coordinator, sequel), kind)


SCENES = {
    "unconfirmed-batches": pausing("commit", False, "reuse", "write safe"),
    "unconfirmed-forces": pausing("force", False, "reuse", "write safe"),
    "old-roots": pausing("force", True, "crash", "write safe"),
    "old-batches": pausing("commit", False, "crash", "write safe"),
    "reused-grants": pausing("commit", False, "reuse", "write pages"),
    "unrecorded-grants": pausing("commit", True, "reuse", "allocate"),
    "leaseless-answers": pausing("commit", False, "reuse", "sync pages"),
    "hasty-recovery": scripted(end_a_lease_early),
    "unlogged-shipments": scripted(crash_after_a_shipment, "superfast"),
    "unverified-tokens": scripted(read_after_a_write),
    "early-reuse": scripted(read_a_version_that_others_drop),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_scene_passes_with_its_defence_and_fails_without(fault):
    SCENES[fault]()
    with FAULTS[fault](), pytest.raises(Failure):
        SCENES[fault]()
