"""`txfs compact`, and queries within a subtree."""

import json
import os

import pytest

import txfs
from tests.support.commands import refusal, tree


@pytest.fixture
def logs(home):
    for name in "logs", "other":
        (home / name).mkdir()
        (home / name / "a").write_text(f"{name}\n")
    (home / "link").symlink_to("logs")
    return home / "logs"


def test_a_run_reads_only_its_subtree(shared_mount, home, logs):
    query = "cat logs/a; ! cat other/a"
    result = shared_mount.run(query, "--read-only", "--within", "link", cwd=home)
    assert result.stdout == "logs\n" and "Permission denied" in result.stderr
    assert shared_mount.run("cat a", "--read-only", "--within", ".", cwd=logs).stdout == "logs\n"
    assert shared_mount.run("ls", "--read-only", "--within", ".").stdout


def test_begin_and_python_take_a_subtree(shared_mount, home, logs):
    shared_mount.txfs("-C", home, "begin", "query", "--read-only", "--within", "logs")
    assert f"read-only within {home.name}/logs" in shared_mount.txfs("status").stdout
    with txfs.transaction(home, read_only=True, within="logs") as tx:
        assert (tx.path / "logs" / "a").read_text() == "logs\n"
        with pytest.raises(PermissionError):
            (tx.path / "other" / "a").read_text()
        with pytest.raises(txfs.TxfsError, match="begin it outside"):
            txfs.transaction(tx.path, read_only=True, within="logs")


def test_a_subtree_that_cannot_be_used(shared_mount, home, logs):
    def query(path, *options, cwd=home):
        return shared_mount.run("true", "--within", path, *options, cwd=cwd, check=False)

    assert "--read-only" in refusal(query("logs"), 2)
    assert "missing" in refusal(query("missing", "--read-only"))
    assert "not in a txfs mount" in refusal(query("/", "--read-only"))
    assert "working directory" in refusal(query("../other", "--read-only", cwd=logs))
    nested = shared_mount.run("txfs run --read-only --within logs true", cwd=home, check=False)
    assert "begin it outside" in refusal(nested)


def test_compact_shortens_the_store_and_keeps_its_files(mount):
    kept = os.urandom(1 << 20)
    for name, contents in ("first", os.urandom(16 << 20)), ("kept", kept):
        with txfs.transaction(mount.path) as tx:
            (tx.path / name).write_bytes(contents)
    mount.run("rm first")
    assert "data file went from" in mount.txfs("compact").stdout
    length = json.loads(mount.txfs("compact", "--json").stdout)["length_bytes"]
    assert (mount.store / "pages").stat().st_size == length < 8 << 20
    assert tree(mount.path) == {"kept": kept}
