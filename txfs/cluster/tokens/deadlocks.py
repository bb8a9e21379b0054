"""Finds cycles of waits that span hosts. It lives at the coordinator.

Under two-phase locking a wait lasts until one of the two ends, so lists of different ages can be
put together. The youngest in a cycle loses, and a retry is as old as its first attempt.
"""

from txfs.cluster.messages import Party, Victim, Waits
from txfs.cluster.post import Post


class Deadlocks:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._edges: dict[int, list[tuple[Party, Party]]] = {}
        post.on(Waits, self._note)

    def clear(self) -> None:
        self._edges = {}

    def _note(self, host: int, waits: Waits) -> None:
        self._edges[host] = waits.edges
        while cycle := self._cycle():
            index = max(range(len(cycle)), key=lambda at: (cycle[at].age, cycle[at].host))
            loser = cycle[index]
            self._post.send(loser.host, Victim(loser, cycle[(index + 1) % len(cycle)]))
            for edges in self._edges.values():
                edges[:] = [edge for edge in edges if loser not in edge]

    def _cycle(self) -> list[Party]:
        """Each waits for the next, and the last for the first."""
        awaited: dict[Party, list[Party]] = {}
        for edges in self._edges.values():
            for waiter, holder in edges:
                awaited.setdefault(waiter, []).append(holder)
        for start in awaited:
            path = {start: None}
            while path:
                if not (holders := awaited.get(next(reversed(path)))):
                    path.popitem()
                elif (holder := holders.pop()) in path:
                    parties = list(path)
                    return parties[parties.index(holder) :]
                else:
                    path[holder] = None
        return []
