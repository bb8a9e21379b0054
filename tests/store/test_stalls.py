"""What becomes of disk calls that the loop has left behind."""

import errno
import threading
import time

import pytest
import trio

from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS
from txfs.store.space.pool import Pool
from txfs.store.stalls.attempts import PATIENCE, Attempts, Stalled, attempt
from txfs.store.stalls.promptdisk import PromptDisk


class GatedDisk(HostDisk):
    """The loop's calls wait for the gate. The file may have so many pages."""

    def __init__(self, path):
        super().__init__(path)
        self.gate, self.most_pages, self.delay = threading.Event(), 1000, 0
        self.gate.set()

    def _pass(self):
        if threading.current_thread().name in ("change", "read"):
            assert self.gate.wait(60)
            time.sleep(self.delay)

    def read_cached(self, *_):
        return None

    def read(self, *arguments):
        self._pass()
        return super().read(*arguments)

    def write(self, *arguments):
        self._pass()
        super().write(*arguments)

    def resize(self, name, size):
        self._pass()
        if size > self.most_pages * PAGE:
            raise OSError(errno.ENOSPC, "full")
        super().resize(name, size)


@pytest.fixture
def host(tmp_path):
    host = GatedDisk(str(tmp_path))
    host.create(PAGE_FILE)
    host.resize(PAGE_FILE, ROOT_SLOTS * PAGE)
    return host


@pytest.fixture
def disk(host):
    disk = PromptDisk(host)
    yield disk
    host.gate.set()
    disk.close()


def test_a_late_write_never_lands_on_what_a_force_has_written_since(host, disk):
    async def main():
        host.gate.clear()
        disk.write(PAGE_FILE, 0, b"late")
        threading.Timer(0.1, host.gate.set).start()
        await trio.to_thread.run_sync(disk.write, PAGE_FILE, 0, b"next")
        await trio.to_thread.run_sync(disk.sync, PAGE_FILE)

    trio.run(main)
    assert host.read(PAGE_FILE, 0, 4) == b"next"


def test_a_read_sees_late_writes_and_no_answer_from_before_them(host, disk):
    async def main():
        host.gate.clear()
        with pytest.raises(Stalled) as stalled, Attempts():
            disk.read(PAGE_FILE, 0, 4)
        host.gate.set()
        await stalled.value.wait()
        host.gate.clear()
        disk.write(PAGE_FILE, 0, b"ab")
        disk.write(PAGE_FILE, 1, b"cd")
        assert disk.read(PAGE_FILE, 2, 1) == b"d"
        host.gate.set()
        assert await attempt(disk.read, PAGE_FILE, 0, 4) == b"acd\0"

    trio.run(main)


def test_a_late_write_that_has_failed_is_forgotten_only_by_starting_over(host, disk):
    async def main():
        host.delay = 3 * PATIENCE
        disk.write(PAGE_FILE, -1, b"refused")
        for _ in range(2):
            with pytest.raises(OSError):
                await trio.to_thread.run_sync(disk.sync, PAGE_FILE)
        await disk.start_over()
        await trio.to_thread.run_sync(disk.sync, PAGE_FILE)

    trio.run(main)


def test_late_growth_takes_what_a_full_host_has_and_then_fails(host, disk):
    pool = Pool(disk)
    host.most_pages, host.delay = ROOT_SLOTS + 10, 3 * PATIENCE
    trio.run(attempt, pool.grow, 8, 100)
    assert pool.free.pages == 8 and host.size(PAGE_FILE) == pool.total * PAGE
    with pytest.raises(OSError, match="full"):
        trio.run(attempt, pool.grow, 8, 100)
    assert pool.free.pages == 8


def test_pages_are_not_handed_out_while_the_file_is_being_cut(host, disk):
    pool = Pool(disk)
    pool.extend(10)
    host.gate.clear()
    with pytest.raises(Stalled), Attempts():
        pool.shorten(ROOT_SLOTS + 4)
    assert pool.free.pages == 4
    host.gate.set()
    assert pool.settle() is None
    assert pool.total == pool.allocated == ROOT_SLOTS + 4 == host.size(PAGE_FILE) // PAGE
