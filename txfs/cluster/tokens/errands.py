"""An *errand* is one operation or commit, over all the attempts that it takes to get its tokens.

An operation needs its tokens all at once, and has no lock on them between its attempts. So that it
ever gets there, an errand keeps what it has collected from younger errands of other hosts, and
gives way to older ones. The oldest is thus never sent back, and no two wait for each other.
"""

from collections.abc import Callable

from txfs.cluster.messages import Ask, Key, Party, Piece, Rights
from txfs.cluster.tokens import rights


class Errand:
    __slots__ = (
        "age",
        "asks",
        "began",
        "busy",
        "firm",
        "is_due",
        "may_ask",
        "needs",
        "party",
        "wake",
        "winner",
    )

    def __init__(self, age: int, party: Party | None = None, may_ask: bool = True) -> None:
        self.age = age
        self.party = party
        self.may_ask = may_ask
        """If not, it has one attempt, with the tokens that the host has already."""
        self.began = 0.0
        """When it first had to wait."""
        self.needs: dict[Key, list[Piece]] = {}
        """What its last attempt has asked for."""
        self.asks: dict[tuple[Key, Piece], int] = {}
        self.firm = False
        """It is being installed, and gives way to nobody."""
        self.is_due = False
        """A transaction's token has come, and it gets one attempt before it gives way. An older
        errand may be waiting for a third transaction, which in turn waits for this one."""
        self.busy: Party | None = None
        """The transaction of another host that it waits for."""
        self.winner: Party | None = None
        """Its transaction has lost a deadlock against this one."""
        self.wake: Callable[[], None] = lambda: None

    def keeps_from(self, ask: Ask, host: int, held: Rights) -> bool:
        """Only what it has collected: for the rest it may be waiting for that very asker."""
        if not (self.firm or self.is_due) and (ask.age, ask.host) < (self.age, host):
            return False
        collected = [one for one in self.needs.get(ask.key, ()) if rights.covers(held, one)]
        return rights.in_the_way(collected, ask.piece)


class Occupied(Exception):
    """A transaction of another host has a lock in the way. The wait is one for a lock."""

    def __init__(self, holder: Party) -> None:
        self.holder = holder
