"""The control files of the first release, with no client. It starts at the root of an empty mount.

Add to this file, but never change what is here.
"""

import errno
import json
import os
from pathlib import Path

VIEWS = Path(".txfs/tx")


def open_ctl(root="."):
    return open(Path(root, ".txfs/ctl"), "r+b", buffering=0)


def ask(request, root="."):
    with open_ctl(root) as handle:
        return ask_on(handle, request)


def ask_on(handle, request, fails_with=None):
    try:
        handle.write(request.encode())
    except OSError as error:
        assert error.errno == fails_with, handle.read()
    else:
        assert fails_with is None
    return json.loads(handle.readline())


def keys(names):
    return set(names.split())


assert os.listdir() == []
view = VIEWS / "t"
view.mkdir()
(view / "a").write_text("one\n")
(view / ".txfs/ctl").write_text("commit\n")
view.mkdir()
(view / "a").unlink()
view.rmdir()
assert Path("a").read_text() == "one\n"

os.setxattr(".txfs", "user.txfs.ctl", b"begin t --granularity byte --durability full --timeout 600")
for request in "lock n", "lock a --range 0:4", "add n 5", r'append log "x\n"', "savepoint s":
    assert ask(request, view)["ok"]
(view / "dropped").touch()
added = {"change": "A", "path": "dropped", "type": "file"}
(change,) = ask("diff t --patch --since s")["changes"]
assert change.items() >= added.items() and "patch" in change
for request in "\ufeffROLLBACK s\r\n", "release s", "savepoint outer":
    ask(request, view)
with open_ctl(view) as handle:
    ask_on(handle, "savepoint inner --attached --inside outer")
    ask_on(handle, "release inner")

status = json.loads(Path(".txfs/status").read_text())
assert status.keys() >= keys("pid store concurrency read_only failure transactions counters space")
assert status["counters"].keys() >= keys(
    "commits aborts conflicts plain_commits syncs forces logged_bytes safe_laps waiters "
    "kept_versions kernel_inodes"
)
assert status["space"].keys() >= keys("store_bytes used_bytes free_bytes safe_bytes")
for entry in (
    ask("status")["transactions"][0],
    json.loads((view / ".txfs/status").read_text()),
    json.loads(os.getxattr(view, "user.txfs.status")),
):
    assert (entry["name"], entry["state"], entry["savepoints"]) == ("t", "active", ["outer"])
    assert entry.keys() >= keys(
        "uid pid age read_only granularity durability changed_files locked_files holds doomed "
        "waiting_for"
    )
ask("prepare t")
os.setxattr(view, "user.txfs.ctl", b"commit")
assert (Path("n").read_text(), Path("log").read_text()) == ("5\n", "x\n")

with open_ctl() as handle:
    ask_on(handle, "begin --attached loser")
    (VIEWS / "loser/a").read_text()
    ask("commit_files --durability relaxed --umask 077 put a two put 'd/x y' z delete log")
    with open_ctl(VIEWS / "loser") as inner:
        conflict = ask_on(inner, "commit_files put a lost", errno.EDEADLK)
    assert (conflict["ok"], conflict["errno"], conflict["path"]) == (False, "EDEADLK", "a")
    assert conflict.keys() >= keys("error other")
    assert ask_on(handle, "abort loser")["doomed"]["errno"] == "EDEADLK"
    assert ask_on(handle, f"abort {ask_on(handle, 'begin --retry')['name']}")["doomed"] is None
    assert ask_on(handle, "no-such-command", errno.EINVAL)["errno"] == "EINVAL"
assert Path("d/x y").stat().st_mode & 0o777 == 0o600 and not Path("log").exists()
assert (VIEWS / ask("begin look --read-only")["name"] / "a").read_text() == "two"
ask("abort look")

os.mkdir(".txfs/snapshots/old")
request = "commit_files put a " + "x" * 100_000
with open_ctl() as handle:
    handle.write(f"length {len(request)}\n{request[:50_000]}".encode())
    ask_on(handle, request[50_000:])
ask("sync")
ask("snapshot create new")
assert Path(".txfs/snapshots/new/a").stat().st_size == 100_000
assert ask("snapshot list")["snapshots"][0].keys() >= keys("name created bytes")
assert [change["path"] for change in ask("snapshot diff old new --patch")["changes"]] == ["a"]
with open_ctl() as handle:
    assert ask_on(handle, "dump new --since old")["ok"] and len(handle.read()) > 100_000
ask("snapshot restore old a")
assert Path("a").read_text() == "two"
ask("snapshot delete new")
os.rmdir(".txfs/snapshots/old")
assert os.listdir(".txfs/snapshots") == []
print("done")
