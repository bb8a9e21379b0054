"""A machine that dies while it makes its file leaves a store that still opens."""

import itertools
import os

import trio

from tools.history.model import PAGE
from tools.hosts import pauses, rounds
from tools.hosts.troubles import Trap


def test_every_unsynced_page_of_a_new_host_may_be_torn():
    async def work(cluster):
        def die():
            for file in cluster.server.files.values():
                for page, _ in file.take_unsynced(process):
                    file.pages[page] = os.urandom(PAGE)
            cluster.kill(1, with_machine=False, provably=True)

        cluster.start(1)
        process = cluster.daemons[1].process
        trap = Trap(process, "sync safe", step, die)
        await trio.sleep(1)
        cluster.kill_all()
        cluster.check_offline()
        return trap.sprung.is_set()

    for step in itertools.count():  # noqa: B007
        if not rounds.without_faults(pauses.quiet("fast"), 1, work):
            break
    assert step >= 2
