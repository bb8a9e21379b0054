"""The random clients. They crowd onto a few names and bytes, so that they meet all the time."""

import errno
import os
import random
from collections import Counter
from typing import Any, Literal, NamedTuple, Protocol

import trio

from tools.history.model import (
    ALL_XATTRS,
    EXCHANGE,
    KEEP_SIZE,
    NAMES,
    NOREPLACE,
    PAGE,
    PUNCH_HOLE,
    READS,
    REFUSED,
    XATTRS,
    ZERO_RANGE,
    Op,
    Record,
    Scene,
    Step,
)
from tools.history.rights import ACCESS, DEFAULT, random_acl

_ORDINARY_ERRORS = {errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY}
_ORDINARY_ERRORS |= {errno.EINVAL, errno.ENODATA, errno.ENXIO}
_KINDS = {
    "bytes": "read read read size write write write write resize extend lock",
    "names": "lookup lookup lookup list create mkdir link unlink rmdir rename rename links",
    "moves": "lookup lookup lookup lookup mkdir rename rename",
    "attributes": "mode chmod get keys set set",
    "holes": "read seek seek write write allocate allocate copy copy resize",
    "rights": "lookup mode chmod keys acl acl setacl setacl create mkdir",
    "commuting": "add add append append tally records reset",
}


class Style(NamedTuple):
    read_only: bool = False
    granularity: Literal["page", "byte"] = "page"
    durability: Literal["full", "relaxed"] = "full"
    retry: bool = False


class Session(Protocol):
    """One client's door to the filesystem. Between `begin` and `end` it is in a transaction."""

    whole_calls: bool
    """Whether a call is one operation, and returns as it takes effect. On a mount it is neither."""

    def now(self) -> int: ...
    async def pause(self, seconds: float) -> None: ...
    async def begin(self, style: Style) -> None: ...
    async def perform(self, op: Op) -> Any: ...
    async def prepare(self) -> None: ...
    async def commit(self) -> None: ...
    async def end(self) -> None:
        """Aborts what is not committed, and closes all files."""


def _is_whole(op: Op) -> bool:
    """Whether a mount gets this plain call as one request that also tells its result."""
    if op.kind in ("read", "write"):
        offset, size = op.arguments
        return bool(offset % PAGE + (size if op.kind == "read" else len(size)) <= PAGE)
    if op.kind in ("mkdir", "copy"):
        return False
    # The kernel answers a rename by itself, if its two lookups have found the same file.
    return op.kind != "rename" or op.arguments[-1] == NOREPLACE


def _looks_in(op: Op, result: Any) -> list[Step]:
    """What a plain call on a mount shows of single instants. The kernel may ask several times."""
    if op.kind == "rename":
        return []
    if op.kind not in ("read", "records") or not result or result == REFUSED:
        return [(op, result)]
    # It asks for the length and then for the bytes, so a read can be short, but never wrong.
    data = result if op.kind == "read" else b"".join(result)
    offset, wanted = op.arguments or (0, PAGE)
    end = [(Op("size", op.file), offset + len(data))] if len(data) < wanted else []
    return [(Op("read", op.file, (offset, len(data))), data), *end]


class Client:
    def __init__(self, session: Session, scene: Scene, seed: int, number: int) -> None:
        self._session = session
        self._scene = scene
        # All clients of a round share its few themes.
        shared = random.Random(seed)
        themes = shared.sample(list(_KINDS), shared.choice([1, 1, 2, 2, 3, len(_KINDS)]))
        self._kinds = " ".join(_KINDS[theme] for theme in themes).split()
        self._random = random.Random(f"{seed}/{number}")
        self.history: list[Record] = []
        self.counts: Counter[str] = Counter()
        self._lost = False
        self._forget()

    def _forget(self) -> None:
        self._files, self._directories = [self._scene.data], [self._scene.top]

    async def run(self, turns: int) -> None:
        for _ in range(turns):
            await self.take_turn()

    async def take_turn(self) -> None:
        draw, lost = self._random, self._lost
        self._forget()
        await self._pause()
        if not lost and draw.random() < 0.2:
            await self._plain()
        else:
            style = Style(
                not lost and draw.random() < 0.1,
                draw.choice(["page", "byte"]),
                draw.choice(["full", "relaxed"]),
                lost and draw.random() < 0.5,
            )
            self._lost = not await self._transaction(style)
        await self._session.end()

    async def _pause(self) -> None:
        if self._random.random() < 0.5:
            await self._session.pause(
                self._random.choice([1, 1, 1, 5]) * self._random.random() / 500
            )

    async def _transaction(self, style: Style) -> bool:
        """Returns False after a conflict."""
        session, draw = self._session, self._random
        record = Record("instant" if style.read_only else "transaction", session.now())
        try:
            await session.begin(style)
            begun = session.now()
            if session.whole_calls and not style.read_only and draw.random() < 0.15:
                await self._work_in_parallel(record.steps)
            else:
                await self._work(record.steps, style.read_only, not style.read_only)
            if not style.read_only and draw.random() < 0.05:
                self.counts["aborted"] += 1
                return True
            await self._commit(record, style)
        except OSError as error:
            if error.errno != errno.EDEADLK or style.read_only:
                raise
            self.counts["conflicts"] += 1
            return False
        record.ended = begun if style.read_only else session.now()
        self._note(record)
        self.counts["read-only" if style.read_only else "committed"] += 1
        return True

    async def _commit(self, record: Record, style: Style) -> None:
        if not style.read_only and self._random.random() < 0.1:
            await self._session.prepare()
            self.counts["prepared"] += 1
            await self._pause()
        record.committing = self._session.now()
        await self._session.commit()

    def _note(self, record: Record) -> None:
        self.history.append(record)

    async def _work(self, steps: list[Step], read_only: bool, savepoints: bool) -> None:
        draw, saved = self._random, False
        writing = 0 if read_only else draw.choice([0.1, 0.5, 1, 1])
        for _ in range(draw.choice([1, 2, 3, 4, 6, 10])):
            if savepoints and draw.random() < (0.25 if saved else 0.04):
                op, saved = Op("rollback" if saved else "savepoint", 0), True
            else:
                op = self._choose(draw.random() < writing)
            steps.append(step := await self._step(op))
            if op.kind in ("create", "mkdir") and step[1] != REFUSED:
                steps.append(await self._step(Op("inherited", step[1])))
            await self._pause()

    async def _work_in_parallel(self, steps: list[Step]) -> None:
        """As under `make -j`, one transaction can wait for several locks at once."""
        errors: list[OSError] = []

        async def branch() -> None:
            try:
                await self._work(steps, False, False)
            except OSError as error:
                errors.append(error)

        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(branch)
        if errors:
            raise errors[0]

    async def _plain(self) -> None:
        session = self._session
        for _ in range(self._random.randint(1, 4)):
            op = self._choose(True)
            if not self._can_be_plain(op):
                continue
            began = session.now()
            try:
                step = await self._plain_step(op)
            except OSError as error:
                # ESTALE: the file has been deleted since it was looked up.
                if error.errno not in (errno.EBUSY, errno.ESTALE):
                    raise
                self.counts["plain " + errno.errorcode[error.errno]] += 1
                continue
            ended = session.now()
            record = Record("plain", began, began, ended, [step])
            if record.changes:
                self._note(record)
            else:
                looks = [step] if session.whole_calls else _looks_in(*step)
                cached = not session.whole_calls and op.kind in ("read", "records")
                for look in looks:
                    self._note(Record("instant", began, began, ended, [look], cached))
            self.counts["plain"] += 1

    async def _plain_step(self, op: Op) -> Step:
        return await self._step(op)

    def _can_be_plain(self, op: Op) -> bool:
        if op.kind in ("add", "append", "lock"):
            return False
        return self._session.whole_calls or _is_whole(op)

    async def _step(self, op: Op) -> Step:
        try:
            result = await self._session.perform(op)
        except OSError as error:
            if error.errno not in _ORDINARY_ERRORS:
                raise
            return op, REFUSED
        if op.kind == "rollback":
            self._forget()
        elif op.kind in ("lookup", "create", "mkdir"):
            file, is_directory = result if op.kind == "lookup" else (result, op.kind == "mkdir")
            (self._directories if is_directory else self._files).append(file)
        return op, result

    def _choose(self, may_write: bool) -> Op:
        while True:
            op = self._make(self._random.choice(self._kinds))
            if may_write or op.kind in READS:
                return op

    def _make(self, kind: str) -> Op:
        draw, scene = self._random, self._scene
        file, directory = draw.choice(self._files), draw.choice(self._directories)
        offset = draw.choice([0, 0, 0, PAGE - 8, PAGE, 2 * PAGE]) + draw.choice(
            [0, draw.randrange(24)]
        )
        length = draw.choices([draw.randint(1, 8), PAGE, 17 * PAGE], [40, 4, 1])[0]
        match kind:
            case "read":
                return Op(kind, file, (offset, draw.choice([length, 32])))
            case "write":
                return Op(kind, file, (offset, draw.randbytes(length)))
            case "extend":
                return Op(kind, file, (draw.randbytes(length),))
            case "seek":
                return Op(kind, file, (offset, draw.choice([os.SEEK_DATA, os.SEEK_HOLE])))
            case "allocate":
                punch, zero = PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE | draw.choice([0, KEEP_SIZE])
                length = draw.choice([length, PAGE, 2 * PAGE])
                return Op(kind, file, (offset, length, draw.choice([0, punch, punch, zero])))
            case "copy":
                source, at = draw.choice(self._files), draw.choice([0, 4, PAGE, 2 * PAGE + 4])
                if source == file and abs(at - offset) < length:
                    at = offset + length
                return Op(kind, file, (source, offset, length, at))
            case "acl" | "setacl":
                subject, name = draw.choice(
                    [(file, ACCESS), (directory, ACCESS), (directory, DEFAULT)]
                )
                acl = random_acl(draw, [7], [8]) if draw.random() < 0.8 else None
                return (
                    Op("get", subject, (name,))
                    if kind == "acl"
                    else Op("set", subject, (name, acl, 0))
                )
            case "resize":
                return Op(kind, file, (offset,))
            case "size" | "links":
                return Op(kind, file)
            case "lock":
                return Op(kind, scene.data, (draw.choice([None, (offset, length)]),))
            case "list":
                return Op(kind, directory)
            case "lookup" | "create" | "mkdir" | "unlink" | "rmdir":
                return Op(kind, directory, (draw.choice(NAMES),))
            case "link":
                return Op(kind, directory, (draw.choice(NAMES), file))
            case "rename":
                to = draw.choice(self._directories), draw.choice(NAMES)
                flags = draw.choice([0, 0, NOREPLACE, EXCHANGE])
                return Op(kind, directory, (draw.choice(NAMES), *to, flags))
            case "add":
                return Op(kind, scene.counter, (draw.randint(-500, 1000),))
            case "append":
                return Op(kind, scene.log, (b"%06x\n" % draw.getrandbits(24),))
            case "tally":
                return Op("read", scene.counter, (0, 32))
            case "records":
                return Op(kind, scene.log)
            case "reset":
                return Op("resize", draw.choice([scene.counter, scene.log]), (0,))
        subject, name = draw.choice([file, directory]), draw.choice(XATTRS)
        value = draw.choice([None, draw.randbytes(3), draw.randbytes(3)])
        flags = draw.choice([0, os.XATTR_CREATE, os.XATTR_REPLACE]) if value else 0
        arguments: dict[str, tuple[Any, ...]] = {
            "chmod": (0o700 | draw.getrandbits(6),),
            "get": (name,),
            "set": (name, value, flags),
        }
        return Op(kind, subject, arguments.get(kind, ()))

    async def survey(self) -> None:
        """Reads everything at the end of a round, so that no lost change goes unseen."""
        for read_only in (False, True):
            session = self._session
            record = Record("instant" if read_only else "transaction", session.now())
            await session.begin(Style(read_only, durability="relaxed"))
            await self.walk(record.steps, self._scene.top, True)
            await session.commit()
            await session.end()
            record.ended = session.now()
            self._note(record)

    async def walk(self, steps: list[Step], file: int, is_directory: bool) -> None:
        ops = [Op("mode", file), *(Op("get", file, (name,)) for name in ALL_XATTRS)]
        if not is_directory:
            whole = (
                Op("records", file) if file == self._scene.log else Op("read", file, (0, 1 << 22))
            )
            ops += Op("links", file), whole
        steps += [await self._step(op) for op in ops]
        if is_directory:
            steps.append(listing := await self._step(Op("list", file)))
            for name, _ in listing[1]:
                steps.append(found := await self._step(Op("lookup", file, (name,))))
                await self.walk(steps, *found[1])
