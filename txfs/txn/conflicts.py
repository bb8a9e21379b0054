"""What the loser of a conflict is told, and what its retry locks first."""

from collections.abc import Iterable

from txfs.errors import ConflictError
from txfs.text import decode, show
from txfs.txn.atoms import DATA, EVERYTHING, LENGTH, UPDATE, WRITE
from txfs.txn.locker import Claim, Locker


def conflict(loser: Locker, winner: Locker, path: bytes | None, why: str) -> ConflictError:
    """Only root learns the names of other users' transactions."""
    name = winner.name if loser.uid in (0, winner.uid) else None
    rival = "another user's transaction" if winner.name else "a write outside any transaction"
    rival = f"transaction {show(name)}" if name else rival
    where = f" on {show(path)}" if path else ""
    return ConflictError(
        f"conflict{where} with {rival}: {why}",
        decode(path) if path else None,
        decode(name) if name else None,
    )


def as_wanted(claims: Iterable[Claim]) -> set[Claim]:
    """A rerun may write other bytes of the same file, so it asks for all of them."""
    wanted: set[Claim] = set()
    for file, low, high, mode in claims:
        if mode & (UPDATE | WRITE):
            contents = (low < DATA[1] or low <= LENGTH[0] < high) and (low, high) != EVERYTHING
            spans = (DATA, LENGTH) if contents else [(low, high)]
            wanted.update((file, *span, UPDATE) for span in spans)
    return wanted


def in_locking_order(wanted: Iterable[Claim]) -> list[Claim]:
    """One order for all retries. As in every other operation, a length comes before the bytes."""
    return sorted(wanted, key=lambda claim: (claim[0], -claim[2], claim[1]))
