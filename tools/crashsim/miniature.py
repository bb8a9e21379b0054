"""Scales the store's thresholds down, so that a few hundred pages meet what gigabytes would."""

import contextlib
from collections.abc import Iterator
from unittest import mock

from txfs.store import draft, steps, writer
from txfs.store.compaction import passes
from txfs.store.durability import commits, forces
from txfs.store.space import budget, ledger

_THRESHOLDS: dict[object, dict[str, object]] = {
    budget: {"_RESERVE": (32, 8, 64), "_SLACK": (8, 4, 64), "_LIMBO": (16, 64, 256)},
    commits: {"_AHEAD_SHARE": 6},
    draft: {"_RECORDS_PER_PIECE": 4},
    ledger: {"_RUNS_PER_STEP": 3, "_RELEASES_PER_STEP": 3},
    forces: {"_SETTLED_AFTER": 2},
    passes: {"PIECE_PAGES": 8, "_ZONE_PAGES": 64},
    steps: {"_STEPS_PER_TURN": 1},
    writer: {"_IDLE_LIMBO_PAGES": 8, "GIVE_BACK_PERIOD": 0.4},
}


@contextlib.contextmanager
def miniature() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module, values in _THRESHOLDS.items():
            for name, value in values.items():
                stack.enter_context(mock.patch.object(module, name, value))
        yield
