"""A volume with no disk and no real time, in which a seed decides everything."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
import trio.testing
from trio._core import _run

from txfs.store.space.sparse import Allocation

T = TypeVar("T")


def simulate(main: Callable[[], Awaitable[T]], seed: int = 0) -> T:
    """Runs under a clock that jumps ahead whenever all tasks wait."""
    # Trio shuffles the runnable tasks. These are the hooks that it keeps for Hypothesis.
    vars(_run)["_ALLOW_DETERMINISTIC_SCHEDULING"] = True
    _run._r.seed(seed)
    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


class MemoryDisk:
    label = "memory"

    def __init__(self) -> None:
        self._files: dict[str, bytearray] = {}

    def names(self) -> list[str]:
        return list(self._files)

    def create(self, name: str) -> None:
        self._files[name] = bytearray()

    def rename(self, old: str, new: str) -> None:
        self._files[new] = self._files.pop(old)

    def remove(self, name: str) -> None:
        del self._files[name]

    def size(self, name: str) -> int:
        return len(self._files[name])

    def resize(self, name: str, size: int) -> None:
        contents = self._files[name]
        contents[size:] = bytes(max(0, size - len(contents)))

    def allocate(self, name: str, offset: int, length: int) -> None:
        pass

    def punch(self, name: str, offset: int, length: int) -> None:
        self.write(name, offset, bytes(length))

    def allocation(self, name: str) -> Allocation:
        return Allocation([(0, self.size(name))])

    def prefetch(self, name: str, offset: int, length: int) -> None:
        pass

    def evict(self, name: str) -> None:
        pass

    def read(self, name: str, offset: int, length: int) -> bytes:
        return bytes(self._files[name][offset : offset + length])

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        self.resize(name, max(self.size(name), offset + len(data)))
        self._files[name][offset : offset + len(data)] = data

    def free_bytes(self) -> int:
        return 1 << 40

    def sync(self, name: str) -> None:
        pass

    def sync_directory(self) -> None:
        pass

    def close(self) -> None:
        pass
