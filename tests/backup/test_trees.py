"""A real tree through import, dump, load and export."""

import contextlib
import errno
import io
import os
import random
import resource
import stat

import pytest

from tests.store.support import commit, on_volume
from tests.support.mounts import execute
from txfs.backup.check import check_store
from txfs.backup.dumping import dump
from txfs.backup.exporting import export_tree
from txfs.backup.importing import import_tree
from txfs.backup.loading import load_dump
from txfs.backup.opening import reading, writing
from txfs.errors import TxfsError
from txfs.store.layout import PAGE, PAGE_FILE

ODD_NAMES = [
    b"two words",
    b"new\nline",
    b"-dash",
    b"\xff\xfe",
    b"n" * 255,
    b"\x1b[2J",
    b"...",
    b" ",
]
NOISE = random.Random(0).randbytes(3_000_000)


def make_tree(root):
    root.mkdir()
    with contextlib.chdir(root):
        for index, name in enumerate(ODD_NAMES):
            with open(name, "wb") as file:
                file.write(NOISE[: (0, 1, 1024, 1025, PAGE, PAGE + 1, 70_000, 3_000_000)[index]])
        with open("holes", "wb") as file:
            for offset in (5 * PAGE, 1 << 33):
                file.seek(offset)
                file.write(NOISE[: 2 * PAGE])
            file.truncate(1 << 34)
        with open("zeros", "wb") as file:
            file.write(bytes(3 * PAGE) + b"x" + bytes(99))
        os.makedirs("dir/.txfs/empty")
        os.link("-dash", "dir/hard")
        os.symlink(b"../\xff nowhere", "dir/dangling")
        os.link("dir/dangling", "linked-symlink", follow_symlinks=False)
        os.symlink("x" * 4095, "long-symlink")
        os.mkfifo("fifo")
        os.mknod("socket", stat.S_IFSOCK | 0o600)
        for path, owner, mode in (("zeros", 1234, 0o6755), ("dir", 5, 0o3550), ("holes", 0, 0)):
            os.chown(path, owner, owner + 1)
            os.chmod(path, mode)
        os.chown("dir/dangling", 77, 88, follow_symlinks=False)
        for path, name, value in (
            (".", b"user.root", b"1"),
            ("dir", b"user.empty", b""),
            ("zeros", b"user.\xff", NOISE[:2000]),
        ):
            os.setxattr(path, name, value)
        execute("setfacl", "-m", "u:7:rw,g::r,g:8:x,m::rwx", "two words", "fifo", "dir/.txfs")
        execute("setfacl", "-m", "d:u:9:rwx", ".", "dir")  # What is in them now has no ACL.
        for path, time in (("-dash", -(10**17) - 1), ("dir", 1), ("dir/dangling", 4 * 10**18 + 1)):
            os.utime(path, ns=(time + 7, time), follow_symlinks=False)
        for _ in range(50):
            os.mkdir("d" * 200)
            os.chdir("d" * 200)
        with open("deep", "wb") as file:
            file.write(b"beyond the longest path")
        os.link("deep", root / "deep-link")


def data_of(name, size):
    pages = {}
    with open(name, "rb") as file, contextlib.suppress(OSError):
        offset = 0
        while offset < size:
            offset = os.lseek(file.fileno(), offset, os.SEEK_DATA)
            pages[offset] = os.pread(file.fileno(), PAGE, offset)
            offset += PAGE
    return pages


def describe(root):
    """All that a tree holds but access times, which reading it changes."""
    found, first_names = {}, {}

    def visit(name, path):
        status = os.lstat(name)
        xattrs = {
            key: os.getxattr(name, key, follow_symlinks=False)
            for key in os.listxattr(name, follow_symlinks=False)
        }
        found[path] = [status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, xattrs]
        found[path] += status.st_nlink, first_names.setdefault(status.st_ino, path)
        if stat.S_ISREG(status.st_mode):
            found[path] += status.st_size, data_of(name, status.st_size)
        elif stat.S_ISLNK(status.st_mode):
            found[path].append(os.readlink(name))
        elif stat.S_ISDIR(status.st_mode):
            os.chdir(name)
            for child in sorted(os.listdir()):
                visit(child, f"{path}/{child}")
            os.chdir("..")

    with contextlib.chdir(root):
        visit(root, "")
    return found


def dumped(path):
    with writing(str(path)) as store:
        on_volume(store, lambda volume: volume.create_snapshot(b"s"))
        return io.BytesIO(b"".join(dump(store, store.snapshot(b"s"), None)))


def test_a_tree_comes_back_exactly(tmp_path):
    make_tree(tmp_path / "in")
    import_tree(str(tmp_path / "in"), str(tmp_path / "first"))
    assert load_dump(str(tmp_path / "second"), dumped(tmp_path / "first")) == "s"
    execute("setfacl", "-m", "d:g:6:rwx", tmp_path)
    assert export_tree(str(tmp_path / "second"), str(tmp_path / "out")) == []
    for path in ("-dash", "dir/dangling"):
        status = os.lstat(tmp_path / "out" / path)
        assert status.st_atime_ns == status.st_mtime_ns + 7
    assert describe(tmp_path / "out") == describe(tmp_path / "in")
    assert check_store(str(tmp_path / "second")).problems == []


def test_many_deep_directories_need_few_descriptors(tmp_path):
    deep = tmp_path.joinpath("in", *["d" * 200] * 9)
    for number in range(600):
        (deep / f"{number:0200}" / ("e" * 100)).mkdir(parents=True)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (400, limits[1]))
    try:
        import_tree(str(tmp_path / "in"), str(tmp_path / "store"))
        export_tree(str(tmp_path / "store"), str(tmp_path / "out"))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert describe(tmp_path / "out") == describe(tmp_path / "in")


def store_with(path, files):
    with writing(str(path)) as store:
        commit(store, files)
    return str(path)


def test_no_acl_is_inherited_from_the_store_or_from_the_host(tmp_path):
    for name in "first/a", "second/b":
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "f").touch()
    execute("setfacl", "-m", "d:u:9:rwx", tmp_path / "first", tmp_path)
    for name in "first", "second":
        import_tree(str(tmp_path / name), str(tmp_path / "both"))
    import_tree(str(tmp_path / "second"), str(tmp_path / "alone"))
    for name in "both", "alone":
        assert export_tree(str(tmp_path / name), str(tmp_path / f"{name}.out")) == []
    assert describe(tmp_path / "both.out/b") == describe(tmp_path / "second/b")
    assert os.listxattr(tmp_path / "both.out") == ["system.posix_acl_default"]
    assert describe(tmp_path / "alone.out") == describe(tmp_path / "second")


def test_a_host_without_acls_gives_the_group_no_more_than_it_had(scratch):
    for name in "in", "ramfs":
        (scratch / name).mkdir()
    (scratch / "in/f").touch(0o600)
    execute("setfacl", "-m", "u:7:rw,g::r", scratch / "in/f")
    execute("mount", "-t", "ramfs", "none", scratch / "ramfs")
    import_tree(str(scratch / "in"), str(scratch / "store"))
    [note] = export_tree(str(scratch / "store"), str(scratch / "ramfs/out"))
    assert "system.posix_acl_access" in note and note.endswith(" on f")
    assert stat.S_IMODE((scratch / "ramfs/out/f").stat().st_mode) == 0o640


def test_an_import_that_fails_changes_nothing(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a").write_bytes(NOISE)
    (tmp_path / "in" / "taken").write_text("new")
    store = store_with(tmp_path / "store", {b"taken": b"old"})
    with pytest.raises(TxfsError, match="cannot import taken"):
        import_tree(str(tmp_path / "in"), store)
    export_tree(store, str(tmp_path / "out"))
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {
        "taken": "old"
    }


@pytest.mark.parametrize("exists", [False, True])
def test_an_import_that_fails_leaves_no_new_store(tmp_path, exists):
    (tmp_path / "in" / ".txfs").mkdir(parents=True)
    if exists:
        (tmp_path / "store").mkdir()
    before = set(tmp_path.rglob("*"))
    with pytest.raises(TxfsError, match="reserved"):
        import_tree(str(tmp_path / "in"), str(tmp_path / "store"))
    assert set(tmp_path.rglob("*")) == before


def test_an_export_overwrites_nothing(tmp_path):
    store = store_with(tmp_path / "store", {b"f": b"stored"})
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "f").write_text("precious")
    with pytest.raises(TxfsError) as refusal:
        export_tree(store, str(tmp_path / "out"))
    assert refusal.value.errno == errno.EEXIST
    assert (tmp_path / "out" / "f").read_text() == "precious"


def test_an_export_that_fails_leaves_nothing(tmp_path):
    execute("sh", "-c", 'mkdir -p "$0" && echo deep > "$0/f"', "in/" + "d/" * 1100, cwd=tmp_path)
    import_tree(str(tmp_path / "in"), store := str(tmp_path / "store"))

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        export_tree(store, str(tmp_path / "out"), progress=interrupt)
    left = os.listdir(tmp_path)
    execute("rm", "-rf", *tmp_path.iterdir())
    assert sorted(left) == ["in", "store"]


@pytest.mark.parametrize("leaf", [0, 1, -1])
def test_a_salvage_saves_every_file_that_a_lost_leaf_did_not_hold(tmp_path, leaf):
    files = {b"dir%d/f%d" % (n // 20, n): b"%900d" % n for n in range(60)}
    store = store_with(tmp_path / "store", files)
    with reading(store) as opened:
        runs = opened.tree.root.values[leaf].runs
        held = opened.nodes.load(opened.tree.root.values[leaf]).values
    with open(tmp_path / "store" / PAGE_FILE, "r+b") as pages:
        for start, count in runs:
            os.pwrite(pages.fileno(), bytes(count * PAGE), start * PAGE)
    assert check_store(store).damaged_files
    assert export_tree(store, str(tmp_path / "out"), salvage=True)
    saved = {p.name.encode(): p.read_bytes() for p in (tmp_path / "out").rglob("f*")}
    whole = {name: data for name, data in saved.items() if not name.endswith(b".damaged")}
    wanted = {os.path.basename(name): data for name, data in files.items()}
    assert whole.items() <= wanted.items()
    # A file that straddles the end of the leaf loses its inode and so its data.
    assert len(whole) >= sum(b"\0" + data not in held for data in files.values()) - 1
