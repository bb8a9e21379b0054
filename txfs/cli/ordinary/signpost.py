"""The file that stands in a mount point whose files are in a store, and says so.

A mount hides it. It shows after a kill, a reboot or an unmount, when the directory would
otherwise look as if all its files were gone.
"""

import os
import shlex

NAME = "WHERE-ARE-MY-FILES.txt"
_HEADING = b"txfs keeps the files of this directory in a store:\n"


def mount_command(store: str, point: str) -> str:
    return shlex.join(["txfs", "mount", store, point])


def write(path: str, store: str, point: str, old_copy: str | None = None) -> None:
    """Makes the file, durably but for its name."""
    text = f"""
    directory: {point}
    store:     {store}

This shows them again:

    {mount_command(store, point)}
"""
    if old_copy is not None:
        text += f"\nThe directory as it was before 'txfs adopt' was left at {old_copy}\n"
    text += "\nIf that directory has its files, this note is a leftover, and can be deleted.\n"
    with open(path, "xb") as file:
        file.write(_HEADING + os.fsencode(text))
        file.flush()
        os.fsync(file.fileno())


def is_all_in(directory: str) -> bool:
    """Whether the directory is empty, or has nothing but a signpost."""
    with os.scandir(directory) as entries:
        return all(_is_one(entry) for entry in entries)


def _is_one(entry: os.DirEntry[str]) -> bool:
    if entry.name != NAME or not entry.is_file(follow_symlinks=False):
        return False
    with open(entry.path, "rb") as file:
        return file.read(len(_HEADING)) == _HEADING
