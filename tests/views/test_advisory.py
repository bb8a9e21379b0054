"""The table of programs' locks, beside a model that knows each byte."""

import random

from txfs.views.advisory import AdvisoryLock, AdvisoryLocks

BYTES = 12
T, U = object(), object()
OWNERS = [(None, 1), (None, 2), (T, 3), (T, 4), (U, 5)]


def test_random_locks_meet_as_the_model_says():
    draw = random.Random(0)
    for _ in range(150):
        locks, held, refusals = AdvisoryLocks(), {}, 0
        for _ in range(60):
            (tx, owner), kind = draw.choice(OWNERS), draw.choice(["fcntl", "fcntl", "flock"])
            low = draw.randrange(BYTES)
            span = range(low, draw.randint(low + 1, BYTES))
            lock = AdvisoryLock(kind, low, span.stop, draw.random() < 0.3, tx, owner)
            if draw.random() < 0.4:
                locks.unlock(lock)
                for byte in span:
                    held.pop((kind, byte, tx, owner), None)
                continue
            blocked = any(
                (its_kind, byte in span) == (kind, True)
                and (its_tx is not tx or its_owner not in (owner, None))
                and (exclusive or lock.exclusive)
                for (its_kind, byte, its_tx, its_owner), exclusive in held.items()
            )
            assert bool(locks.against(lock)) == blocked
            refusals += blocked
            if blocked:
                continue
            locks.set(lock)
            held |= {(kind, byte, tx, owner): lock.exclusive for byte in span}
            if tx:
                kept = {(kind, byte, tx, None) for byte in span}
                more = {key for key in kept if held.get(key, -1) < lock.exclusive}
                assert locks.keep(lock) == bool(more)
                held |= dict.fromkeys(more, lock.exclusive)
        assert refusals


def test_neighbours_join():
    locks = AdvisoryLocks()
    for byte in (0, 2, 1, 3):
        locks.set(AdvisoryLock("fcntl", byte, byte + 1, True, None, 1))
    assert [(lock.low, lock.high) for lock in locks.of(None)] == [(0, 4)]
