"""Snapshots, dumps and the commands for unmounted stores."""

import json
import random
import sys

from tests.support.commands import Terminal, refusal, tree
from tests.support.mounts import execute, txfs


def test_snapshots(mount):
    assert mount.txfs("snapshot", "list").stdout == ""
    mount.shell("mkdir sub; echo 1 > sub/a; echo 1 > b; txfs snapshot create old")
    mount.shell("echo 2 > sub/a; rm b; txfs snapshot create new")
    listing = json.loads(mount.txfs("snapshot", "list", "--json").stdout)
    assert [entry["name"] for entry in listing] == ["old", "new"]
    lines = mount.txfs("snapshot", "list").stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["NAME", "old", "new"]
    assert mount.txfs("snapshot", "diff", "old", "new").stdout == "D b\nM sub/a\n"
    assert "-1\n+2\n" in mount.txfs("snapshot", "diff", "old", "new", "--patch").stdout

    assert mount.run("txfs snapshot restore old", "--dry-run").stdout == "A b\nM sub/a\n"
    txfs("snapshot", "restore", "old", "a", cwd=mount.path / "sub")
    assert tree(mount.path) == {"sub/a": b"1\n"}
    txfs("snapshot", "restore", "old", cwd=mount.path / "sub")
    assert tree(mount.path) == {"sub/a": b"1\n", "b": b"1\n"}

    mount.txfs("snapshot", "delete", "old")
    assert "old" in refusal(mount.txfs("snapshot", "restore", "old", check=False))


def test_import_dump_load_export(make_mount, scratch):
    (scratch / "in" / "sub").mkdir(parents=True)
    (scratch / "in" / "sub" / "big").write_bytes(random.Random(1).randbytes(3 << 20))
    mount = make_mount(mounted=False)
    assert txfs("-C", scratch, "import", "in", mount.store).stderr == ""
    mount.mount()
    mount.shell(f"""
        txfs snapshot create first
        txfs dump first > {scratch}/full
        echo later > small
        txfs snapshot create second
        txfs dump second --since first > {scratch}/incremental
    """)
    assert (scratch / "incremental").stat().st_size < 1 << 20
    script = "txfs load copy < full; txfs load copy < incremental; txfs export copy out"
    assert execute("sh", "-ec", script, cwd=scratch).stdout == "first\nsecond\n"
    assert tree(scratch / "out") == tree(scratch / "in") | {"small": b"later\n"}


def test_dumps_stay_off_the_terminal(mount, scratch):
    mount.ctl("snapshot create s")
    with Terminal() as terminal:
        refusal(mount.txfs("dump", "s", stdout=terminal.device, check=False), status=2)
        refusal(txfs("load", scratch / "new", stdin=terminal.device, check=False), status=2)


def test_bad_input_gets_one_line(mount, scratch):
    refusal(txfs("load", "new", input="not a dump", cwd=scratch, check=False))
    refusal(txfs("import", "missing", "new", cwd=scratch, check=False))
    refusal(txfs("export", "missing", "new", cwd=scratch, check=False))
    refusal(txfs("check", "missing", cwd=scratch, check=False))
    assert "in use" in refusal(txfs("check", mount.store, check=False))
    assert mount.txfs("dump", "missing", check=False).stdout == ""
    assert not (scratch / "new").exists() and not (scratch / "missing").exists()


def test_check_and_salvage_name_a_damaged_file(scratch):
    content = random.Random(2).randbytes(1 << 20)
    (scratch / "in").mkdir()
    (scratch / "in" / "victim").write_bytes(content)
    (scratch / "in" / "bystander").write_text("fine")
    txfs("import", "in", "store", cwd=scratch)
    assert json.loads(txfs("check", "store", "--json", cwd=scratch).stdout)["clean"] is True
    for path in (scratch / "store").iterdir():
        path.write_bytes(path.read_bytes().replace(content[5000:5032], bytes(32)))

    checked = txfs("check", "store", cwd=scratch, check=False)
    assert "--salvage" in refusal(checked) and "victim" in checked.stdout
    salvaged = txfs("export", "--salvage", "store", "out", cwd=scratch, check=False)
    assert "victim" in refusal(salvaged)
    assert (scratch / "out" / "bystander").read_text() == "fine"


def test_progress_shows_on_a_terminal(scratch):
    (scratch / "in").mkdir()
    (scratch / "in" / "a").write_bytes(b"x" * 100_000)
    with Terminal() as terminal:
        txfs("import", "in", "store", cwd=scratch, stderr=terminal.device, env={"TERM": "xterm"})
        assert b"Importing" in terminal.read_all()


def test_ctrl_c_ends_an_import_quietly(scratch):
    (scratch / "in").mkdir()
    (scratch / "in" / "a").write_bytes(b"x" * 100_000)
    code = """if True:
        import contextlib, signal, txfs.cli.screen
        interrupt = lambda count: signal.raise_signal(signal.SIGINT)
        txfs.cli.screen.progress = lambda activity: contextlib.nullcontext(interrupt)
        import txfs.__main__
    """
    result = execute(sys.executable, "-c", code, "import", "in", "store", cwd=scratch, check=False)
    assert (result.returncode, result.stderr) == (130, "") and not (scratch / "store").exists()


def test_unmounted_stores_need_no_fuse(scratch):
    (scratch / "in").mkdir()
    (scratch / "in" / "a").write_text("1")
    code = "import sys; sys.modules['pyfuse3'] = None; import txfs.__main__"
    for words in ["import", "in", "store"], ["check", "store"], ["export", "store", "out"]:
        execute(sys.executable, "-c", code, *words, cwd=scratch)
    assert tree(scratch / "out") == {"a": b"1"}
