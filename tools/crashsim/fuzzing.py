"""Feeds mutated dumps and safe records to their parsers, mostly under valid checksums.

An input may be accepted or refused. Anything but a `TxfsError` is a crash, and a dump that is
accepted must leave a clean store.
"""

import contextlib
import io
import random
import struct
import tracemalloc
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest

from tools.crashsim import workload
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.image import Image
from tools.crashsim.life import Life, reopened
from tools.crashsim.model import Expected, Violation
from txfs.backup import loading
from txfs.backup.check import check
from txfs.backup.dumpformat import DUMP_VERSION, MAGIC, read_frames
from txfs.errors import TxfsError
from txfs.store.layout import encode
from txfs.store.recovery import open_store
from txfs.store.safe import Safe
from txfs.store.store import StoreOptions

INPUTS = "inputs"
MOST_MEMORY = 16 << 20
_NUMBERS = [0, 1, 2, 5, 255, 4095, 4096, -1, -(1 << 63)]
_NUMBERS += [(1 << bits) - less for bits in (16, 32, 39, 40, 51, 63) for less in (0, 1)]
# Lengths that nothing follows, and nesting without end.
_SPLICES = [b"%c\x7f\xff\xff\xff" % kind for kind in (0xC6, 0xDB, 0xDD, 0xDF)] + [b"\x91" * 20000]


def fuzz(seed: int, rounds: int = 100) -> Counter[str]:
    rng, covered = random.Random(seed), Counter[str]()
    targets = {"dumps": _dump_target(rng), "safes": _safe_target(rng)}
    tracemalloc.start()
    try:
        for _ in range(rounds):
            for name, target in targets.items():
                tracemalloc.reset_peak()
                before = tracemalloc.get_traced_memory()[0]
                try:
                    target()
                    covered[f"{name} accepted"] += 1
                except TxfsError:
                    covered[f"{name} refused"] += 1
                if (peak := tracemalloc.get_traced_memory()[1] - before) > MOST_MEMORY:
                    raise Violation(f"one of the {name} took {peak} bytes of memory")
                covered[INPUTS] += 1
    finally:
        tracemalloc.stop()
    return covered


def _dump_target(rng: random.Random) -> Callable[[], None]:
    full, incremental = workload.make_dumps(rng)
    empty = Life(SimulatedDisk(), Expected(), rng)
    empty.open().close()
    based = Life(SimulatedDisk(), Expected(), rng)
    workload.load(based, full)
    cases = [
        (life.disk.image(), [encode(frame) for frame, _ in read_frames(io.BytesIO(dump.stream))])
        for life, dump in ((empty, full), (based, incremental))
    ]
    return lambda: _load(*rng.choice(cases), rng)


def _load(image: Image, payloads: list[bytes], rng: random.Random) -> None:
    stream, checksum = MAGIC + struct.pack("<I", DUMP_VERSION), DUMP_VERSION
    victim = rng.choice([0, *[len(payloads) - 2] * 6, len(payloads) - 1])
    for index, payload in enumerate(payloads):
        payload = _mutated(payload, rng) if index == victim else payload
        checksum = xxh3_64_intdigest(payload, checksum)
        stream += struct.pack("<IQ", len(payload), checksum) + payload
    if rng.random() < 0.1:
        stream = _spliced(stream, rng)
    disk = SimulatedDisk(image)
    with contextlib.closing(open_store(disk, StoreOptions())) as store:
        loading.load(store, *loading.open_dump(io.BytesIO(stream)))
    if problems := check(reopened(disk.image())).problems:
        raise Violation(f"a dump was accepted, and left this: {problems[0]}")


def _safe_target(rng: random.Random) -> Callable[[], None]:
    cases: list[Callable[[], None]] = []
    while len(cases) < 20:
        life = Life(SimulatedDisk(), Expected(), rng)
        workload.work(life, steps=30)
        for image, _ in life.moments:
            with contextlib.suppress(TxfsError):
                if image.settled and (payloads := reopened(image).safe.recover()[0]):
                    cases.append(partial(_recover, image, [*map(bytes, payloads)], rng))
    return lambda: rng.choice(cases)()


def _recover(image: Image, payloads: list[bytes], rng: random.Random) -> None:
    disk, root = SimulatedDisk(image), reopened(image).root
    safe = Safe(disk, root.store_id, root.salt, root.safe_size, root.safe_tail)
    victim = rng.randrange(len(payloads))
    for index, payload in enumerate(payloads):
        segments = [bytes(one) for one in msgspec.msgpack.decode(payload, type=list[msgspec.Raw])]
        if index == victim:
            which = rng.randrange(len(segments))
            segments[which] = _mutated(segments[which], rng)
        safe.write(safe.seal(segments))
    salvaged = open_store(
        SimulatedDisk(disk.image()), StoreOptions(read_only=True), salvage=lambda _: None
    )
    sound = not check(salvaged).problems
    with contextlib.closing(open_store(disk, StoreOptions())):
        if sound and (problems := check(reopened(disk.image())).problems):
            raise Violation(f"a store passed the check, and recovery left this: {problems[0]}")


def _mutated(packed: bytes, rng: random.Random) -> bytes:
    if rng.random() < 0.2:
        return _spliced(packed, rng)
    value = msgspec.msgpack.decode(packed)
    for _ in range(rng.choice((1, 1, 1, 3))):
        value = _changed(value, rng)
    return encode(value)


def _changed(value: Any, rng: random.Random) -> Any:
    if isinstance(value, list) and value:
        lists = [index for index, item in enumerate(value) if isinstance(item, list)]
        at = rng.choice(lists) if lists and rng.random() < 0.8 else rng.randrange(len(value))
        middle = rng.choices(
            ([_changed(value[at], rng)], [], [value[at]] * 2, [rng.choice(value)]), (20, 1, 1, 1)
        )[0]
        return [*value[:at], *middle, *value[at + 1 :]]
    if isinstance(value, int) and rng.random() < 0.95:
        near = max(-(1 << 63), min(value + rng.randint(-3, 3), (1 << 64) - 1))
        return rng.choice((near, rng.choice(_NUMBERS)))
    if isinstance(value, bytes) and rng.random() < 0.95:
        with contextlib.suppress(msgspec.DecodeError, RecursionError, UnicodeDecodeError):
            return encode(_changed(msgspec.msgpack.decode(value, type=list[int]), rng))  # an inode
        return _spliced(value, rng)
    return rng.choice((None, [], b"", "text", 1.5, [[], 1, 1, 1], [[[2, 1 << 30]], 1 << 41, 1, 1]))


def _spliced(data: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(data) + 1) if rng.random() < 0.5 else rng.randrange(16)
    middle = rng.choice((b"", b"\0", b"\xff", rng.randbytes(1), rng.choice(_SPLICES)))
    return data[:at] + middle + rng.choice((data[at:], data[at + 1 :], data[at + 1 :], b""))
