"""What the loser of a conflict is told, and what its retry locks first."""

from collections.abc import Iterable

from txfs.errors import ConflictError
from txfs.text import decode, show
from txfs.txn.atoms import DATA, EVERYTHING, LENGTH, UPDATE, WRITE
from txfs.txn.locker import Claim, Locker

_AGAIN = "nothing was committed, so run this transaction again"
DEADLOCK = f"deadlock, as each of the two needs something that the other has used; {_AGAIN}"
OVERTAKEN = (
    "it has committed, and this transaction had already read data from before that commit; "
    + _AGAIN
)
OUTRANKED = f"it is older and has lost a conflict before, so it goes first; {_AGAIN}"
TOO_MANY_VERSIONS = (
    "conflict: too many old versions had to be kept for this transaction while others went on "
    "committing; run it again, or use --read-only or a larger cache_size"
)


def timed_out(seconds: float) -> str:
    return (
        f"timed out after waiting {seconds:.3g} s for it to commit or abort; {_AGAIN} "
        "once that one has ended"
    )


def conflict(
    loser: Locker, winner: Locker, file: int, path: bytes | None, why: str
) -> ConflictError:
    """Only root learns the names of other users' transactions."""
    author = winner.author_in(file)
    name = author.name if loser.uid in (0, author.uid) else None
    rival = "another user's transaction" if author.name else "a write outside any transaction"
    rival = f"transaction {show(name)}" if name else rival
    rival += " (or a later commit)" if author.among_others else ""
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
