"""A round on the engine, with no mount. One seed gives the settings, the work and the schedule."""

import errno
import itertools
import random
import stat
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import trio

from tools.history.memory import MemoryDisk, simulate
from tools.history.model import DIRECTORY_MODE, FILE_MODE, READS, Op, Record, Scene
from tools.history.rights import ACCESS as ACCESS_ACL
from tools.history.rights import DEFAULT as DEFAULT_ACL
from tools.history.search import Failure, check
from tools.history.workload import Client, Style
from txfs.backup.check import check as check_store
from txfs.errors import TxfsError
from txfs.fs import attributes, contents, directories, holes, keys, namespace, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.fs.bypath import Editor
from txfs.fs.volume import Volume
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.atoms import ACCESS, LENGTH, LINKS
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import WaitLimits

# No client idles for nearly as long, so such a wait is a missed deadlock or a lost wake-up.
_HUNG = 4.0


class EngineSession:
    whole_calls = True
    patience = _HUNG
    top = ""
    """The path of the scene's directory, with a slash at its end."""

    def __init__(self, volume: Volume, scene: Scene, clock: Iterator[int]) -> None:
        self.use(volume)
        self._scene = scene
        self._clock = clock
        self._tx: Transaction | None = None
        self._last: Transaction | None = None

    def use(self, volume: Volume) -> None:
        self._volume = volume
        self._manager = volume.manager

    def now(self) -> int:
        return next(self._clock)

    async def pause(self, seconds: float) -> None:
        await trio.sleep(seconds)

    async def begin(self, style: Style, name: bytes | None = None) -> None:
        options = Options(style.read_only, style.granularity, style.durability)
        self._tx = self._manager.begin(name, options, 0, self._last if style.retry else None)
        with trio.fail_after(self.patience):
            await self._manager.start(self._tx)

    async def prepare(self) -> None:
        assert self._tx
        await self._manager.prepare(self._tx)

    async def commit(self) -> None:
        assert self._tx
        await self._manager.commit(self._tx)

    async def end(self) -> None:
        self._last, self._tx = self._tx, None
        if self._last and self._last.state is not State.ENDED:
            await self._manager.abort(self._last)

    async def perform(self, op: Op) -> Any:
        began = trio.current_time()
        try:
            return await self._perform(op)
        finally:
            if trio.current_time() > began + self.patience:
                raise Failure(f"{op.kind} hung")

    async def _perform(self, op: Op) -> Any:
        tx = self._tx
        if not tx:
            if op.kind in READS:
                return read(op, self._volume.latest)
            return await self._manager.perform_plain(partial(write, op))
        editor = Editor(partial(self._manager.perform, tx), SYSTEM)
        path = (self.top + self._scene.permanent().get(op.file, "")).encode()
        match op.call():
            case "add", amount:
                return await editor.add(path, amount)
            case "append", data:
                return await editor.append(path, data)
            case "lock", extent:
                return await editor.lock(path, extent and (extent[0], sum(extent)))
            case ["savepoint"]:
                tx.check_usable()
                return tx.savepoint(b"s")
            case ["rollback"]:
                tx.check_usable()
                return tx.rollback(b"s")
        return await self._manager.perform(tx, partial(read if op.kind in READS else write, op))


def read(op: Op, reader: Reader) -> Any:
    file = op.file
    match op.call():
        case "lookup", name:
            entry = directories.lookup(reader, file, name.encode())
            if not entry:
                raise TxfsError(errno.ENOENT)
            return entry.file, stat.S_ISDIR(entry.type)
        case ["list"]:
            entries = directories.entries(reader, file)
            return tuple(sorted((entry.name.decode(), entry.file) for entry in entries))
        case "read", offset, length:
            return contents.read(reader, file, offset, length)
        case "seek", offset, whence:
            return holes.seek(reader, file, offset, whence)
        case ["inherited"]:
            found = xattrs.peek(reader, file)
            lists = (found.get(name.encode()) for name in (ACCESS_ACL, DEFAULT_ACL))
            return read(Op("mode", file), reader), *lists
        case ["records"]:
            return tuple(contents.read(reader, file, 0, 1 << 20).splitlines(keepends=True))
        case ["size"]:
            return attributes.get(reader, file, LENGTH).size
        case ["mode"]:
            return stat.S_IMODE(attributes.get(reader, file, ACCESS).mode)
        case ["links"]:
            return attributes.get(reader, file, LINKS).links
        case "get", name:
            return xattrs.get(reader, file, name.encode())
    return tuple(sorted(name.decode() for name in xattrs.names(reader, SYSTEM, file)))


def write(op: Op, tx: Transaction) -> Any:
    file = op.file
    match op.kind, *(one.encode() if isinstance(one, str) else one for one in op.arguments):
        case "create", bytes(name):
            return namespace.create(tx, SYSTEM, file, name, stat.S_IFREG | FILE_MODE)[0]
        case "mkdir", bytes(name):
            return namespace.create(tx, SYSTEM, file, name, stat.S_IFDIR | DIRECTORY_MODE)[0]
        case "write", int(offset), bytes(data):
            contents.write(tx, SYSTEM, file, offset, data)
        case "extend", bytes(data):
            contents.write(tx, SYSTEM, file, None, data)
        case "resize", int(size):
            attributes.update(tx, SYSTEM, file, Attributes(size=size))
        case "chmod", int(mode):
            attributes.update(tx, SYSTEM, file, Attributes(mode=mode))
        case "allocate", int(offset), int(length), int(mode):
            size = attributes.get(tx, file, LENGTH).size
            holes.allocate(tx, SYSTEM, file, offset, length, mode)
            return size
        case "copy", int(source), int(offset), int(length), int(to):
            copied = contents.copy(tx, SYSTEM, tx, source, offset, file, to, length)
            return tx.unlocked().read(file, to, copied) if copied else b""
        case "set", bytes(name), _, int(flags):
            xattrs.put(tx, SYSTEM, file, name, op.arguments[1], flags)
        case "link", bytes(name), int(linked):
            namespace.link(tx, SYSTEM, linked, file, name)
        case "unlink" | "rmdir", bytes(name):
            namespace.remove(tx, SYSTEM, file, name, op.kind == "rmdir")
        case "rename", bytes(old), int(directory), bytes(new), int(flags):
            namespace.rename(tx, SYSTEM, (file, old), (directory, new), flags)
    return None


async def _play(seed: int, concurrency: str | None) -> tuple[Scene, list[Record], Counter[str]]:
    draw, disk, clock = random.Random(f"{seed}/engine"), MemoryDisk(), itertools.count(1)
    drawn = draw.choice(["versions", "versions", "locking"])
    concurrency = concurrency or drawn
    # A tiny cache makes copies spill, patches become pages, and kept versions reach their limit.
    cache_size = draw.choice([16 << 10, 256 << 10, 64 << 20, 64 << 20])
    options = StoreOptions(cache_size, 256 << 10, whole_pages=draw.random() < 0.2)
    store = open_store(disk, options, create=True)

    async def run_blocking(work: Callable[[], None]) -> None:
        await trio.sleep(draw.random() / 1000)
        work()

    limits = WaitLimits(read_wait=draw.choice([0, 0, 0.002, 0.05]))
    volume = Volume(store, limits, concurrency == "versions", run_blocking)
    locks = volume.manager.locks
    locks.escalate_after = draw.choice([2, 6, locks.escalate_after, locks.escalate_after])
    locks.notes.most = locks.escalate_after
    locks.crowd = draw.choice([1, locks.crowd])
    chores = volume.manager.chores
    chores.slice_steps = draw.choice([1, 3, chores.slice_steps])
    async with volume.running():
        ops = [Op("create", keys.ROOT, (name,)) for name in ("data", "counter", "log")]
        files = [await volume.manager.perform_plain(partial(write, op)) for op in ops]
        scene = Scene(keys.ROOT, *files)
        clients = [
            Client(EngineSession(volume, scene, clock), scene, seed, number)
            for number in range(draw.randint(2, 6))
        ]
        async with trio.open_nursery() as nursery:
            for client in clients:
                nursery.start_soon(client.run, 80 // len(clients))
        history = [record for client in clients for record in client.history]
        last = Client(EngineSession(volume, scene, clock), scene, seed, -1)
        await last.survey()
        await chores.finish()
        await volume.writer.force()
    history += last.history
    check(scene, history)
    if locks.files or locks.notes or locks.queue or volume.manager.kept:
        raise Failure("locks or versions have outlived their transactions")
    store.close()
    if problems := check_store(open_store(disk, StoreOptions(read_only=True))).problems:
        raise Failure("; ".join(problems))
    counts = sum((client.counts for client in clients), Counter({f"rounds of {concurrency}": 1}))
    return scene, history, counts + Counter(escalations=locks.escalations)


def play(seed: int, concurrency: str | None = None) -> tuple[Scene, list[Record], Counter[str]]:
    """Runs and judges one round. Raises `Failure` if it went wrong."""
    return simulate(partial(_play, seed, concurrency), seed)
