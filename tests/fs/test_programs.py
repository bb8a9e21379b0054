"""Real programs run inside transactions. Their work is checked after a remount."""

import contextlib
import os
import sqlite3
import sys

import pytest

from tests.support.mounts import CHECKOUT, execute
from tools.differential.trees import describe

GIT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{
        f"GIT_{who}_{what}": "test" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")
    },
}


@pytest.fixture
def mount(make_mount):
    """Small enough that the programs outgrow the cache and lap the safe."""
    return make_mount("cache_size=2M,safe_size=256K")


@pytest.fixture
def source(scratch):
    """A tree with one of everything."""
    script = f"""
        mkdir source; cd source; mkdir code empty; cp '{CHECKOUT}'/txfs/fs/*.py code
        head -c 700000 /dev/urandom > random; ln random code/twin; ln -s code/diff.py link
        truncate -s 3M sparse; echo end >> sparse; mkfifo pipe; echo odd > '-a b
c'
        chown 7:8 random; chmod 4750 random; setfattr -n user.a -v 1 random code
        find . -exec touch -h -d @1000.123456789 {{}} +
    """
    execute("sh", "-ec", script, cwd=scratch)
    return scratch / "source"


def test_git(mount, source):
    mount.run(
        f"cp -a {source}/. .; rm pipe; git init -q -b main; git add -A; git commit -qm first",
        env=GIT,
    )
    script = """
        git switch -qc side; git mv code moved; echo x >> moved/inodes.py; git commit -qam side
        git switch -q main; echo y >> code/keys.py; git commit -qam main
        git merge -q --no-edit side; git gc -q --prune=now
    """
    mount.run(script, env=GIT)
    assert mount.run("git reset -q --hard HEAD~2; exit 3", env=GIT, check=False).returncode == 3
    mount.remount()
    # `diff-files` trusts the index. One that was refreshed outside must be valid in the views too.
    mount.shell("git fsck --full --strict; git update-index --refresh", env=GIT)
    mount.run("git diff-files --quiet", env=GIT)
    result = mount.shell("git status --porcelain; git rev-list --count HEAD", env=GIT)
    assert result.stdout == "4\n" and (mount.path / "moved/keys.py").read_text().endswith("y\n")


def test_tar(mount, source, scratch):
    options = "--xattrs --sparse --format=posix"
    execute("sh", "-ec", f"tar {options} -cf ../in.tar .", cwd=source)
    mount.run(
        f"mkdir a b; tar {options} -xpf {scratch}/in.tar -C a; tar {options} -cf b.tar -C a ."
    )
    mount.run(f"tar {options} -xpf b.tar -C b")
    mount.remount()
    assert describe(mount.path / "a") == describe(source) == describe(mount.path / "b")
    assert (mount.path / "b/sparse").stat().st_blocks <= 16


@pytest.mark.parametrize("how", ["--sparse", "--inplace --no-whole-file"])
def test_rsync(mount, source, how):
    command = f"rsync -aHX --modify-window=-1 --delete {how} {source}/ copy"
    mount.run(command)
    script = """
        printf changed | dd of=random bs=1 seek=300000 conv=notrunc; truncate -s 100 code/diff.py
        rm -r link empty; mkdir link; echo file > empty; mv code/keys.py .
    """
    execute("sh", "-ec", script, cwd=source)
    mount.run(command)
    mount.remount()
    assert describe(mount.path / "copy") == describe(source)
    assert mount.shell(f"{command} --checksum --dry-run --itemize-changes").stdout == ""


def test_a_c_build(mount):
    files = {
        "Makefile": (
            "program: main.o liba.a libb.so\n"
            "\t$(CC) -o $@ main.o -L. -la -lb -Wl,-rpath,'$$ORIGIN'\n"
            "liba.a: a.o\n\t$(AR) rcs $@ $^\n"
            "libb.so: b.c\n\t$(CC) -shared -fPIC -o $@ $^\n"
        ),
        "main.c": '#include <stdio.h>\nint a(), b();\nint main() { printf("%d", a() + b()); }',
        "a.c": "int a() { return 40; }",
        "b.c": "int b() { return 1; }",
    }
    for name, text in files.items():
        (mount.path / name).write_text(text)
    assert mount.run("mkdir tmp; TMPDIR=$PWD/tmp make -sj3; ./program").stdout == "41"
    assert mount.run("sed -i s/1/2/ b.c; make -s; ./program").stdout == "42"
    mount.remount()
    assert mount.shell("make --question; ./program").stdout == "42"


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite(mount, scratch, journal):
    start = f"pragma journal_mode={journal}; pragma mmap_size=10000000;"
    (scratch / "insert.sql").write_text(
        ".timeout 60000\npragma mmap_size=10000000;\n"
        + "insert into t(v) select randomblob(900) from generate_series(1, 10);\n" * 15
    )
    script = f"""
        sqlite3 db '{start} create table t(k integer primary key, v); create index i on t(v)'
        sqlite3 -bail db < {scratch}/insert.sql & other=$!
        sqlite3 -bail db < {scratch}/insert.sql; wait $other
    """
    assert mount.run(script).stdout.startswith(journal)
    # It ends without closing the database, so a write-ahead log is committed with the rest.
    program = """if 1:
        import os, sqlite3
        database = sqlite3.connect("db", isolation_level=None)
        database.executescript("delete from t where k % 3 = 0; vacuum; update t set v = k")
        os._exit(0)
    """
    mount.txfs("run", "--", sys.executable, "-c", program)
    assert mount.run("sqlite3 db 'drop table t'; exit 3", check=False).returncode == 3
    mount.remount()
    assert (mount.path / "db-wal").exists() == (journal == "wal")
    with contextlib.closing(sqlite3.connect(mount.path / "db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert database.execute("select count(*), sum(k = v) from t").fetchall() == [(200, 200)]


def test_a_python_virtual_environment(mount):
    script = f"{sys.executable} -m venv --copies env; find env -type f -exec cksum {{}} + | sort"
    inside = mount.run(script).stdout
    mount.remount()
    assert mount.shell(script.partition(";")[2]).stdout == inside and inside.count("\n") > 500
    assert str(mount.path / "env") in mount.shell("env/bin/pip --version").stdout


def test_fio_verifies(mount, scratch):
    jobs = {
        "sequential": "rw=write\nbs=1m\nsize=8m",
        "random": "rw=randwrite\nbs=4k",
        "unaligned": "rw=randwrite\nbs=3001\nsize=1500500\nfsync=50",
        "mapped": "rw=randwrite\nbs=8k\nioengine=mmap",
        "direct": "rw=randwrite\nbs=64k\ndirect=1",
    }
    (scratch / "jobs.fio").write_text(
        "[global]\nsize=2m\nverify=crc32c\nverify_fatal=1\nverify_state_save=0\nfallocate=none\n"
        + "".join(f"[{name}]\n{job}\n" for name, job in jobs.items())
    )
    for _ in range(2):  # The second run overwrites committed pages.
        mount.run(f"fio {scratch}/jobs.fio")
    mount.remount()
    verify = f"fio --verify_only {scratch}/jobs.fio"
    mount.shell(verify)
    spoil = "printf spoilt | dd of=random.0.0 bs=1 seek=5000 conv=notrunc"
    assert "verify failed" in mount.shell(f"{spoil}; {verify}", check=False).stderr
