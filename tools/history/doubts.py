"""Turns a history of several hosts, some of which failed, into one that `search` can judge.

Each transaction that changes anything also writes a *receipt*, so the end of the round tells which
commits have lasted. A plain change on a mount has none: if it may be gone, the search tries both.

1. A commit that was refused has not lasted. One that failed otherwise may have.
2. An acknowledged commit has lasted, unless it was plain or relaxed, and its host was lost before
   it had acknowledged a durable commit that began later.
3. Until a host was lost, its own readers may have seen what went with it. They are not judged. So
   the search fails if a reader on any other host has seen it, or a commit that has lasted.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from tools.history.model import Record
from tools.history.search import Failure

Receipt = tuple[int, int]
"""A client's number, and the number of its commit."""


class Claim(NamedTuple):
    """What a client knows of one of its records."""

    record: Record
    host: int | None
    """None if it depends on no host's memory."""
    acknowledged: bool = True
    durable: bool = False
    receipt: Receipt | None = None


class Loss(NamedTuple):
    """At some time within these two, a host died or was expelled."""

    host: int
    earliest: int
    latest: float


def settle(
    claims: list[Claim], losses: list[Loss], receipts: Collection[Receipt], counts: Counter[str]
) -> list[Record]:
    if unclaimed := set(receipts) - {claim.receipt for claim in claims}:
        raise Failure(f"commits that were refused or aborted have happened: {sorted(unclaimed)}")
    history, blind = [], []
    last = max(claim.record.ended for claim in claims)
    for claim in claims:
        record = claim.record
        if claim.acknowledged and (not record.changes or claim.receipt in receipts):
            history.append(claim)
            continue
        synced = _next_sync(claim, claims)
        mine = [loss for loss in losses if loss.host == claim.host]
        may_be_lost = not claim.durable and any(
            record.committing < loss.latest and loss.earliest < synced for loss in mine
        )
        if claim.acknowledged and not may_be_lost:
            if claim.receipt:
                raise Failure(f"an acknowledged commit was lost: {claim!r:.600}")
            history.append(claim)
            continue
        if not claim.acknowledged:
            counts["commits of unknown outcome"] += 1
            record = replace(record, ended=int(min(synced, last)))
        elif claim.receipt:
            counts["unsynced commits lost with their host"] += 1
        if claim.receipt in receipts:
            history.append(claim._replace(record=record))
            continue
        if record.kind == "plain" and not claim.receipt:
            history.append(claim._replace(record=replace(record, optional=True)))
        later = [loss.latest for loss in mine if loss.latest > claim.record.ended]
        blind.append((claim.host, record.committing, min([synced, *later])))
    judged = [
        record
        for record, host, *_ in history
        if record.changes
        or not any(
            host == at and low < record.ended and record.began < high for at, low, high in blind
        )
    ]
    counts["reads not judged"] += len(history) - len(judged)
    return judged


def _next_sync(claim: Claim, claims: list[Claim]) -> float:
    """By when its host had either made it durable or lost it."""
    later = (
        other.record.ended
        for other in claims
        if other.host == claim.host
        and other.acknowledged
        and other.durable
        and other.record.committing > claim.record.ended
    )
    return min(later, default=math.inf)
