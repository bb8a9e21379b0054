"""Kills `txfs adopt` and `txfs eject`, and then looks for the files as their owner would."""

import contextlib
import importlib
import os
import shlex
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from random import Random
from typing import NoReturn

from tools.dircrash import trees
from tools.dircrash.judging import ViolationError
from tools.dircrash.planning import PROJECT, Case
from tools.dircrash.tracing import traced
from txfs.backup.exporting import export_tree
from txfs.backup.importing import import_tree
from txfs.cli import main
from txfs.cli.ordinary import signpost
from txfs.mountinfo import MountTable

_PATIENCE = 60.0


def run(
    case: Case, memory: str, random: Random, stride: int, tally: Counter[str], all_calls: bool
) -> None:
    """Kills after every `stride`th call: of all, or of those that changed a name or a mount."""
    for module in "cli.ordinary.adopt", "cli.ordinary.eject", "daemon.serving":
        importlib.import_module(f"txfs.{module}")
    for command in "adopt", "eject":
        changes, ended = 1 + random.randrange(stride), False
        while not ended:
            with _site(case, memory, mounted=command == "eject") as (site, expected):
                ended = _kill_after(changes, command, site, all_calls)
                outcome = _find_files(site, expected)
                if ended and outcome != {"adopt": "a mount", "eject": "the directory"}[command]:
                    raise ViolationError(f"{command} ended, and left {outcome}")
            tally[f"{'ends' if ended else 'kills'} of {command} that left {outcome}"] += 1
            changes += stride


@contextlib.contextmanager
def _site(case: Case, memory: str, mounted: bool) -> Iterator[tuple[Path, trees.Picture]]:
    home = Path(tempfile.mkdtemp(dir=memory))
    os.environ["TXFS_LOG"] = f"{memory}/log"
    trees.build(case.old, os.fsencode(home / "top"))
    site = home / "top" / os.fsdecode(PROJECT)
    expected = _picture(site)
    if mounted:
        import_tree(str(site), f"{site}.txfs")
        shutil.rmtree(site)
        _txfs("mount", f"{site}.txfs", str(site), "-o", "safe_size=256K")
    try:
        yield site, expected
    finally:
        if _is_mount(site):
            _txfs("umount", "--force", str(site))
        shutil.rmtree(home)


def _kill_after(changes: int, command: str, site: Path, all_calls: bool) -> bool:
    """Returns whether the command ended by itself instead. What it had started runs on."""
    state = _state(site)
    with traced(partial(_become_txfs, command, str(site)), 0) as calls:
        for call in calls:
            if all_calls or (call.name == "other" and state != (state := _state(site))):
                changes -= 1
                if not changes:
                    return False
    return True


def _state(site: Path) -> object:
    """The names beside the directory and one level down. The store changes only in there."""
    mounted = _is_mount(site)
    beside = sorted(path for path in site.parent.iterdir() if path != site or not mounted)
    return mounted, [(path, path.is_dir() and sorted(os.listdir(path))) for path in beside]


def _find_files(site: Path, expected: trees.Picture) -> str:
    _await_quiet(site)
    notes = [site / signpost.NAME, *site.parent.glob(f"*.{signpost.NAME}")]
    if _is_mount(site):
        outcome, found = "a mount", _picture(site)
    elif not signpost.is_all_in(str(site)):
        outcome, found = "the directory", _picture(site)
    elif note := next((note for note in notes if note.exists()), None):
        line = next(line for line in note.read_text().splitlines() if "txfs mount" in line)
        export_tree(shlex.split(line)[2], copy := f"{site}.found")
        outcome, found = "a note on the store", _picture(Path(copy))
    else:
        raise ViolationError("the directory is empty, and nothing says where its files are")
    if found != expected:
        raise ViolationError("\n".join([f"in {outcome}:", *trees.differences(expected, found)]))
    return outcome


def _await_quiet(site: Path) -> None:
    """A daemon that was starting goes on to mount, and one that was unmounted goes on to close."""
    deadline, store = time.monotonic() + _PATIENCE, f"{site}.txfs"
    while os.path.exists(store) and not _is_mount(site) and _is_locked(store):
        if time.monotonic() > deadline:
            raise ViolationError("the store stays locked, and is not mounted")
        time.sleep(0.01)


def _is_locked(store: str) -> bool:
    found = os.stat(store)
    file = f" {os.major(found.st_dev):02x}:{os.minor(found.st_dev):02x}:{found.st_ino} "
    return file in Path("/proc/locks").read_text()


def _is_mount(site: Path) -> bool:
    holder = MountTable().holder(str(site))
    return holder is not None and holder.is_txfs


def _picture(directory: Path) -> trees.Picture:
    return trees.picture(trees.read(os.fsencode(directory)))


def _txfs(*words: str) -> None:
    if (child := os.fork()) == 0:
        _become_txfs(*words)
    if os.waitpid(child, 0)[1]:
        raise ViolationError(f"txfs {words[0]} failed")


def _become_txfs(*words: str) -> NoReturn:
    """In a forked process, which spares the imports."""
    status = 1
    try:
        sys.argv = ["txfs", *words]
        with open(os.environ["TXFS_LOG"], "a") as log, contextlib.redirect_stderr(log):
            status = main.main()
    finally:
        os._exit(status)
