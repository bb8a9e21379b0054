"""Cuts the power of a real ext4: a copy of its image has only what reached the device."""

import os
import shutil
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from random import Random

from tools.dircrash import judging, planning, trees
from tools.dircrash.planning import Case
from tools.dircrash.tracing import traced
from txfs.inplace.commit import host
from txfs.inplace.commit.committing import commit


def make_image(path: str, kind: str = "ext4") -> None:
    with open(path, "wb") as image:
        image.truncate(8 << 20 if kind == "ext4" else 300 << 20)
    options = "-b 4096 -I 256 -E lazy_itable_init=0,lazy_journal_init=0" if kind == "ext4" else ""
    subprocess.run([f"mkfs.{kind}", "-q", *options.split(), path], check=True, capture_output=True)


def copy_image(image: str, copy: str) -> None:
    """As it is at one instant, although the kernel may write to it at any time. The copy is a new
    file, since another mount namespace may still have the last one mounted."""
    data = None
    while data != (data := Path(image).read_bytes()):
        pass
    Path(copy).unlink(missing_ok=True)
    Path(copy).write_bytes(data)


@contextmanager
def mounted(source: str, point: str, *options: str) -> Iterator[str]:
    os.mkdir(point)
    subprocess.run(["mount", *options, source, point], check=True)
    try:
        yield point
    finally:
        subprocess.run(["umount", "--lazy", point], check=True)
        os.rmdir(point)


@contextmanager
def overlaid(top: bytes, layers: bytes = b"", options: str = "") -> Iterator[None]:
    """Covers a tree with an overlayfs, whose lower layer it becomes. The upper one is beside it,
    or at `layers`, and is used again if it exists."""
    lower, stem = os.fsdecode(top), os.fsdecode(layers or top)
    upper, work = f"{stem}.upper", f"{stem}.work"
    if not os.path.exists(upper):
        os.mkdir(work)
        os.mkdir(upper)
        os.chown(upper, (found := os.stat(lower)).st_uid, found.st_gid)
        shutil.copystat(lower, upper)
    options = f"lowerdir={lower},upperdir={upper},workdir={work},{options}".rstrip(",")
    subprocess.run(["mount", "-t", "overlay", "-o", options, "overlay", lower], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", lower], check=True)


def run(
    case: Case, memory: str, random: Random, stride: int, tally: Counter[str], layered: bool = False
) -> None:
    """Cuts at every `stride`th moment of the commit, and of the recovery from one of those.
    If `layered`, the tree is the lower layer of an overlayfs on the image."""
    judge = judging.Judge(case)

    def mount(image: str) -> AbstractContextManager[str]:
        # With the journal's timer far off, only a sync makes anything durable.
        return mounted(image, f"{image}.mounted", "-o", "loop,commit=3600")

    def cover(point: str) -> AbstractContextManager[None]:
        return overlaid(os.fsencode(f"{point}/top")) if layered else nullcontext()

    def cut(image: str, what: str, committed: bool = False) -> bool:
        copy_image(image, copy := f"{memory}/cut")
        with mount(copy) as point, cover(point):
            tally[what] += 1
            return judge.judge(os.fsencode(f"{point}/top"), committed)

    def cut_everywhere(image: str, point: str, work: Callable[[], object], what: str) -> None:
        moments = _moments(work, os.fsencode(f"{point}/top"), case.user)
        for number, _ in enumerate(moments, random.randrange(stride)):
            if number % stride:
                continue
            if cut(image, what) and not os.path.exists(decided):
                copy_image(image, decided)
            if busy:  # Another program's sync makes names durable ahead of the data.
                _sync_a_bystander(point)
                cut(image, what)

    image, decided = f"{memory}/image", f"{memory}/decided"
    for busy in False, True:  # noqa: B007
        make_image(image)
        with mount(image) as point, ExitStack() as covers:
            trees.build(case.old, top := os.fsencode(f"{point}/top"))
            covers.enter_context(cover(point))
            with host.closing(os.open(point, os.O_RDONLY)) as root:
                host.sync_filesystem(root)
            work = partial(commit, planning.plan_for(case, top))
            cut_everywhere(image, point, work, "ext4 images cut in a commit")
            cut(image, "ext4 images cut in a commit", committed=True)
        os.unlink(image)
        if os.path.exists(decided):
            with mount(decided) as point, cover(point):
                recover = partial(judging.recover, os.fsencode(f"{point}/top"))
                cut_everywhere(decided, point, recover, "ext4 images cut in a recovery")
                cut(decided, "ext4 images cut in a recovery", committed=True)
            os.unlink(decided)


def _moments(work: Callable[[], object], top: bytes, user: int) -> Iterator[None]:
    """Holds the work after each call that changed the tree or synced."""
    state = trees.read(top)
    with traced(work, user) as calls:
        for call in calls:
            syncs = call.name in ("fsync", "syncfs")
            if syncs or (call.name != "look" and state != (state := trees.read(top))):
                yield


def _sync_a_bystander(point: str) -> None:
    with open(f"{point}/bystander", "ab", buffering=0) as file:
        file.write(b".")
        os.fsync(file.fileno())
