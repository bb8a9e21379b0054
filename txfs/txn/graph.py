"""The dependence graph (Gukal, Omiecinski and Ramachandran). It is also the waits-for graph.

An edge says which of two transactions comes first in the serial order. The graph has no cycles.

1. A new order is only ever imposed on an active transaction. So every question has the form "does
   this active transaction precede that one?", and each vertex keeps the answers in `ahead`.
2. A settled (committed or prepared) vertex with nothing ahead can never be part of a cycle. It
   leaves the graph.
3. Whoever is ahead of any settled vertex is ahead of `_tail`, and a transaction begins after that.
   This makes the order strict: nobody misses a commit that finished before they began.
"""

import itertools

from mypy_extensions import mypyc_attr


@mypyc_attr(allow_interpreted_subclasses=True)
class Vertex:
    __slots__ = ("active", "ahead", "predecessors", "successors")

    def __init__(self) -> None:
        self.active = True
        self.ahead: set[Vertex] = set()
        """The active transactions that precede this one, directly or not."""
        self.predecessors: set[Vertex] = set()
        self.successors: set[Vertex] = set()

    def precedes(self, other: "Vertex") -> bool:
        return self in other.ahead


class Graph:
    def __init__(self) -> None:
        self._tail: Vertex | None = None
        self._barriers: dict[Vertex, None] = {}
        """The vertices that only stand for an order, oldest first."""

    def begin(self, vertex: Vertex) -> None:
        if self._tail:
            self.order(self._tail, vertex)

    def order(self, first: Vertex, second: Vertex) -> None:
        """Adds an edge. The caller has made sure that `second` does not precede `first`."""
        if first in second.predecessors or not (first.active or first.ahead):
            return
        first.successors.add(second)
        second.predecessors.add(first)
        gained = first.ahead | {first} if first.active else first.ahead
        pending = [second]
        while pending:
            vertex = pending.pop()
            if not gained <= vertex.ahead:
                vertex.ahead |= gained
                pending += vertex.successors

    def settle(self, vertex: Vertex) -> list[Vertex]:
        """The vertex will ask for nothing more. Returns the vertices that leave the graph."""
        vertex.active = False
        gone = self._prune([vertex, *_detach_from_ahead(vertex)])
        if vertex.ahead:
            if self._tail and self._tail not in vertex.predecessors:
                barrier = Vertex()
                barrier.active = False
                self.order(self._tail, barrier)
                self.order(vertex, barrier)
                self._barriers[barrier] = None
                vertex = barrier
            self._tail = vertex
        return gone

    def remove(self, vertex: Vertex) -> list[Vertex]:
        """Takes out an active vertex and every order that held only through it."""
        behind = _detach_from_ahead(vertex)
        passed_on = bool(vertex.ahead)
        vertex.active = False
        _unlink(vertex)
        if passed_on:
            _recompute(behind)
        return self._prune(behind)

    def tie(self, one: Vertex, other: Vertex) -> None:
        """Two settled vertices with the same `ahead` will have the same from now on.

        With an edge from each vertex ahead, neither loses one when another transaction aborts. And
        whatever either gains later comes through one of those vertices.
        """
        for vertex in (one, other):
            for first in vertex.ahead - vertex.predecessors:
                first.successors.add(vertex)
                vertex.predecessors.add(first)

    def dissolve(self, vertex: Vertex, twin: Vertex) -> None:
        """Takes out a vertex that is tied to `twin`. Every order that held through it stays."""
        if self._tail is vertex:
            self._tail = twin
        _bypass(vertex, vertex.ahead)
        self._thin_barriers()

    def vacate(self, vertex: Vertex) -> None:
        """A settled vertex holds nothing any more, and now only stands for an order."""
        if vertex.ahead:
            self._barriers[vertex] = None
            self._thin_barriers()

    def _thin_barriers(self) -> None:
        """Each transaction can leave two. They must not pile up behind one that is idle."""
        for barrier in list(itertools.islice(self._barriers, 3)):
            if barrier is not self._tail:
                del self._barriers[barrier]
                _bypass(barrier, barrier.predecessors)

    def _prune(self, candidates: list[Vertex]) -> list[Vertex]:
        gone = [vertex for vertex in candidates if not vertex.active and not vertex.ahead]
        for vertex in gone:
            _unlink(vertex)
            self._barriers.pop(vertex, None)
            if vertex is self._tail:
                self._tail = None
        return gone


def _detach_from_ahead(vertex: Vertex) -> list[Vertex]:
    """Strikes the vertex from the `ahead` of all that it precedes, and returns them."""
    behind, pending = [], list(vertex.successors)
    while pending:
        other = pending.pop()
        if vertex in other.ahead:
            other.ahead.remove(vertex)
            behind.append(other)
            pending += other.successors
    return behind


def _bypass(vertex: Vertex, firsts: set[Vertex]) -> None:
    for successor in vertex.successors:
        for first in firsts - successor.predecessors:
            first.successors.add(successor)
            successor.predecessors.add(first)
    _unlink(vertex)


def _unlink(vertex: Vertex) -> None:
    for predecessor in vertex.predecessors:
        predecessor.successors.remove(vertex)
    for successor in vertex.successors:
        successor.predecessors.remove(vertex)
    vertex.predecessors.clear()
    vertex.successors.clear()
    vertex.ahead.clear()


def _recompute(vertices: list[Vertex]) -> None:
    """Works out `ahead` from the edges again, in topological order."""
    stale = set(vertices)
    waiting = {vertex: len(vertex.predecessors & stale) for vertex in vertices}
    ready = [vertex for vertex in vertices if not waiting[vertex]]
    while ready:
        vertex = ready.pop()
        ahead = vertex.ahead = set()
        for other in vertex.predecessors:
            # Whoever is there already has brought along all that are ahead of it.
            if other not in ahead:
                ahead |= other.ahead
                if other.active:
                    ahead.add(other)
        for successor in vertex.successors:
            waiting[successor] -= 1
            if not waiting[successor]:
                ready.append(successor)
