"""A store that cannot be opened gets one clear message, and stays as it is."""

import contextlib
import errno
import stat

import pytest
from msgspec.structs import replace

from tests.store.support import commit, new_store, problems, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.errors import TxfsError
from txfs.store.disk import HostDisk
from txfs.store.layout import FORMAT_VERSION, PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.root import pack_root
from txfs.store.safe import MIN_SAFE_SIZE


def make(path):
    with contextlib.closing(new_store(HostDisk(str(path), create=True))) as store:
        commit(store, {b"f": b"data"})
    return store


def assert_refused(path, code, message):
    def contents():
        return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in path.iterdir()}

    before = contents()
    with pytest.raises(TxfsError, match=message) as refusal:
        new_store(HostDisk(str(path), create=True))
    assert refusal.value.errno == code and "\n" not in str(refusal.value)
    assert contents() == before


def test_a_store_is_two_private_files(tmp_path):
    make(tmp_path / "s")
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in (tmp_path / "s").iterdir()}
    assert modes == {PAGE_FILE: 0o600, SAFE_FILE: 0o600}


@pytest.mark.parametrize("name", ["notes.txt", PAGE_FILE, SAFE_FILE])
def test_a_directory_that_is_not_a_store(tmp_path, name):
    (tmp_path / name).write_text("precious")
    assert_refused(tmp_path, errno.EINVAL, "is not a txfs store")


def test_a_directory_in_place_of_the_page_file(tmp_path):
    (tmp_path / PAGE_FILE).mkdir()
    with pytest.raises(TxfsError, match="is not a txfs store"):
        new_store(HostDisk(str(tmp_path)))


@pytest.mark.parametrize("slots", [(0,), (1,), (0, 1)])
def test_a_newer_format(tmp_path, slots):
    root = make(tmp_path).root
    with open(tmp_path / PAGE_FILE, "r+b") as pages:
        for slot in slots:
            pages.seek(slot * PAGE)
            pages.write(pack_root(replace(root, format=FORMAT_VERSION + 1)))
    assert_refused(tmp_path, errno.ENOTSUP, f"format version {FORMAT_VERSION + 1}.*upgrade txfs")


def test_a_store_in_use(tmp_path):
    make(tmp_path)
    with contextlib.closing(HostDisk(str(tmp_path))):
        assert_refused(tmp_path, errno.EBUSY, "in use by another process")


def test_a_missing_safe(tmp_path):
    make(tmp_path)
    (tmp_path / SAFE_FILE).unlink()
    assert_refused(tmp_path, errno.EIO, "is missing.*--salvage")


def test_the_safe_of_another_store(tmp_path):
    make(tmp_path / "a"), make(tmp_path / "b")
    (tmp_path / "b" / SAFE_FILE).rename(tmp_path / "a" / SAFE_FILE)
    assert_refused(tmp_path / "a", errno.EIO, "belongs to another store")


@pytest.mark.parametrize("name", [PAGE_FILE, SAFE_FILE])
def test_a_file_that_was_cut_short(tmp_path, name):
    make(tmp_path)
    with open(tmp_path / name, "r+b") as file:
        file.truncate(3 * PAGE)
    assert_refused(tmp_path, errno.EIO, "is damaged")


def test_a_safe_that_does_not_fit_leaves_the_old_one_and_the_free_space():
    store = new_store()
    commit(store, {b"f": b"data"})
    store.close()
    disk = SimulatedDisk(store.disk.image())
    disk.capacity, write = 8 << 20, disk.write

    def write_if_room(name, offset, data):
        if name == SAFE_FILE and len(data) > disk.free_bytes():
            raise OSError(errno.ENOSPC, "No space left on device")
        write(name, offset, data)

    disk.write, free = write_if_room, disk.free_bytes()
    with pytest.raises(TxfsError, match="No space"):
        new_store(disk, safe_size=16 << 20)
    assert disk.free_bytes() == free
    assert new_store(disk, safe_size=None).safe.size == MIN_SAFE_SIZE


def test_a_torn_batch_is_never_completed_by_a_later_write():
    store = new_store()
    commit(store, {b"kept": b"data"})
    page = 1 + store.safe.head // PAGE
    commit(store, {b"torn": bytes(range(256)) * 10})
    whole = store.disk.image()
    store = new_store(SimulatedDisk(whole.flipped(SAFE_FILE, page * PAGE + 1000)))
    assert read(store.tree, b"torn") is None
    store.disk.write(SAFE_FILE, page * PAGE, whole.page(SAFE_FILE, page))
    assert read(reopened(store.disk.image()).tree, b"torn") is None
    assert store.safe.head > (page - 1) * PAGE and problems(store) == []
