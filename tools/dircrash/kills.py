"""Kills a commit with SIGKILL after each of its system calls, and then its recovery too."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count, islice
from random import Random

from tools.dircrash import judging, planning
from tools.dircrash.planning import Case
from tools.dircrash.tracing import traced
from txfs.inplace.commit.committing import commit


def kill_after(calls: int, work: Callable[[], object], user: int) -> bool:
    """Returns whether the work ended by itself instead."""
    with traced(work, user) as made:
        return sum(1 for _ in islice(made, calls)) < calls


def run(case: Case, parent: str, random: Random, stride: int, tally: Counter[str]) -> None:
    """Kills at every `stride`th call. The recovery from the first kill that comes out new has the
    most to do, and is killed in the same way."""
    judge, decided = judging.Judge(case), None

    def trial(in_commit: int, in_recovery: int | None) -> tuple[bool, bool]:
        with judging.built(case.old, parent) as (top, _):
            ended = kill_after(in_commit, partial(commit, planning.plan_for(case, top)), case.user)
            committed = ended
            if in_recovery is not None:
                ended = kill_after(in_recovery, partial(judging.recover, top), case.user)
            return ended, judge.judge(top, committed)

    for calls in count(random.randrange(stride), stride):
        ended, new = trial(calls, None)
        if ended:
            break
        tally["kills in a commit"] += 1
        if new and decided is None:
            decided = calls
    for calls in count(random.randrange(stride), stride):
        if decided is None or trial(decided, calls)[0]:
            break
        tally["kills in a recovery"] += 1
