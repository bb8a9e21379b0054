"""Situations in which tools of this kind have failed their users.

Each result is checked in the view, after the commit, after a kill and after a remount.
"""

import json
import os
import subprocess
import threading

import pytest

from tests.support.mounts import PATIENCE, execute, txfs, wait_until
from tests.support.posix import (
    ODD_NAMES,
    check_at_every_stage,
    check_from_now_on,
    opened,
    texts,
)
from txfs.text import show


def holds(wanted):
    def check(root):
        assert texts(root) == wanted

    return check


def shell(script, directory):
    execute("sh", "-ec", script, cwd=directory)


def test_a_renewal_that_fails_half_way_leaves_both_old_files(mount):
    mount.run("printf old > key; printf old > certificate")
    result = mount.run("printf new > key; cat key; false; printf new > certificate", check=False)
    assert (result.returncode, result.stdout) == (1, "new")
    (mount.begin() / "key").write_text("open at the kill")
    check_from_now_on(mount, holds({"key": "old", "certificate": "old"}))


def test_a_read_only_server_always_reads_a_matching_pair(mount):
    mount.run("echo 0 > key; echo 0 > certificate")
    stop, renewals = threading.Event(), [0]

    def renew():
        while not stop.wait(0.005):
            view, number = mount.begin(), renewals[-1] + 1
            (view / "key").write_text(f"{number}\n")
            (view / "new").write_text(f"{number}\n")
            (view / "new").replace(view / "certificate")
            mount.commit(view)
            renewals.append(number)

    renewer = threading.Thread(target=renew)
    renewer.start()
    try:
        pairs = [serve(mount, renewals) for _ in range(4)]
    finally:
        stop.set()
        renewer.join()
    assert all(key == certificate for key, certificate in pairs) and len(set(pairs)) == 4
    last = f"{renewals[-1]}\n"
    check_from_now_on(mount, holds({"key": last, "certificate": last}))


def serve(mount, renewals):
    """Read the key, and the certificate only once more renewals have committed."""
    command = "txfs", "run", "--read-only", "--", "sh", "-c", "cat key; read go; cat certificate"
    server = mount.start(*command, stdin=subprocess.PIPE)
    key = server.stdout.readline()
    wait_until(lambda: renewals[-1] > int(key) + 1)
    return key, server.communicate("\n", PATIENCE)[0]


def test_two_transactions_in_one_directory_both_commit(mount):
    mount.shell("mkdir d; for name in a b c d; do printf old > d/$name; done")
    first, second = mount.begin(), mount.begin()
    shell("printf 1 > d/a; rm d/c; mkdir d/x; printf 1 > d/x/f", first)
    shell("printf 2 > d/t; mv d/t d/b; mv d/d d/e; mkdir d/y", second)
    assert (first / "d/a").read_text() == "1" and (second / "d/b").read_text() == "2"
    mount.commit(second)
    mount.commit(first)

    def check(root):
        assert texts(root / "d") == {"a": "1", "b": "2", "e": "old", "x/f": "1"}
        assert (root / "d").stat().st_nlink == 4

    check_from_now_on(mount, check)


def test_a_directory_that_is_made_again_starts_empty(mount):
    mount.shell("mkdir -p d/sub; for n in $(seq 50); do echo > d/$n; echo > d/sub/$n; done; ls -lR")
    shell("rm -r d; mkdir -p d/sub; printf new > d/7", view := mount.begin())

    def check(root):
        assert texts(root) == {"d/7": "new"}
        assert not (root / "d/8").exists() and not (root / "d/sub/8").exists()

    check_at_every_stage(mount, view, check)


def test_a_file_and_a_directory_take_each_others_place(mount):
    mount.shell("echo file > f; mkdir d; echo in > d/in; cat f d/in")
    shell("rm -r f d; mkdir f; printf 1 > f/in; printf 2 > d", view := mount.begin())
    check_at_every_stage(mount, view, holds({"f/in": "1", "d": "2"}))


def test_a_renamed_temporary_file_opens_at_once(mount):
    (mount.path / "index").write_text("old")
    view = mount.begin()
    for number in range(20):
        assert not (view / f"object{number}").exists()
        for target in "index", f"object{number}":
            with opened(view / "temporary", os.O_RDWR | os.O_CREAT | os.O_EXCL) as file:
                os.write(file, b"%d" % number)
                if target == "index":
                    os.rename(view / "temporary", view / target)
                else:
                    os.link(view / "temporary", view / target)
                    os.unlink(view / "temporary")
                assert (view / target).read_text() == str(number)
    check_at_every_stage(
        mount, view, holds({"index": "19"} | {f"object{n}": str(n) for n in range(20)})
    )


def test_short_lived_appenders_keep_every_line_in_order(mount):
    lines = [f"line {number} {'x' * number}\n" for number in range(150)]

    def append(root, some):
        with opened(root / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as lasting:
            for number, line in enumerate(some):
                with open(root / "log", "a+" if number % 2 else "a") as file:
                    os.write(file.fileno() if number % 5 else lasting, line.encode())

    append(mount.path, lines[:50])
    append(view := mount.begin(), lines[50:100])
    mount.commit(view)
    append(mount.path, lines[100:110])
    append(view := mount.begin(), lines[110:])
    check_at_every_stage(mount, view, holds({"log": "".join(lines)}))


def test_a_plain_reader_sees_the_new_length_at_once(mount):
    (mount.path / "f").write_text(text := "a" * 10_000)
    with opened(mount.path / "f", os.O_RDONLY) as reader:
        for number, size in enumerate([10, 50_000, 50_000, 4096, 0, 4097, 300_000, 5]):
            view = mount.begin()
            with open(view / "f", "r+") as file:
                file.write(str(number) * size)
                file.truncate()
            assert (view / "f").read_text() == str(number) * size
            assert os.pread(reader, 1 << 20, 0).decode() == text
            mount.commit(view)
            text = str(number) * size
            if number % 2:
                assert os.fstat(reader).st_size == size
            assert os.pread(reader, 1 << 20, 0).decode() == text
            assert os.fstat(reader).st_size == size
    check_from_now_on(mount, holds({"f": text}))


def test_commits_do_not_hang_on_readers(mount):
    size = 2 << 20
    (mount.path / "f").write_text("a" * size)
    loop = "echo started; while [ ! -e stop ]; do cat f > /dev/null; done"
    readers = [mount.start("sh", "-ec", loop) for _ in range(3)]
    assert [reader.stdout.readline() for reader in readers] == ["started\n"] * 3
    for number, letter in enumerate("bcdefghi"):
        view = mount.begin()
        (view / "f").write_text(text := letter * (size - number % 3 * 500_000))
        assert (view / "f").read_text() == text
        mount.commit(view)
        assert (mount.path / "f").read_text() == text
    (mount.path / "stop").touch()
    assert [reader.wait(PATIENCE) for reader in readers] == [0] * 3
    mount.ctl("sync")
    check_from_now_on(mount, holds({"f": text, "stop": ""}))


def test_odd_names_work_everywhere_and_stay_text(mount):
    for name in ODD_NAMES:
        (mount.path / name).mkdir()
        (mount.path / name / name).write_text("1\n")
    mount.ctl("snapshot create before")
    view = mount.begin("t")
    for name in ODD_NAMES:
        mount.ctl(f"add -- {quoted(f'{name}/{name}')} 1", view)
        mount.ctl(f"commit_files put {quoted(f'{name}/new')} x", view)
        (view / name / "new").rename(view / name / "moved")
        (view / name / "link").symlink_to(name)

    lines = mount.txfs("diff", "t").stdout.split("\n")[:-1]
    assert len(lines) == 3 * len(ODD_NAMES) and all(map(str.isprintable, lines))
    assert {f"M {show(f'{name}/{name}')}" for name in ODD_NAMES} <= set(lines)
    for words in ["status"], ["diff", "t", "--patch"]:
        lines = mount.txfs(*words).stdout.replace("\t", " ").split("\n")
        assert all(line.isprintable() and not line.startswith("D line") for line in lines)
    for words in ["status"], ["diff", "t"]:
        assert mount.txfs(*words, "--json").stdout.isascii()
    changes = json.loads(mount.txfs("diff", "t", "--json").stdout)
    assert {change["path"].split("/")[0] for change in changes} == set(ODD_NAMES)

    def check(root):
        for name in ODD_NAMES:
            assert texts(root / name) == {name: "2\n", "moved": "x"}
            assert os.readlink(root / name / "link") == name

    check_at_every_stage(mount, view, check)
    for name in ODD_NAMES:
        mount.ctl(f"snapshot restore -- before {quoted(name)}")
    assert texts(mount.path) == {f"{name}/{name}": "1\n" for name in ODD_NAMES}


def quoted(name):
    return '"' + "".join(f"\\x{byte:02x}" for byte in os.fsencode(name)) + '"'


@pytest.mark.parametrize("through_links", [False, True])
def test_odd_store_and_mount_paths(make_mount, scratch, through_links):
    store, point = scratch / "my störe, 1", scratch / "a, b" / "mönt\\040 point"
    mount = make_mount(store=store, path=point, mounted=False)
    point.mkdir(parents=True)
    given = [f"../{store.name}", point.name]
    if through_links:
        store.mkdir()
        for name, target in zip(("s", "m"), given, strict=True):
            (point.parent / name).symlink_to(target)
        given = ["s", "./m/"]
    txfs("mount", *given, "--log", mount.log, cwd=point.parent)
    mount.pid = mount.status()["pid"]
    txfs("-C", given[1], "run", "--", "sh", "-c", "printf 1 > run", cwd=point.parent)
    ((view := mount.begin()) / "view").write_text("2")
    check_at_every_stage(mount, view, holds({"run": "1", "view": "2"}))
