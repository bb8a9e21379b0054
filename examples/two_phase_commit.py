#!/usr/bin/env python3
"""Moves a file from one mount to another. Whatever crashes, it ends up on exactly one of them.

    two_phase_commit.py DECISIONS SOURCE_MOUNT TARGET_MOUNT [FILE]

DECISIONS is a directory that records which moves were decided. Every run first finishes the moves
that a crash interrupted, so a run without FILE only recovers.
"""

import fcntl
import os
import shutil
import sys
import uuid
from pathlib import Path

import txfs

PREFIX = "move-"


def move(decisions: Path, source: str, target: str, file: str) -> None:
    name = PREFIX + uuid.uuid4().hex
    with txfs.transaction(source, name=name) as old, txfs.transaction(target, name=name) as new:
        shutil.copy(old.path / file, new.path / file)
        (old.path / file).unlink()

        # Phase one. From here on, each side can commit, and never gives up by itself.
        old.prepare()
        new.prepare()

        # The move takes place at the moment when this record is durable.
        (decisions / name).touch()
        sync_directory(decisions)

        # Phase two.
        old.commit()
        new.commit()
    (decisions / name).unlink()


def recover(decisions: Path, mounts: list[str]) -> None:
    sync_directory(decisions)  # the crash may have come before the record's sync
    for mount in mounts:
        for entry in txfs.status(mount)["transactions"]:
            if entry["state"] == "prepared" and entry["name"].startswith(PREFIX):
                transaction = txfs.resume(mount, entry["name"])
                if (decisions / transaction.name).exists():
                    transaction.commit()
                else:
                    transaction.abort()
    for record in decisions.glob(PREFIX + "*"):
        record.unlink()


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def main() -> None:
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    decisions, source, target = Path(sys.argv[1]), sys.argv[2], sys.argv[3]
    try:
        decisions.mkdir(exist_ok=True)
        sync_directory(decisions.parent)
        # Recovery would abort the moves that another coordinator has not decided yet.
        fcntl.flock(os.open(decisions, os.O_RDONLY), fcntl.LOCK_EX)
        recover(decisions, [source, target])
        if len(sys.argv) == 5:
            move(decisions, source, target, sys.argv[4])
    except OSError as error:
        sys.exit(f"{sys.argv[0]}: {error}")


if __name__ == "__main__":
    main()
