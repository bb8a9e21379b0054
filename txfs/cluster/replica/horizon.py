"""Frees the pages that this host's forces have dropped, once no host can read them.

A host that has not adopted a root yet reads the pages of the one before. After that it reads only
the versions that it keeps, and says which those are.
"""

from collections import deque

from txfs.cluster.messages import Horizon, Rank
from txfs.cluster.post import Post
from txfs.cluster.replica.store import SharedStore
from txfs.store.space.ledger import Retired


class Horizons:
    def __init__(self, post: Post, store: SharedStore) -> None:
        self._post = post
        self._store = store
        self._pending: deque[tuple[Rank, list[Retired]]] = deque()
        self._of_others: dict[int, Horizon] = {}
        self._adopted: Rank = 0, 0
        self._told: set[int] = set()
        post.on(Horizon, self._take)

    def free_later(self, retired: list[Retired]) -> None:
        """The present root has dropped these."""
        root = self._store.root
        # Another host may keep the root's own version, as it had it before the force.
        retired = [one._replace(died=root.number + 1) if one.died else one for one in retired]
        self._store.space.inherit(retired)
        self._pending.append((root.rank, retired))
        self._free()

    def have_all_adopted(self, rank: Rank) -> bool:
        known = self._of_others
        return all(host in known and known[host].rank >= rank for host in self._post.others)

    def _take(self, host: int, horizon: Horizon) -> None:
        self._of_others[host] = horizon
        self._free()

    def _free(self) -> None:
        if not self._post.standing.running or not self.have_all_adopted((0, 0)):
            return
        space = self._store.space
        space.keep_for_others({number for one in self._of_others.values() for number in one.kept})
        while self._pending and self.have_all_adopted(self._pending[0][0]):
            space.release(self._pending.popleft()[1])

    def acknowledge(self, rank: Rank, hosts: list[int]) -> None:
        """Nothing on this host reads the roots before that one, but through a kept version."""
        self._adopted = max(self._adopted, rank)
        kept = self._store.space.kept_here()
        self._told |= kept
        for host in hosts:
            self._post.send(host, Horizon(self._adopted, sorted(kept)))

    def tick(self) -> None:
        self._free()
        if self._told and not self._told <= self._store.space.kept_here():
            self._told = set()
            self.acknowledge(self._adopted, self._post.others)

    def end_epoch(self) -> None:
        self._of_others = {}

    def lose_all(self) -> None:
        self._pending.clear()
        self._of_others, self._adopted, self._told = {}, (0, 0), set()
