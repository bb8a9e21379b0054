"""A long run of reads gets the same bytes from its windows as from the file."""

import errno
import os
import random
import threading
from contextlib import closing

import pytest

from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE, PAGE_FILE
from txfs.store.stalls import readahead

WINDOW, STEP = 256 << 10, 96 << 10
DATA = random.Random(0).randbytes(12 * WINDOW + PAGE)


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(readahead, "WINDOW", WINDOW)
    monkeypatch.setattr(readahead, "LONG", WINDOW)
    with closing(HostDisk(str(tmp_path))) as disk:
        disk._in_memory = False
        disk.create(PAGE_FILE)
        disk.write(PAGE_FILE, 0, DATA)
        yield disk


def read(disk, offset, length=STEP):
    """As the loop does."""
    return disk.read_cached(PAGE_FILE, offset, length) or disk.read(PAGE_FILE, offset, length)


def run_up_to(disk, end):
    return b"".join(read(disk, offset) for offset in range(0, end, STEP))


def change_unnoticed(disk, offset):
    os.pwrite(disk._file(PAGE_FILE), bytes(PAGE), offset)


def fill_windows(disk):
    """Returns an offset that is ahead of the run, and has been read."""
    ahead = len(run_up_to(disk, 4 * WINDOW)) + WINDOW
    assert disk.read(PAGE_FILE, ahead, PAGE) == DATA[ahead : ahead + PAGE]
    return ahead


def test_a_run_across_windows_and_the_end_of_the_file_gets_every_byte(disk):
    assert run_up_to(disk, len(DATA)) == DATA


def test_a_long_run_is_read_ahead_until_the_file_is_evicted(disk):
    ahead = fill_windows(disk)
    change_unnoticed(disk, ahead)
    assert disk.read(PAGE_FILE, ahead, PAGE) == DATA[ahead : ahead + PAGE]
    disk.evict(PAGE_FILE)
    assert disk.read(PAGE_FILE, ahead, PAGE) == bytes(PAGE)


def test_reads_with_wide_gaps_are_no_run(disk):
    for offset in range(0, 8 * WINDOW, WINDOW):
        read(disk, offset)
    assert not disk._ahead._windows


CHANGES = {
    "write": lambda disk, at: disk.write(PAGE_FILE, at, bytes(PAGE)),
    "punch": lambda disk, at: disk.punch(PAGE_FILE, at, PAGE),
    "cut": lambda disk, at: (disk.resize(PAGE_FILE, at), disk.resize(PAGE_FILE, len(DATA))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_seen_although_it_was_read_ahead(disk, change):
    CHANGES[change](disk, ahead := fill_windows(disk))
    assert disk.read(PAGE_FILE, ahead, PAGE) == bytes(PAGE)


def test_a_write_is_seen_although_it_was_read_ahead_while_under_way(disk, monkeypatch):
    def slow_write(*arguments, write=os.pwrite):
        assert fill_windows(disk) == ahead
        return write(*arguments)

    ahead = fill_windows(disk)
    monkeypatch.setattr(os, "pwrite", slow_write)
    disk.write(PAGE_FILE, ahead, bytes(PAGE))
    assert disk.read(PAGE_FILE, ahead, PAGE) == bytes(PAGE)


def test_a_late_read_never_lands_in_a_later_window(disk, monkeypatch):
    gate, landed = threading.Event(), threading.Event()

    def preadv(descriptor, buffers, offset, *flags, real=os.preadv):
        if flags or offset != 2 * WINDOW:
            return real(descriptor, buffers, offset, *flags)
        gate.wait(60)
        try:
            return real(descriptor, buffers, offset)
        finally:
            landed.set()

    monkeypatch.setattr(os, "preadv", preadv)
    for offset in range(0, 3 * WINDOW + STEP, STEP):
        disk.read_cached(PAGE_FILE, offset, STEP)
    wanted = DATA[3 * WINDOW : 6 * WINDOW]
    assert disk.read(PAGE_FILE, 3 * WINDOW, len(wanted)) == wanted
    gate.set()
    assert landed.wait(60) and disk.read(PAGE_FILE, 3 * WINDOW, len(wanted)) == wanted


@pytest.mark.parametrize("call", ["open", "preadv"])
@pytest.mark.parametrize("code", [errno.EINVAL, errno.EIO])
def test_a_window_that_cannot_be_read_is_no_error(disk, monkeypatch, call, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, call, fail)
    assert run_up_to(disk, len(DATA)) == DATA


def test_the_loop_does_not_wait_for_the_file_to_be_opened_again(disk, monkeypatch):
    gate, gave_up = threading.Event(), []

    def hanging_open(*arguments, real=os.open):
        gave_up.append(not gate.wait(5))
        return real(*arguments)

    monkeypatch.setattr(os, "open", hanging_open)
    for offset in range(0, 2 * WINDOW, STEP):
        disk.read_cached(PAGE_FILE, offset, STEP)
    gate.set()
    assert run_up_to(disk, len(DATA)) == DATA and gave_up == [False]


def test_a_lack_of_threads_is_no_error(disk, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert run_up_to(disk, len(DATA)) == DATA
