"""What a power cut can leave of a tree. It promises less than ext4 or XFS do.

- Of a file that was not synced, the attributes, the length and each sector of 512 bytes are each
  as at any moment since its last sync, independently.
- A call that changes names happens whole or not at all. It is durable once every directory that
  it changed is synced. Until then it can be lost, whatever later calls survive, but for those on
  the same names.
- Syncing a file says nothing about its name, nor syncing a directory about its files.
"""

from collections.abc import Callable, Iterator
from random import Random

from tools.dircrash.trees import Node, State
from txfs.inplace.commit.host import Identity

_SECTOR = 512
Name = tuple[Identity, bytes]


class _Renaming:
    """The names that one call changed, with what they then led to."""

    def __init__(self, names: dict[Name, Identity | None]) -> None:
        self.names = names
        self.unsynced = {directory for directory, _ in names}


class Disk:
    def __init__(self, state: State) -> None:
        self.present = state
        self._names = _names_of(state)
        self._renamings: list[_Renaming] = []
        self._versions = {identity: [_bare(node)] for identity, node in state.nodes.items()}

    def unsync(self, identity: Identity, data: bytes) -> None:
        """As if the file's bytes had been written just now, over these."""
        self._versions[identity].insert(0, self._versions[identity][0]._replace(data=data))

    def see(self, state: State) -> None:
        """The tree after one more call."""
        before, after = _names_of(self.present), _names_of(state)
        changed = {n: after.get(n) for n in before | after if before.get(n) != after.get(n)}
        if changed:
            self._renamings.append(_Renaming(changed))
        for identity, node in state.nodes.items():
            versions = self._versions.setdefault(identity, [_bare(node)])
            if versions[-1] != _bare(node):
                versions.append(_bare(node))
        self.present = state

    def sync(self, identity: Identity | None) -> None:
        """One file or directory, or with `None` all of them."""
        for one in self._versions if identity is None else self._versions.keys() & {identity}:
            del self._versions[one][:-1]
            for renaming in self._renamings:
                renaming.unsynced.discard(one)

    def cuts(self, random: Random, samples: int, each_loss: bool) -> Iterator[State]:
        """With all that is unsynced lost, with random parts lost, and with each part lost alone."""
        yield self._cut(lambda _, count: 0)
        for _ in range(samples):
            kept = random.random()
            yield self._cut(
                lambda _, count: count - 1 if random.random() < kept else random.randrange(count)  # noqa: B023
            )
        if each_loss:
            files = (identity for identity, versions in self._versions.items() if versions[1:])
            for lost in [*(r for r in self._renamings if r.unsynced), *files]:
                yield self._cut(lambda part, count: 0 if part == lost else count - 1)  # noqa: B023

    def _cut(self, choose: Callable[[object, int], int]) -> State:
        """`choose` says which of the `count` states of a part is left, from 0 for the oldest."""
        survivors, needed = [], set[Name]()
        for renaming in reversed(self._renamings):
            if (
                not renaming.unsynced
                or not needed.isdisjoint(renaming.names)
                or choose(renaming, 2)
            ):
                survivors.append(renaming)
                needed.update(renaming.names)
        names: dict[Name, Identity | None] = dict(self._names)
        for renaming in reversed(survivors):
            names.update(renaming.names)
        entries: dict[Identity, list[tuple[bytes, Identity]]] = {}
        for (directory, name), child in sorted(names.items()):
            if child is not None:
                entries.setdefault(directory, []).append((name, child))
        nodes, waiting = {}, [self.present.root]
        for identity in waiting:
            if identity not in nodes:
                own = tuple(entries.get(identity, ()))
                nodes[identity] = self._torn(identity, choose)._replace(entries=own)
                waiting += [child for _, child in own]
        return State(self.present.root, nodes)

    def _torn(self, identity: Identity, choose: Callable[[object, int], int]) -> Node:
        versions = self._versions[identity]
        if len(versions) == 1:
            return versions[0]

        def any_version() -> Node:
            return versions[choose(identity, len(versions))]

        size = len(any_version().data)
        sectors = (any_version().data[at : at + _SECTOR] for at in range(0, size, _SECTOR))
        data = b"".join(sector.ljust(_SECTOR, b"\0") for sector in sectors)
        return Node(any_version().facts, data[:size], ())


def _bare(node: Node) -> Node:
    return node._replace(entries=())


def _names_of(state: State) -> dict[Name, Identity]:
    return {
        (identity, name): child
        for identity, node in state.nodes.items()
        for name, child in node.entries
    }
