"""The dependence graph against a set of edges that is searched afresh and never pruned."""

import random

import pytest

from txfs.txn.graph import Graph, Vertex


def reachable(edges, start):
    found, pending = set(), [start]
    while pending:
        new = edges[pending.pop()] - found
        found |= new
        pending += new
    return found


@pytest.mark.parametrize("seed", range(30))
def test_the_graph_agrees_with_a_search(seed):
    draw, graph = random.Random(seed), Graph()
    active, settled, edges, gone = [], [], {}, []
    for _ in range(120):
        choice = draw.random()
        if len(active) < 2 or (choice < 0.3 and len(active) < 7):
            graph.begin(vertex := Vertex())
            edges[vertex] = set()
            for earlier in settled:
                edges[earlier].add(vertex)
            active.append(vertex)
        elif choice < 0.75:
            # Either the second is active, or the edge only repeats an order that holds already.
            first, second = draw.sample(active + settled[-4:], 2)
            allowed = second.active or (first.active and second in reachable(edges, first))
            if allowed and first not in reachable(edges, second):
                graph.order(first, second)
                edges[first].add(second)
        elif choice < 0.92:
            settled.append(active.pop(draw.randrange(len(active))))
            gone += graph.settle(settled[-1])
        else:
            gone += graph.remove(vertex := active.pop(draw.randrange(len(active))))
            del edges[vertex]
            for successors in edges.values():
                successors.discard(vertex)

        behind = {vertex: reachable(edges, vertex) for vertex in active}
        for vertex in edges:
            assert vertex.ahead == {other for other in active if vertex in behind[other]}
        for vertex in settled:
            assert gone.count(vertex) == (not vertex.ahead)
    for vertex in active:
        graph.settle(vertex)
    assert not any(vertex.predecessors or vertex.successors for vertex in edges)
    graph.begin(vertex := Vertex())
    assert not vertex.predecessors
