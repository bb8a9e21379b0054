"""The mount's limits, and each user's share of them.

An ordinary user may take a quarter of what the other ordinary users have left, so there is always
some left for the next. Root and the mount's owner stand outside this: each has a limit of their
own, and nothing that others hold counts against it.
"""

import errno
import math
import os
from collections import Counter

from txfs.errors import TxfsError

MAX_TRANSACTIONS = 4096
MAX_WAITERS = 1024
MAX_SAVEPOINTS = 4096
"""In one transaction, and for one ordinary user."""
MAX_BRANCHES = 1024
_MAX_PREPARED = 1024
_PARTS = 4
_LEAST_MEMORY = 128 << 20
_FRAGMENTS_FOR_ANYONE = 16 << 10


class Limit:
    def __init__(self, shared: int, own: float, code: int, refusal: str) -> None:
        """`shared` is for all ordinary users together, and `own` for root or the mount's owner."""
        self._shared, self._own = shared, own
        self._code, self._refusal = code, refusal
        self._exempt = {0, os.geteuid()}
        self._held: Counter[int] = Counter()
        self._taken = 0

    def is_shared_by(self, uid: int) -> bool:
        return uid not in self._exempt

    def _most(self, uid: int) -> float:
        if uid in self._exempt:
            return self._own
        return max(0, self._shared - self._taken + self._held[uid]) // _PARTS

    def allows(self, uid: int, more: int = 1) -> bool:
        return self._held[uid] + more <= self._most(uid)

    def refusal(self, uid: int) -> TxfsError:
        most = int(self._most(uid))
        return TxfsError(self._code, self._refusal.format(uid=uid, most=most, mib=most >> 20))

    def take(self, uid: int, amount: int = 1) -> None:
        if not self.allows(uid, amount):
            raise self.refusal(uid)
        self.count(uid, amount)

    def count(self, uid: int, amount: int) -> None:
        """Records what cannot be refused, or with a negative amount what is given back."""
        self._held[uid] += amount
        if not self._held[uid]:
            del self._held[uid]
        if uid not in self._exempt:
            self._taken += amount


class Shares:
    def __init__(self, cache_size: int) -> None:
        self.transactions = Limit(
            MAX_TRANSACTIONS,
            MAX_TRANSACTIONS,
            errno.ENFILE,
            "user {uid} has reached the limit of {most} open transactions; "
            "commit or abort one first",
        )
        self.waiters = Limit(
            MAX_WAITERS,
            MAX_WAITERS,
            errno.EBUSY,
            "it holds a lock, and user {uid} has reached the limit of {most} operations that wait "
            "for locks; run fewer at once",
        )
        self.savepoints = Limit(
            _PARTS * MAX_SAVEPOINTS,
            math.inf,
            errno.EMLINK,
            "user {uid} has reached the limit of {most} savepoints; release one first",
        )
        self.prepared = Limit(
            _MAX_PREPARED,
            math.inf,
            errno.ENFILE,
            "user {uid} has reached the limit of {most} prepared transactions; "
            "commit or abort one first",
        )
        self.branches = Limit(
            MAX_BRANCHES,
            MAX_BRANCHES,
            errno.EMLINK,
            "user {uid} has reached the limit of {most} branches; delete one first",
        )
        self.memory = Limit(
            _PARTS * max(cache_size, _LEAST_MEMORY),
            math.inf,
            errno.ENOMEM,
            "the transactions of user {uid} need more than that user's {mib} MiB of the daemon's "
            "memory; use fewer files in one transaction, or mount with a larger cache_size",
        )
        self._fragments = 0
        self._most_fragments = cache_size // 16

    def count_fragments(self, amount: int) -> None:
        """Fragments are changes that cannot go to the disk: parts of pages, and pending appends."""
        self._fragments += amount

    def allows_fragments(self, held: int) -> bool:
        """Whether a transaction that holds this many bytes of them may make more."""
        return (
            held <= min(_FRAGMENTS_FOR_ANYONE, self._most_fragments)
            or self._fragments <= self._most_fragments
        )
