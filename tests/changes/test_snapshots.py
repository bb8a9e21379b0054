"""Snapshots, restores and read-only transactions."""

import errno
import os
import random
import threading
import time

import pytest

from tests.support.mounts import execute, wait_until
from tests.support.posix import check_from_now_on, fails, listed, opened, texts
from tools.differential.trees import describe

TREE = """
    mkdir -p d/sub e empty; seq 9999 > a; echo f > d/f; echo g > d/sub/g; ln -s a link; mkfifo pipe
    echo h > h1; ln h1 d/h2; ln h1 e/h3; mknod null c 1 3
    echo x > sparse; truncate -s 3M sparse; echo y >> sparse; truncate -s 5M sparse
    echo s > setuid; chown 7:8 setuid; chmod 6755 setuid; chgrp 9 d; chmod 2750 d
    setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= setuid
    setfacl -m u:5:rw,m::rwx d/f; setfacl -m d:g:6:rx e
    setfattr -n user.a -v 1 a d; find . -exec touch -h -d @1000.5 {} +
"""
ACCOUNTS, TOTAL = 6, 600


def shell(script, directory):
    execute("sh", "-ec", script, cwd=directory)


def snapshot(mount, name):
    mount.ctl(f"snapshot create {name}")
    return mount.path / ".txfs" / "snapshots" / name


def balances(root):
    return [int((root / str(number)).read_text()) for number in range(ACCOUNTS)]


def transfer_until(stop, mount, seed, done):
    chance = random.Random(seed)
    while not stop.is_set():
        view, amount = mount.begin(), chance.randint(1, 50)
        try:
            for number, change in zip(chance.sample(range(ACCOUNTS), 2), (-1, 1), strict=True):
                path = view / str(number)
                if seed % 2:
                    mount.ctl(f"add {number} {change * amount}", view)
                else:
                    (view / f"new{seed}").write_text(str(int(path.read_text()) + change * amount))
                    (view / f"new{seed}").replace(path)
            mount.commit(view)
            done.append(None)
        except OSError as error:
            if error.errno != errno.EDEADLK:
                done.append(error)
                return
            if view.name in mount.transactions():
                mount.abort(view)


@pytest.mark.parametrize("concurrency", ["versions", "locking"])
def test_the_total_is_right_under_a_stream_of_transfers(make_mount, concurrency):
    mount = make_mount(f"concurrency={concurrency},safe_size=64K,cache_size=1M,read_wait=0.05")
    for number in range(ACCOUNTS):
        (mount.path / str(number)).write_text(str(TOTAL // ACCOUNTS))
    stop, done, taken, readers = threading.Event(), [], {}, {}
    threads = [
        threading.Thread(target=transfer_until, args=(stop, mount, seed, done)) for seed in range(4)
    ]
    for thread in threads:
        thread.start()
    try:
        for number in range(12):
            target = len(done) + 5
            wait_until(lambda target=target: len(done) >= target or any(done))
            path = snapshot(mount, f"s{number}")
            # Half of them are first read at the end, when no kernel cache can hide a change.
            taken[path] = balances(path) if number % 2 else None
            view = mount.begin("--read-only")
            readers[view] = balances(view) if number % 2 else None
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not any(done)
    for root, before in [*taken.items(), *readers.items()]:
        assert sum(balances(root)) == TOTAL and before in (None, balances(root))
    taken = {path: balances(path) for path in taken}
    assert len(set(map(tuple, taken.values()))) > 6

    def check(root):
        assert {path: balances(path) for path in taken} == taken and sum(balances(root)) == TOTAL

    check_from_now_on(mount, check)


def test_list_and_delete(mount):
    started = time.time()
    (mount.path / "shared").write_bytes(os.urandom(2 << 20))
    (mount.path / "only").write_bytes(data := os.urandom(1 << 20))
    os.mkdir(first := mount.path / ".txfs/snapshots/z first")
    (mount.path / "only").unlink()
    mount.remount()
    second = snapshot(mount, "a")
    with fails(errno.EEXIST):
        snapshot(mount, "a")
    old, new = mount.ctl("snapshot list")["snapshots"]
    assert (old["name"], new["name"]) == ("z first", "a")
    assert started <= old["created"] <= new["created"] <= time.time()
    assert 1 << 20 <= old["bytes"] < 1200 << 10 and new["bytes"] < 100 << 10
    assert listed(mount.ctl("snapshot diff a 'z first'")["changes"]) == ["A only"]
    with opened(first / "only", os.O_RDONLY) as file:
        assert os.read(file, 10) == data[:10]
        first.rmdir()
        with fails(errno.ESTALE):
            os.pread(file, 10, 900_000)
    assert os.listdir(second.parent) == ["a"] and os.listdir(second) == ["shared"]
    for request in "delete 'z first'", "diff a missing", "restore missing", "restore a missing":
        with fails(errno.ENOENT):
            mount.ctl(f"snapshot {request}")


@pytest.mark.parametrize("kind", ["snapshot", "transaction"])
def test_nothing_changes_what_is_read_only(shared_mount, home, kind):
    shell(TREE, home)
    before = describe(home)
    top = snapshot(shared_mount, home.name) if kind == "snapshot" else None
    root = (top or shared_mount.begin("--read-only")) / home.name
    shell("rm -r ./*; echo new > a", home)
    for change in (
        lambda: os.open(root / "a", os.O_RDWR),
        lambda: os.open(root / "a", os.O_RDONLY | os.O_TRUNC),
        lambda: os.truncate(root / "a", 1),
        lambda: (root / "new").touch(),
        lambda: (root / "new").mkdir(),
        lambda: (root / "new").symlink_to("a"),
        lambda: os.link(root / "a", root / "new"),
        lambda: (root / "a").rename(root / "new"),
        lambda: (root / "a").unlink(),
        lambda: (root / "empty").rmdir(),
        lambda: (root / "a").chmod(0),
        lambda: os.utime(root / "a"),
        lambda: os.setxattr(root / "a", "user.b", b""),
        lambda: os.removexattr(root / "a", "user.a"),
    ):
        with fails(errno.EROFS):
            change()
    assert describe(root) == before


def test_a_read_only_transaction_neither_waits_nor_holds_up(make_mount):
    mount = make_mount("concurrency=locking,lock_wait=0,plain_wait=0,cache_size=1M,safe_size=64K")
    (mount.path / "locked").write_text("old")
    (mount.path / "big").write_bytes(data := os.urandom(1 << 20))
    writer = mount.begin()
    (writer / "locked").write_text("new")
    reader = mount.begin("--read-only")
    assert (reader / "locked").read_text() == "old"
    mount.commit(writer)
    for number in range(10):  # far more old versions than a read-write transaction may keep
        (mount.path / "big").write_bytes(os.urandom(1 << 20))
        snapshot(mount, str(number)).rmdir()
    (mount.path / "locked").unlink()
    assert (reader / "big").read_bytes() == data and (reader / "locked").read_text() == "old"
    for request in "add n 1", "append n 1", "lock big", "commit_files put n 1", "prepare":
        with fails(errno.EROFS):
            mount.ctl(request, reader)
    assert mount.ctl("diff", reader)["changes"] == []
    assert mount.transactions()[reader.name]["locked_files"] == 0
    mount.commit(reader)


DAMAGE = [
    "true",
    "rm -r ./*",
    "echo x >> a; : > sparse; echo x > setuid; chmod 0 d/f; chown 1 d/sub; ln -sf d link",
    "setfattr -x user.a a; setfattr -n user.b d e/h3",
    "printf X | dd of=a conv=notrunc; touch -d @1000.5 a",
    "rm -r d a link; echo file > d; mkdir -p a/b link; rmdir empty; ln -s e empty",
    "mv d e/moved; mv a d; mv link a",
    "echo x >> h1",
    "rm h1",
    "rm e/h3",
    "cp -a h1 t; mv t d/h2",
    "setfacl -m d:u:7:rwx . d; setfacl -m u:7:r a; setfacl -b d/f e; rm -r d/sub h1 sparse",
    "fallocate -p -l 8K a; printf X | dd of=sparse bs=1 seek=1M conv=notrunc",
    "mv d t; mv e d; mv t e; mv a t; mv sparse a; mv t sparse",
    "ln -f a h1; ln a extra; ln d/f d/sub/extra",
]


@pytest.mark.parametrize("script", DAMAGE)
def test_restore_of_a_directory(shared_mount, home, script):
    shell(TREE, home)
    before, blocks = describe(home), (home / "sparse").stat().st_blocks
    kept = snapshot(shared_mount, home.name) / home.name
    shell(script, home)
    describe(home)  # warms the kernel's caches
    shared_mount.ctl(f"snapshot restore {home.name} {home.name}")
    assert describe(home) == before == describe(kept)
    assert (home / "sparse").stat().st_blocks == blocks


def test_restore_of_everything(mount):
    shell(TREE, mount.path)
    before, untouched = describe(mount.path), (mount.path / "sparse").stat().st_ino
    snapshot(mount, "s")
    shell(f"chmod 700 .; {DAMAGE[-1]}; {DAMAGE[5]}", mount.path)
    commits = mount.status()["counters"]["commits"]
    mount.txfs("snapshot", "restore", "s")
    assert mount.status()["counters"]["commits"] == commits + 1
    mount.ctl("snapshot delete s")

    def check(root):
        assert describe(root) == before and (root / "sparse").stat().st_ino == untouched

    check_from_now_on(mount, check)


def test_restore_of_one_path_leaves_the_rest(shared_mount, home):
    def restore(path):
        shared_mount.ctl(f"snapshot restore {home.name} {home.name}/{path}")

    shell(TREE, home)
    snapshot(shared_mount, home.name)
    shell("rm -r d; echo new > a; echo changed > h1; ln -sf e link", home)
    for path in "d/sub/g", "link", "h1":
        restore(path)
    assert texts(home / "d") == {"sub/g": "g\n"} and (home / "d").stat().st_gid == 9
    assert os.readlink(home / "link") == "a" and (home / "a").read_text() == "new\n"
    assert [(home / name).read_text() for name in ("h1", "e/h3")] == ["h\n", "changed\n"]
    shell("rm -r d; ln -s e d", home)
    with fails(errno.ENOTDIR):
        restore("d/f")
    assert os.listdir(home / "e") == ["h3"]


def test_restore_of_a_mode_leaves_an_open_file_in_its_place(shared_mount, home):
    (home / "f").write_bytes(os.urandom(1 << 20))
    before, number = describe(home), (home / "f").stat().st_ino
    snapshot(shared_mount, home.name)
    with open(home / "f", "rb"):
        (home / "f").chmod(0o400)
        shared_mount.ctl(f"snapshot restore {home.name} {home.name}")
    assert describe(home) == before and (home / "f").stat().st_ino == number


def test_restore_leaves_a_reader_the_contents_that_it_opened(shared_mount, home):
    (home / "f").write_text("old")
    snapshot(shared_mount, home.name)
    (home / "f").write_text("new")
    with open(home / "f") as reader:
        shared_mount.ctl(f"snapshot restore {home.name} {home.name}")
        assert (reader.read(), (home / "f").read_text()) == ("new", "old")


def test_restore_after_compact_writes_only_the_page_that_differs(mount):
    (mount.path / "f").write_bytes(data := os.urandom(4 << 20))
    snapshot(mount, "s")
    number = (mount.path / "f").stat().st_ino
    for _ in range(2):
        with open(mount.path / "f", "r+b") as file:
            os.pwrite(file.fileno(), b"changed", 1 << 20)
        mount.ctl("compact")
        mount.ctl("snapshot restore s")
        assert (mount.path / "f").read_bytes() == data and (
            mount.path / "f"
        ).stat().st_ino == number
    assert mount.ctl("snapshot list")["snapshots"][0]["bytes"] < 200 << 10


def test_restore_in_a_view_joins_its_transaction(shared_mount, home):
    shell(TREE, home)
    before = describe(home)
    snapshot(shared_mount, home.name)
    shell(DAMAGE[5], home)
    damaged, view = describe(home), shared_mount.begin()
    shell("echo own > h1; touch own", view / home.name)
    shared_mount.ctl(f"snapshot restore {home.name} {home.name}", view)
    assert describe(view / home.name) == before
    shared_mount.abort(view)
    assert describe(home) == damaged


def spoil(mount, marker):
    mount.unmount()
    pages = (mount.store / "pages").read_bytes()
    assert marker in pages
    with open(mount.store / "pages", "r+b") as file:
        file.write(pages.replace(marker, marker.swapcase()))
    mount.mount()


def test_restore_replaces_damaged_files(mount):
    for name in "rewritten", "patched":
        (mount.path / name).write_bytes(b"good" * 50_000)
    before = describe(mount.path)
    snapshot(mount, "s")
    for name, mode in ("rewritten", "wb"), ("patched", "r+b"), ("extra", "wb"):
        with open(mount.path / name, mode) as file:
            file.write(b"spoil me" * 1000)
    spoil(mount, b"spoil me")
    mount.expect_log("cannot read .* fails its checksum")
    for path in mount.path.iterdir():
        with fails(errno.EIO):
            path.read_bytes()
    mount.ctl("snapshot restore s")
    assert describe(mount.path) == before


def test_restore_from_a_damaged_snapshot_changes_nothing(mount):
    (mount.path / "bad").write_bytes(b"spoil me" * 1000)
    (mount.path / "good").write_text("old")
    snapshot(mount, "s")
    shell("echo new > bad; echo new > good", mount.path)
    spoil(mount, b"spoil me")
    with pytest.raises(OSError, match="bad is damaged in the snapshot"):
        mount.ctl("snapshot restore s")
    assert texts(mount.path) == {"bad": "new\n", "good": "new\n"}
    mount.ctl("snapshot restore s good")
    assert texts(mount.path) == {"bad": "new\n", "good": "old"}
    mount.ctl("snapshot delete s")
