"""Cuts the power of a simulated disk at each system call of a commit, and of its recovery."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from random import Random
from typing import NamedTuple

from tools.dircrash import judging, planning, trees
from tools.dircrash.disk import Disk
from tools.dircrash.judging import Judge, ViolationError
from tools.dircrash.planning import PROJECT, Case
from tools.dircrash.tracing import traced
from tools.dircrash.trees import State
from txfs.inplace.commit import host
from txfs.inplace.commit.committing import commit
from txfs.inplace.commit.host import Identity

_UNSYNCED = PROJECT + b"/unsynced"


class Sync(NamedTuple):
    file: Identity | None
    """`None` for the whole filesystem."""


class Answer:
    """The commit has returned, or the recovery has finished it."""


Event = State | Sync | Answer


class History(NamedTuple):
    start: State
    events: list[Event]
    judge: Judge
    known: int = 0
    """So many of the events were tried in another history."""


def watch(work: Callable[[], object], top: bytes, user: int) -> list[Event]:
    """Between two events, a crash has the same outcomes at every call."""
    events: list[Event] = []
    state = trees.read(top)
    with traced(work, user) as calls:
        for call in calls:
            if call.name == "syncfs":
                events.append(Sync(None))
            elif call.name == "fsync":
                with host.closing(os.open(call.file, os.O_PATH)) as handle:
                    events.append(Sync(host.status(handle).identity))
            elif call.name != "look" and state != (state := trees.read(top)):
                events.append(state)
    return events


class Cutter:
    def __init__(self, memory: str, random: Random, tally: Counter[str]) -> None:
        self.samples = 1
        """How many random outcomes are tried at each moment, beside the loss of everything."""
        self.each_loss = False
        self._memory = memory
        self._random = random
        self._tally = tally

    def of_commit(self, case: Case) -> History:
        judge = Judge(case)
        judge.unsynced = _UNSYNCED if _UNSYNCED in judge.old else None
        with judging.built(case.old, self._memory) as (top, _):
            start, plan = trees.read(top), planning.plan_for(case, top)
            return History(start, [*watch(partial(commit, plan), top, case.user), Answer()], judge)

    def after_kill(self, history: History, moment: int) -> History:
        """What the killed process had not synced can still be lost."""
        events = history.events[:moment]
        state = [history.start, *(event for event in events if isinstance(event, State))][-1]
        return History(
            history.start, events + self._recover(state, history.judge), history.judge, moment
        )

    def after_cut(self, history: History, moment: int) -> History:
        disk, _ = next(islice(self._replay(history), moment - 1, None))
        *_, state = disk.cuts(self._random, 1, False)
        return History(state, self._recover(state, history.judge), history.judge)

    def after_intrusion(self, history: History, case: Case, intrude: planning.Work) -> History:
        """Someone changes files between a crash and the recovery. No further crash may change
        what that recovery leaves."""
        decided = history.events[self.commit_point(history) - 1]
        assert isinstance(decided, State)
        with judging.built(decided, self._memory) as (top, aliases), trees.standing_for(aliases):
            intrude(top + b"/" + PROJECT)
            state, judge = trees.read(top), Judge(case)
            judge.intruded = True
            judge.old = judge.new = judge.recovered(top)
        return History(state, self._recover(state, judge), judge)

    def commit_point(self, history: History) -> int:
        """The first moment at which the record has its name."""
        for moment, event in enumerate(history.events, 1):
            if isinstance(event, State) and any(p.endswith(b"/redo.0") for p, _ in event.walk()):
                return moment
        raise ViolationError("no record was written")

    def _recover(self, state: State, judge: Judge) -> list[Event]:
        with judging.built(state, self._memory) as (top, aliases), trees.standing_for(aliases):
            events = watch(partial(judging.recover, top), top, judge.user)
            return [*events, Answer()] if judge.judge(top, False) else events

    def cut_everywhere(self, history: History, what: str) -> None:
        tried = set()
        for disk, answered in islice(self._replay(history), history.known, None):
            for state in disk.present, *disk.cuts(self._random, self.samples, self.each_loss):
                if (key := (answered, frozenset(state.nodes.items()))) in tried:
                    continue
                tried.add(key)
                with judging.built(state, self._memory) as (top, aliases):  # noqa: SIM117
                    with trees.standing_for(aliases):
                        history.judge.judge(top, answered)
                self._tally[what] += 1

    def _replay(self, history: History) -> Iterator[tuple[Disk, bool]]:
        disk, answered = Disk(history.start), False
        fresh = not any(b".txfs-commit" in path for path, _ in history.start.walk())
        if history.judge.unsynced and fresh:
            disk.unsync(dict(history.start.walk())[history.judge.unsynced], b"earlier")
        for event in history.events:
            if isinstance(event, State):
                disk.see(event)
            elif isinstance(event, Answer):
                answered = True
            else:
                disk.sync(event.file)
            yield disk, answered
