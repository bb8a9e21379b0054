"""Two machines mount a store that does not exist yet, and no lock reaches from one to the other."""

import contextlib
import itertools

import pytest

from tests.support.waiting import Background
from tools.loopback.caches import cached
from txfs.cluster.net import founding
from txfs.cluster.net.shareddisk import SharedDisk
from txfs.store.disk import HostDisk
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions

OPTIONS = StoreOptions(safe_size=64 << 10)


def as_host(store):
    founding.make_if_missing(str(store), OPTIONS)


def alone(store):
    open_store(HostDisk(str(store), create=True), OPTIONS, create=True).close()


def identity(store):
    with contextlib.closing(open_store(HostDisk(str(store)), OPTIONS)) as opened:
        assert opened.safe.identity_is_whole()
        return opened.root.store_id


@pytest.fixture
def machines(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    with cached(disk, tmp_path / "a") as a, cached(disk, tmp_path / "b") as b:
        yield disk, a, b


def hold(monkeypatch, kind, step, meanwhile):
    """Before that call of the first such disk. Returns a list that says whether it came."""
    steps, came = itertools.count(), []

    def held(call):
        def call_later(disk, *arguments):
            if not came and next(steps) == step:
                came.append(True)
                meanwhile()
            return call(disk, *arguments)

        return call_later

    for name in ("names", "create", "write", "sync", "sync_directory", "rename"):
        monkeypatch.setattr(kind, name, held(getattr(kind, name)))
    return came


def test_of_two_hosts_one_makes_the_store_wherever_the_other_is_held_up(machines, monkeypatch):
    disk, a, b = machines

    def overtake():
        rivals.append(rival := Background(as_host, b / name))
        rival.join(0.1)
        if (disk / name / "pages").exists():
            made.append(identity(disk / name))

    for step in itertools.count():
        name, rivals, made = f"store{step}", [], []
        with monkeypatch.context() as patch:
            came = hold(patch, SharedDisk, step, overtake)
            as_host(a / name)
        if not came:
            break
        rivals[0].result()
        assert made in ([], [identity(disk / name)])
        assert {path.name for path in (disk / name).iterdir()} == {"pages", "safe.0"}
    assert step > 8


@pytest.mark.parametrize("first", [as_host, alone])
def test_a_late_mount_without_etcd_keeps_the_store_that_is_there(machines, monkeypatch, first):
    disk, a, b = machines

    def overtake():
        first(b / "store")
        made.append(identity(disk / "store"))

    made = []
    hold(monkeypatch, HostDisk, 1, overtake)
    alone(a / "store")
    assert made == [identity(disk / "store")]


def test_a_host_does_not_take_over_an_unfinished_store(tmp_path, monkeypatch):
    monkeypatch.setattr(founding, "PATIENCE", 0)
    (tmp_path / "pages.new").touch()
    (tmp_path / "safe.0").write_bytes(left := b"x" * (1 << 20))
    with pytest.raises(OSError, match="one mount without etcd= finishes"):
        as_host(tmp_path)
    assert (tmp_path / "safe.0").read_bytes() == left
    alone(tmp_path)
    assert (tmp_path / "safe.0").stat().st_size < len(left)
    as_host(tmp_path)


def test_a_host_makes_no_store_among_other_files(tmp_path):
    (tmp_path / "letter").touch()
    with pytest.raises(OSError, match="not a txfs store"):
        as_host(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["letter"]
