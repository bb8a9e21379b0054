"""Notices a commit that is under way or was interrupted. Every command on a directory starts
here, so this costs one `lstat` for each directory and imports the rest only when needed."""

import os
import stat
from collections.abc import Callable

WORK = b".txfs-commit"
"""The work directory, which exists for the length of a commit."""

Tell = Callable[[str], None]
"""Is given a sentence for the user."""
Check = Callable[[], None]
"""Is called again and again during a wait, and may end it by raising."""


def finish_in(directory: str | bytes, tell: Tell, check: Check | None = None) -> None:
    """Waits for the commit that has its work directory right here, or finishes it."""
    if is_in(directory):
        from txfs.inplace.commit.recovery import recover

        recover(os.path.realpath(os.fsdecode(directory)), tell, check)


def finish_around(directory: str, tell: Tell, check: Check | None = None) -> None:
    """The same for every commit that can have changed this directory's own entries."""
    for place in reversed(upwards(os.path.realpath(directory))):
        finish_in(place, tell, check)


def is_in(directory: str | bytes) -> bool:
    try:
        work = os.lstat(os.path.join(os.fsencode(directory), WORK))
        holder = os.stat(directory)
    except OSError:
        return False
    # Anyone can make the name in a place like /tmp, and must not stop all work below it.
    strangers = work.st_uid not in (os.geteuid(), holder.st_uid, 0)
    return not (strangers and holder.st_mode & stat.S_ISVTX and holder.st_mode & stat.S_IWOTH)


def upwards(directory: str) -> list[str]:
    """The directory and those above it on the same filesystem, nearest first."""
    found, device = [directory], os.stat(directory).st_dev
    while directory != "/" and os.stat(directory := os.path.dirname(directory)).st_dev == device:
        found.append(directory)
    return found
