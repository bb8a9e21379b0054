"""Simulated hosts on a disk that is full, fails, hangs or is damaged."""

import errno
import math
import os
from functools import partial
from types import SimpleNamespace

import pytest
import trio

from tools.history.engine import write
from tools.history.model import PAGE, Op
from tools.hosts import pauses, rounds
from tools.hosts.troubles import MACHINES, Trap
from tools.hosts.world.disk import SharedDisk
from tools.hosts.world.network import ETCD
from txfs.cluster.membership import life
from txfs.cluster.messages import Envelope, Renew, Stopped
from txfs.errors import DamageError
from txfs.fs import directories, keys
from txfs.store.layout import PAGE_FILE, encode
from txfs.store.recovery import open_store
from txfs.store.shared.files import HEADERS, hosts_in, safe_name
from txfs.store.stalls.attempts import Stalled
from txfs.store.store import StoreOptions


def scripted(plot):
    """Makes a test of a plot. The round's own checks follow it."""

    def test():
        async def run(cluster, crowd, troubles):
            crowd.is_scripted, cluster.calm_since = True, math.inf
            await plot(cluster, crowd, troubles)
            await troubles.recover(turns=0)

        rounds.perform(0, pauses.quiet("fast"), run)

    return test


def plain(cluster, machine, *op):
    change = partial(write, Op(*op))
    return cluster.call_on(machine, lambda host: host.volume.manager.perform_plain(change))


async def fill(cluster, machines, name):
    """By turns, in pieces that pass through the safe. Returns the pages that it has written."""
    file, pages = await plain(cluster, machines[0], "create", keys.ROOT, (name,)), 0
    with pytest.raises(OSError) as refusal:
        while True:
            machine = machines[pages // 12 % len(machines)]
            await plain(cluster, machine, "write", file, (pages * PAGE, b"x" * 3 * PAGE))
            pages += 3
    assert refusal.value.errno == errno.ENOSPC
    return file, pages


def lives(cluster):
    return [cluster.daemons[machine].host.parts.standing.life for machine in MACHINES]


def host_files(cluster):
    return hosts_in(cluster.server.files)


def restart_all(cluster):
    for machine in MACHINES:
        cluster.kill(machine, with_machine=False, provably=True)
    for machine in MACHINES:
        cluster.start(machine)


@scripted
async def test_a_full_disk_puts_no_host_out_and_any_host_can_make_room(cluster, crowd, _):
    server, before = cluster.server, lives(cluster)
    server.capacity = server.used_pages + 700
    file, first = await fill(cluster, MACHINES, "first")
    for machine in MACHINES:
        await crowd.errands[machine].force()
    for machine in MACHINES:
        await plain(cluster, machine, "resize", file, (first * PAGE // (2 << machine),))
    file, second = await fill(cluster, [0], "second")
    await plain(cluster, 0, "resize", file, (second // 2 * PAGE,))
    await fill(cluster, [0], "third")
    await crowd.errands[1].force()
    assert second > first / 2 > 100 and lives(cluster) == before
    server.capacity *= 10


@scripted
async def test_hosts_recover_from_crashes_on_a_full_disk(cluster, crowd, _):
    server = cluster.server
    server.capacity = server.used_pages + 500
    file, _ = await fill(cluster, [1], "first")
    cluster.kill(1, with_machine=True, provably=False)
    await trio.sleep(2 * cluster.lease)
    await plain(cluster, 2, "resize", file, (0,))

    file, _ = await fill(cluster, [0], "second")
    restart_all(cluster)
    cluster.vouch_for_the_dead()
    await trio.sleep(6 * cluster.lease)
    await plain(cluster, 2, "resize", file, (0,))
    server.capacity *= 10


@scripted
async def test_hosts_that_cannot_recover_leave_no_files_behind(cluster, crowd, _):
    await crowd.errands[1].write(100)
    lost = safe_name(cluster.daemons[1].host.number)
    file = cluster.server.files[lost]
    size, file.size = file.size, file.size - PAGE
    cluster.kill(1, with_machine=False, provably=True)
    await trio.sleep(20 * cluster.lease)
    assert cluster.daemons[0].host.parts.standing.life > 3
    assert len(host_files(cluster)) <= 6
    file.size = size


@scripted
async def test_a_host_whose_disk_fails_lets_the_others_work(cluster, crowd, _):
    def fail(step):
        if step.startswith(("write", "create", "sync")):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    victim, other = (cluster.coordinator + 1) % 3, cluster.coordinator
    cluster.daemons[victim].process.on_step = fail
    with pytest.raises(OSError, match="may or may not have taken effect"):
        await crowd.errands[victim].write(100)
    await crowd.commit_on([other])
    epoch = (standing := cluster.daemons[other].host.parts.standing).epoch
    await trio.sleep(5 * cluster.lease)
    assert standing.epoch == epoch
    cluster.daemons[victim].process.on_step = None
    await crowd.commit_on(MACHINES)
    await trio.sleep(2 * cluster.lease)
    assert standing.suspects == () and len(host_files(cluster)) == 3


def test_a_host_whose_disk_hangs_does_not_keep_the_others_waiting(monkeypatch):
    @scripted
    async def play(cluster, crowd, _):
        victim, other = cluster.coordinator, (cluster.coordinator + 1) % 3
        process, disk = (daemon := cluster.daemons[victim]).process, daemon.host.parts.world.disk

        def read(*_):
            raise Stalled(SimpleNamespace(finished=trio.sleep_forever))

        def hang():
            disk.read = read
            process.step("hang", 12 * cluster.lease)
            del disk.read

        Trap(process, "sync safe", 0, hang)
        await plain(cluster, victim, "chmod", crowd.files.probe, (0o600,))
        await trio.sleep(1)
        assert await crowd.commit_on([other]) < 6 * cluster.lease
        await trio.sleep(8 * cluster.lease)

    monkeypatch.setattr(life, "DISK_PATIENCE", 4.0)
    play()


@scripted
async def test_a_host_is_not_gone_while_it_is_still_punching_holes(cluster, crowd, _):
    victim = (cluster.coordinator + 1) % 3
    daemon, seen = cluster.daemons[victim], []
    gone = f"gone.{daemon.host.number}"
    await crowd.errands[victim].write(300 * PAGE)
    await crowd.errands[victim].write(100)

    def hang():
        cluster.etcd.resign(int(gone[5:]))
        daemon.process.step("hang", cluster.lease)
        seen.append(gone in cluster.server.files or f"safe{gone[4:]}" not in cluster.server.files)

    Trap(daemon.process, "punch", 0, hang)
    await cluster.leave(victim, cleanly=False)
    assert seen == [False]


@scripted
async def test_a_snapshot_does_not_wait_for_etcd_without_end(cluster, crowd, _):
    process = cluster.daemons[0].process

    def cut_off():
        cluster.network.cuts |= {(ETCD, str(machine)) for machine in MACHINES}
        process.step("hang", cluster.lease / 2)

    async def heal():
        await trio.sleep(5 * cluster.lease)
        cluster.network.cuts.clear()

    Trap(process, "write safe", 0, cut_off)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(heal)
        with pytest.raises(OSError, match="etcd"):
            await cluster.call_on(0, lambda host: host.volume.create_snapshot(b"late"))
        assert cluster.network.cuts


@scripted
async def test_a_report_for_an_earlier_epoch_does_not_count(cluster, crowd, _):
    leader, late = cluster.coordinator, (cluster.coordinator + 1) % 3
    post, process = cluster.daemons[leader].host.parts.post, cluster.daemons[late].process
    number, epoch, send_in = cluster.daemons[late].host.number, post.standing.epoch, post.send_in

    def overtaken(*message):
        del post.send_in
        send_in(*message)
        post.deliver(number, encode(Envelope(epoch, 0, Stopped([]))))

    async def renew(_):
        post.send(post.host, Renew())

    process.pause()
    await cluster.call_on(leader, renew)
    post.send_in = overtaken
    await trio.sleep(cluster.lease / 5)
    assert post.standing.epoch > epoch and not post.standing.running
    process.resume()


@scripted
async def test_restarts_do_not_make_the_page_file_much_longer(cluster, crowd, _):
    pages = cluster.server.files[PAGE_FILE]
    before, stock = pages.size, cluster.daemons[0].host.parts.supply.stock * PAGE
    for _ in range(4):
        restart_all(cluster)
        await crowd.commit_on(MACHINES)
    assert pages.size - before < 4 * 3 * stock


@scripted
async def test_no_host_mounts_a_store_whose_hosts_files_are_missing(cluster, crowd, _):
    cluster.kill_all()
    files = cluster.server.files
    missing = {safe_name(host): files.pop(safe_name(host)) for host in host_files(cluster)}
    before = dict(files[PAGE_FILE].pages)
    cluster.start(0)
    await trio.sleep(4 * cluster.lease)
    assert cluster.counts["joins that failed"] and files[PAGE_FILE].pages == before
    cluster.kill_all()
    files |= missing


@scripted
async def test_a_salvage_passes_over_damaged_roots_of_a_host(cluster, crowd, _):
    await crowd.errands[1].force()
    await crowd.errands[2].force()
    name = safe_name(cluster.daemons[1].host.number)
    cluster.kill_all()
    pages = cluster.server.files[name].pages
    before = dict(pages)
    pages |= dict.fromkeys((HEADERS, HEADERS + 1), b"?" * PAGE)
    with pytest.raises(DamageError, match="--salvage"):
        open_store(SharedDisk(cluster.server), StoreOptions(read_only=True))
    reports = []
    options = StoreOptions(read_only=True)
    assert open_store(SharedDisk(cluster.server), options, salvage=reports.append).number > 10
    assert reports == [f"both roots in {name} fail their checksums"]
    pages |= before


async def prepare_files(cluster, machine, count):
    async def prepare(host):
        manager = host.volume.manager
        await manager.start(tx := manager.begin(b"promised"))
        for number in range(count):
            create = Op("create", keys.ROOT, (b"promised%d" % number,))
            file = await manager.perform(tx, partial(write, create))
            await manager.perform(tx, partial(write, Op("write", file, (0, b"x" * 3000))))
        await manager.prepare(tx)

    await cluster.call_on(machine, prepare)


def has_promised_files(cluster, machine):
    def look(reader):
        return directories.lookup(reader, keys.ROOT, b"promised599")

    return cluster.call_on(machine, lambda host: host.volume.read(look))


async def commit_promised(host):
    manager = host.volume.manager
    await manager.commit(manager.transactions[b"promised"])


@scripted
async def test_any_host_commits_what_was_prepared_before_the_disk_filled(cluster, crowd, _):
    server = cluster.server
    await prepare_files(cluster, 1, 600)
    server.capacity = server.used_pages
    await cluster.call_on(2, commit_promised)
    server.capacity *= 10
    assert await has_promised_files(cluster, 0)


@scripted
async def test_a_host_that_got_no_room_for_a_prepared_commit_leaves_it_to_another(
    cluster, crowd, _
):
    server = cluster.server
    await cluster.leave(2, cleanly=True)
    await prepare_files(cluster, 1, 600)
    server.capacity = server.used_pages + 100
    cluster.start(2)
    await trio.sleep(cluster.lease)
    server.capacity = server.used_pages
    with pytest.raises(OSError, match="stays prepared; commit it on another host") as refusal:
        await cluster.call_on(2, commit_promised)
    assert refusal.value.errno == errno.ENOSPC
    await cluster.call_on(1, commit_promised)
    server.capacity *= 10
    assert await has_promised_files(cluster, 2)


@scripted
async def test_a_host_that_wakes_in_a_read_does_not_take_used_pages_for_damage(cluster, crowd, _):
    victim, other = (cluster.coordinator + 1) % 3, cluster.coordinator
    process, errands = cluster.daemons[victim].process, crowd.errands[other]
    await errands.write(70 * PAGE)
    await errands.force()
    trap = Trap(process, "read pages", 0, process.pause)

    async def overtake():
        await trap.sprung.wait()
        await trio.sleep(2 * cluster.lease)
        await errands.write(100)
        await errands.force()
        await trio.sleep(2 * cluster.lease)
        process.resume()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(overtake)
        with pytest.raises(OSError, match="out of touch"):
            await errands.read(victim)


@scripted
async def test_a_bad_copy_is_not_logged_while_an_overwritten_version_is_read(cluster, crowd, _):
    host = cluster.daemons[1].host
    store, pages = host.parts.store, cluster.server.files[PAGE_FILE].pages

    async def read_past_a_bad_copy(_):
        first = (pointer := store.root.catalog).runs[0][0]
        before, pages[first] = pages[first], b"?" * PAGE
        store.pages.read_blob(pointer)
        pages[first] = before
        return store.pages.mender.unrepaired

    with store.space.keeping(store.number):
        cluster.etcd.resign(host.number)
        await trio.sleep(3 * cluster.lease)
        assert host.parts.standing.in_touch
        assert await cluster.call_on(1, read_past_a_bad_copy) == 0
    assert await cluster.call_on(1, read_past_a_bad_copy) == 1


@scripted
async def test_a_host_with_its_lease_reports_damage(cluster, crowd, _):
    await crowd.errands[0].write(70 * PAGE)
    await crowd.errands[0].force()
    await crowd.errands[0].read(1)
    pages = cluster.server.files[PAGE_FILE].pages
    before = dict(pages)
    pages |= dict.fromkeys(pages, b"?" * PAGE)
    with pytest.raises(DamageError, match="fails its checksum"):
        await crowd.errands[0].read(1)
    pages |= before
