"""How much work each benchmark does. A size that scales is the larger of its two."""

from dataclasses import dataclass

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SCALE = 10
SAME = 1.5
"""The largest ratio that counts as "the same cost"."""


@dataclass(frozen=True)
class Sizes:
    name: str
    most_rounds: int
    seconds: float
    """The length of one turn, where a rate is measured for a fixed time."""
    operations: int
    """Small files, lookups or commits in one turn, where the count is fixed."""
    big_file: int
    store_files: int
    snapshot_files: int
    transaction_bytes: int
    transaction_files: int
    safe_commits: int
    overwritten_bytes: int
    request_files: int
    request_bytes: int
    """With `request_files`: what one long request handles."""
    overtaking_commits: int
    spilled_bytes: int
    freed_bytes: int
    hosts: int
    grace_seconds: float
    """How long a store has to give freed space back."""


FULL = Sizes(
    name="full",
    most_rounds=5,
    seconds=0.7,
    operations=1000,
    big_file=GIB,
    store_files=1_000_000,
    snapshot_files=100_000,
    transaction_bytes=4 * GIB,
    transaction_files=100_000,
    safe_commits=500,
    overwritten_bytes=480 * MIB,
    request_files=40_000,
    request_bytes=256 * MIB,
    overtaking_commits=20_000,
    spilled_bytes=320 * MIB,
    freed_bytes=2000 * MIB,
    hosts=32,
    grace_seconds=10,
)
QUICK = Sizes(
    name="quick",
    most_rounds=3,
    seconds=0.2,
    operations=200,
    big_file=40 * MIB,
    store_files=20_000,
    snapshot_files=2_000,
    transaction_bytes=80 * MIB,
    transaction_files=5_000,
    safe_commits=100,
    overwritten_bytes=40 * MIB,
    request_files=5_000,
    request_bytes=40 * MIB,
    overtaking_commits=2_000,
    spilled_bytes=40 * MIB,
    freed_bytes=200 * MIB,
    hosts=8,
    grace_seconds=10,
)
TINY = Sizes(
    name="tiny",
    most_rounds=1,
    seconds=0.02,
    operations=20,
    big_file=2 * MIB,
    store_files=1_000,
    snapshot_files=200,
    transaction_bytes=5 * MIB,
    transaction_files=100,
    safe_commits=20,
    overwritten_bytes=10 * MIB,
    request_files=50,
    request_bytes=MIB,
    overtaking_commits=50,
    spilled_bytes=MIB,
    freed_bytes=MIB,
    hosts=2,
    grace_seconds=0.02,
)


def both(size: int) -> tuple[int, int]:
    return size // SCALE, size


def show_bytes(size: int) -> str:
    unit, name = (GIB, "GiB") if size >= GIB else (MIB, "MiB") if size >= MIB else (KIB, "KiB")
    return f"{size / unit:.3g} {name}"


def show_files(count: int) -> str:
    return f"{count:,} files"
