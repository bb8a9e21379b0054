"""Takes each sync out of the commit's source in turn. A simulated power cut must then do harm."""

import ast
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

from tools.dircrash import scripts
from tools.dircrash.cuts import Cutter, History, Sync
from tools.dircrash.judging import ViolationError
from tools.dircrash.trees import NOBODY
from txfs.inplace.commit import host

Site = tuple[str, int]
_CALLS = "os.fsync", "sync_filesystem", "syncs.add", "syncs.flush"
_IN_PLACE = "seq 300 > edited; seq 9 > unsynced", "seq 2 400 > edited; echo 10 >> unsynced"
_REPLACED = "mkdir d; echo old > d/f", "echo new > d/t; mv d/t d/f"
_NEW_TREE = "true", "mkdir d; touch d/f"


def sites() -> list[Site]:
    return [
        (str(path), node.lineno)
        for path in sorted(Path(host.__file__).parent.glob("*.py"))
        if path.name != "saving.py"  # which is no part of a commit
        for statement in ast.parse(path.read_bytes()).body
        if getattr(statement, "name", None) != host.writing_back.__name__  # only a head start
        for node in ast.walk(statement)
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_CALLS)
    ]


def run(cutter: Cutter, memory: str, tally: Counter[str]) -> None:
    cutter.samples, cutter.each_loss = 0, True
    in_place, replaced, special, new_tree = (
        scripts.scripted_case(script, NOBODY, memory)
        for script in (_IN_PLACE, _REPLACED, scripts.SPECIAL_FILES, _NEW_TREE)
    )
    whole = cutter.of_commit(in_place)
    edit = scripts.shell("echo mine > edited", NOBODY)
    trials: list[Callable[[], History]] = [
        partial(cutter.of_commit, replaced),
        partial(cutter.after_kill, whole, cutter.commit_point(whole)),
        partial(cutter.of_commit, in_place),
        partial(cutter.after_intrusion, whole, in_place, edit),
        partial(cutter.of_commit, special),
        partial(cutter.of_commit, new_tree),
    ]
    counts = []
    for trial in trials:
        cutter.cut_everywhere(history := trial(), "states with every sync")
        counts.append(_syncs_in(history))
    for site in sites():
        if not any(_does_harm(cutter, site, *pair) for pair in zip(trials, counts, strict=True)):
            raise ViolationError("no power cut showed that the sync at {}:{} is gone".format(*site))
        tally["syncs whose removal was caught"] += 1


def _does_harm(cutter: Cutter, site: Site, trial: Callable[[], History], usual: int) -> bool:
    with _without(site):
        history = trial()
    try:
        if _syncs_in(history) < usual:
            cutter.cut_everywhere(history, "states with a sync removed")
    except ViolationError:
        return True
    return False


def _syncs_in(history: History) -> int:
    return sum(isinstance(event, Sync) for event in history.events)


@contextmanager
def _without(site: Site) -> Iterator[None]:
    def unless_there(function: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: object) -> None:
            caller = sys._getframe(1)
            if (caller.f_code.co_filename, caller.f_lineno) != site:
                function(*arguments)

        return call

    places = (os, "fsync"), (host, "sync_filesystem"), (host.Syncs, "add"), (host.Syncs, "flush")
    with ExitStack() as patches:
        for owner, name in places:
            patches.enter_context(
                mock.patch.object(owner, name, unless_there(getattr(owner, name)))
            )
        yield
