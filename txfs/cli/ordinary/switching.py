"""Puts one directory in the place of another, with no moment at which the name is missing."""

import errno
import itertools
import os

from txfs.errors import TxfsError
from txfs.inplace.commit import host
from txfs.text import show


def require_switchable(directory: str) -> None:
    parent = os.path.dirname(directory)
    if parent == directory or not os.access(parent, os.R_OK | os.W_OK | os.X_OK):
        raise TxfsError(
            errno.EACCES,
            f"{show(directory)} has to be replaced by another directory, and you may not write "
            f"to {show(parent)}; use 'txfs import' or 'txfs export' instead",
        )


def unused_name(directory: str, suffix: str) -> str:
    """A path beside the directory."""
    parent, name = os.path.split(directory)
    stem = os.path.join(parent, os.fsdecode(os.fsencode(name)[:200]) + suffix)
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(name for name in names if not os.path.lexists(name))


def exchange(directory: str, sibling: str) -> None:
    """Either fails with nothing changed, or is done. `sync` on the parent makes it durable."""
    with host.closing(os.open(os.path.dirname(directory), os.O_PATH)) as parent:
        one, other = (os.fsencode(os.path.basename(path)) for path in (directory, sibling))
        try:
            host.rename(parent, one, parent, other, host.EXCHANGE)
        except OSError as error:
            unable = error.errno in (errno.EINVAL, errno.EXDEV)
            cause = "its filesystem cannot exchange two directories" if unable else error.strerror
            raise TxfsError(
                error.errno or errno.EIO, f"{show(directory)} cannot be replaced: {cause}"
            ) from None


def sync(directory: str) -> None:
    with host.closing(os.open(directory, os.O_RDONLY | os.O_DIRECTORY)) as descriptor:
        os.fsync(descriptor)
