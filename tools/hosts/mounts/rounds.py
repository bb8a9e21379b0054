"""Rounds on three real mounts, with one process for each client and one fault in each round."""

import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.pool import Pool
from pathlib import Path

from tools.history.doubts import Claim, Receipt, settle
from tools.history.mounted import is_judged, make_scene, require
from tools.history.search import Failure, check
from tools.history.syscalls import file_number
from tools.hosts.client import HOSTS, receipts_in
from tools.hosts.mounts.machines import PATIENCE, Machine, wait_until
from tools.hosts.mounts.namespaces import Namespace, private_network
from tools.hosts.mounts.session import Stage, commit_once, run_client
from tools.hosts.outcome import Outcome
from tools.loopback.etcd import EtcdCluster
from txfs.cluster.surroundings import Transfer

LEASE = 2
_CLIENTS = 2 * HOSTS
_OPTIONS = f"lease={LEASE}s,lock_wait={3 * LEASE},plain_wait=1,cache_size=2M,safe_size=256K"
_TXFS = [sys.executable, "-m", "txfs"]


class Site:
    def __init__(
        self, home: Path, hub: Namespace, etcd: EtcdCluster, machines: list[Machine], pool: Pool
    ) -> None:
        self._store = home / "disk/store"
        self._hub = hub
        self._etcd = etcd
        self._machines = machines
        self._pool = pool
        self._transfer: Transfer | None = None
        self._calm = 0.0
        self._draw = random.Random()
        self._outcome = Outcome()
        self._troubles: list[Callable[[Machine], None]] = [
            *[self._kill, self._pause, self._partition, self._kill_all, self._leave],
            *[self._depose_leader, self._pause, self._break_quorum, self._kill],
        ]

    def use(self, transfer: Transfer, calm: float) -> None:
        """`calm` is the seconds of work before each fault, and after it."""
        self._calm = calm
        if transfer != self._transfer:
            self.close()
            self._transfer = transfer
            for machine in self._machines:
                self._start(machine)

    def close(self) -> None:
        if self._transfer:
            for machine in self._machines:
                machine.leave()
            self._check()

    def _start(self, machine: Machine) -> None:
        machine.start(_TXFS, f"{self._etcd.options},transfer={self._transfer},{_OPTIONS}")
        machine.look()

    def _check(self) -> None:
        require([*_TXFS, "check", str(self._store)])
        self._count("clean checks")

    def play(self, seed: int) -> Outcome:
        """The seed repeats the work and the fault, but not the schedule."""
        self._draw.seed(seed)
        stage = self._set_stage(seed)
        clients = [(stage, number, False) for number in range(_CLIENTS)]
        working = self._pool.starmap_async(run_client, clients, 1)
        try:
            time.sleep(self._calm * self._draw.uniform(0.8, 1.2))
            coordinators = [machine for machine in self._machines if machine.look()]
            victim = self._draw.choice([*coordinators, *self._machines])
            self._troubles[seed % len(self._troubles)](victim)
            self._commit_on(self._machines)
            time.sleep(self._calm)
        finally:
            stage.curtain.touch()
        try:
            results = working.get(PATIENCE)
            surveys = [(stage, number, True) for number in range(HOSTS)]
            results += self._pool.starmap_async(run_client, surveys, 1).get(PATIENCE)
        except multiprocessing.TimeoutError:
            raise Failure("a client hung") from None
        outcome, self._outcome = self._outcome, Outcome()
        outcome.counts += sum((counts for _, counts in results), Counter())
        outcome.counts[f"committed under {self._transfer}"] = outcome.counts["committed"]
        self._judge(stage, [claim for claims, _ in results for claim in claims], outcome.counts)
        return outcome

    def _set_stage(self, seed: int) -> Stage:
        points = [machine.point for machine in self._machines]
        scene, receipts = make_scene(points[0] / f"round-{seed}"), []
        for number in range(_CLIENTS):
            (file := points[0] / f"receipts-{number}").write_bytes(b"")
            receipts.append(file_number(file.stat().st_ino))
        self._commit_on(self._machines)
        return Stage(points, seed, scene, receipts, points[0].with_name(f"curtain-{seed}"))

    def _judge(self, stage: Stage, claims: list[Claim], counts: Counter[str]) -> None:
        point = self._draw.choice(stage.points)
        receipts: set[Receipt] = set()
        for number in range(_CLIENTS):
            receipts |= receipts_in(number, (point / f"receipts-{number}").read_bytes())
        for machine in self._machines:
            machine.look()
            if "Traceback" in machine.log.read_text():
                raise Failure(f"host {machine.index} has met an internal error")
        losses = [loss for machine in self._machines for loss in machine.losses]
        everything = [claim.record for claim in claims]
        history = settle(claims, losses, receipts, counts)
        check(stage.scene, [record for record in history if is_judged(record, everything)])
        shutil.rmtree(point / stage.top)

    def _commit_on(self, machines: list[Machine]) -> None:
        for machine in machines:
            wait_until(partial(commit_once, machine.point), f"a commit on host {machine.index}")

    # The faults

    def _count(self, what: str) -> None:
        self._outcome.counts[what] += 1

    def _last(self, *leases: float) -> None:
        time.sleep(LEASE * self._draw.choice(leases) * self._draw.uniform(0.8, 1))

    def _kill(self, victim: Machine) -> None:
        self._count("kills of the coordinator" if victim.look() else "kills")
        began = time.monotonic()
        victim.kill()
        self._commit_on([machine for machine in self._machines if machine is not victim])
        leases = (time.monotonic() - began) / LEASE
        self._outcome.add(Outcome(longest={"longest stop after a death": leases}))
        self._start(victim)

    def _kill_all(self, _: Machine) -> None:
        self._count("kills of all")
        began = time.monotonic_ns()
        for machine in self._machines:
            machine.send(signal.SIGKILL)
        for machine in self._machines:
            machine.kill(began)
        self._check()
        for machine in self._draw.sample(self._machines, HOSTS):
            self._start(machine)

    def _leave(self, victim: Machine) -> None:
        self._count("leaves")
        victim.leave()
        self._last(0.5)
        self._start(victim)

    def _pause(self, victim: Machine) -> None:
        self._count("pauses")
        victim.send(signal.SIGSTOP)
        self._last(1.2, 2.5, 2.5)
        victim.send(signal.SIGCONT)

    def _partition(self, victim: Machine) -> None:
        self._count("partitions")
        others = [machine.namespace for machine in self._machines if machine is not victim]
        beyond = self._draw.choice([[*others, self._hub], others, [self._hub], others[:1]])
        victim.namespace.hear_nothing_from(beyond)
        for other in beyond if self._draw.random() < 0.7 else ():
            other.hear_nothing_from([victim.namespace])
        self._last(1.2, 3, 6)
        for namespace in victim.namespace, *beyond:
            namespace.hear_all()

    def _depose_leader(self, _: Machine) -> None:
        self._count("losses of etcd's leader")
        leader = self._etcd.leader()
        with leader.paused():
            self._last(1.5)
        if self._draw.random() < 0.5:
            leader.kill()
        self._etcd.start()

    def _break_quorum(self, _: Machine) -> None:
        self._count("losses of etcd's quorum")
        for member in self._draw.sample(self._etcd.members, 2):
            member.kill()
        self._last(2, 6)
        self._etcd.start()


def _watch(machine: Machine, over: threading.Event) -> None:
    while not over.wait(1):
        machine.look()


@contextlib.contextmanager
def site() -> Iterator[Site]:
    with contextlib.ExitStack() as closing:
        home = Path(closing.enter_context(tempfile.TemporaryDirectory(prefix="txfs-hosts-")))
        (home / "disk").mkdir()
        hub, namespaces = closing.enter_context(private_network(HOSTS))
        etcd = closing.enter_context(EtcdCluster(home / "etcd", 3, hub.address))
        # A worker that dies of Ctrl-C can take the pool's lock with it.
        pool = closing.enter_context(multiprocessing.get_context("spawn").Pool(_CLIENTS, os.setsid))
        # They end before the pool does, since nothing else frees a client that hangs.
        machines = [Machine(index, home, one, closing) for index, one in enumerate(namespaces)]
        closing.callback((over := threading.Event()).set)
        for machine in machines:
            threading.Thread(target=_watch, args=(machine, over), daemon=True).start()
        try:
            yield (made := Site(home, hub, etcd, machines, pool))
            made.close()
        except Exception as error:
            for machine in machines:
                tail = machine.log.read_text()[-3000:] if machine.log.exists() else ""
                error.add_note(f"The log of host {machine.index} ends:\n{tail}")
            raise
