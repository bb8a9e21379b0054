"""The Python API of the first release. It starts at the root of an empty mount.

Add to this file, but never change what is here.
"""

import errno
import io
import pickle
from datetime import datetime
from pathlib import Path

import txfs
from txfs.client import Change, Transaction, commit_files, resume, status, transaction
from txfs.errors import ConflictError, DamageError, TxfsError
from txfs.snapshots import Snapshot, Snapshots

root = Path.cwd()
assert (txfs.Change, txfs.Transaction, txfs.transaction) == (Change, Transaction, transaction)
assert (txfs.commit_files, txfs.resume, txfs.status) == (commit_files, resume, status)
assert (txfs.Snapshot, txfs.Snapshots) == (Snapshot, Snapshots)
assert (txfs.ConflictError, txfs.TxfsError) == (ConflictError, TxfsError)
assert issubclass(DamageError, TxfsError) and issubclass(TxfsError, OSError)
assert txfs.client.transaction is transaction and txfs.__version__

commit_files(root, {"a": "one\n", "d/b": b"bytes", "gone": ""}, durability="relaxed")
commit_files(str(root), {Path("gone"): None})
assert sorted(path.name for path in root.iterdir()) == ["a", "d"]

with transaction(root, name="t", granularity="byte", durability="full", timeout=600) as tx:
    assert isinstance(tx, Transaction) and (tx.name, tx.path) == ("t", root / ".txfs/tx/t")
    tx.lock("a", 0, 4)
    tx.lock("n")
    tx.savepoint("s")
    (tx.path / "a").rename(tx.path / "moved")
    assert tx.diff() == [Change("R", "moved", "file", "a", None)]
    tx.rollback("s")
    with transaction(tx.path) as part:
        (part.path / "a").write_text("undone\n")
        change, path, kind, old_path, patch = part.diff(patch=True)[0]
        assert (change, path, kind, old_path) == ("M", "a", "file", None) and "+undone" in patch
        part.abort()
    tx.add("n", 7)
    tx.append("log", "line\n")
assert [(root / name).read_text() for name in ("a", "n", "log")] == ["one\n", "7\n", "line\n"]

try:
    with transaction(root) as tx:
        (tx.path / "a").read_text()
        commit_files(root, {"a": "two\n"})
        (tx.path / "a").write_text("lost\n")
except ConflictError as error:
    conflict = error
copy = pickle.loads(pickle.dumps(conflict))
assert (copy.errno, copy.path, copy.other) == (errno.EDEADLK, "a", conflict.other)
with transaction(root / "d", read_only=True) as tx:
    assert (tx.path / "../a").read_text() == "two\n"

snapshots = Snapshots(root)
assert (snapshots.create("old") / "a").read_text() == "two\n"
tx = transaction(root, name="promised")
(tx.path / "a").write_text("three\n")
tx.prepare()
del tx
assert [(e["name"], e["state"]) for e in status(root)["transactions"]] == [("promised", "prepared")]
resume(root, "promised").commit()

snapshots.create("new")
name, created, size, path = snapshots.list()[0]
assert (name, type(created), type(size)) == ("old", datetime, int) and path.is_dir()
assert "+three" in snapshots.diff("old", "new", patch=True)[0].patch
snapshots.dump("new", dump := io.BytesIO(), since="old")
assert b"three" in dump.getvalue()
snapshots.restore("old", "a")
snapshots.delete("old")
assert (root / "a").read_text() == "two\n"
try:
    snapshots.restore("old")
except TxfsError as error:
    assert error.errno == errno.ENOENT
    print("done")
