"""The work that gets committed: random calls, and a few fixed scripts."""

import os
import shutil
import stat
import struct
import subprocess
from contextlib import suppress
from functools import partial
from random import Random

from tools.dircrash import trees
from tools.dircrash.planning import Case, Work, make_case

_NAMES = b"a", b"b", b"c", b"d", b"-e f\n", b"\xff\xfe", b"n" * 255, b"0"
_MODES = 0o755, 0o700, 0o555, 0o500, 0o644, 0o444, 0o2775, 0o1777, 0o4755

EVERY_STEP = (
    """mkdir -p src/lib old/deep locked; seq 500 > edited; seq 300 > shrunk; seq 9 > unsynced
    for f in replaced linked src/lib/f old/deep/g locked/h; do echo $f > $f; done; chmod 555 locked
    """,
    """seq 2 700 > edited; echo less > shrunk; echo 10 >> unsynced; echo new > t; mv t replaced
    mv src moved; mkdir src; mv moved/lib src; ln linked src/link; rm -r old; echo file > old
    chmod 755 locked; mv locked/h locked/i; chmod 555 locked; chmod 600 linked
    """,
)
FEW_STEPS = (
    "mkdir d; seq 300 > edited; seq 9 > unsynced; echo old > d/replaced",
    "seq 2 400 > edited; echo 10 >> unsynced; echo new > d/t; mv d/t d/replaced; mkdir d/new",
)
SPECIAL_FILES = "mkfifo pipe", "ln -s there link; chmod 600 pipe"


def shell(script: str, user: int) -> Work:
    def run(directory: bytes) -> None:
        command = ["sh", "-ec", script]
        subprocess.run(command, cwd=directory, user=user, group=user, extra_groups=[], check=True)

    return run


def scripted_case(scripts: tuple[str, str], user: int, memory: str) -> Case:
    return make_case(user, shell(scripts[0], user), shell(scripts[1], user), memory)


def random_case(seed: int, memory: str, calls: int = 12) -> Case:
    random = Random(seed)
    user = random.choice([0, trees.NOBODY, trees.NOBODY])
    setup, change = (
        partial(_work, random, user, 25, True),
        partial(_work, random, user, calls, False),
    )
    return make_case(user, setup, change, memory)


def _work(random: Random, user: int, count: int, growing: bool, top: bytes) -> None:
    calls = _Calls(random, top, growing)
    choices = [calls.make_directory] * 3 + [calls.write] * 3 + [calls.link, calls.special]
    choices += [calls.chmod, calls.xattr, calls.acl, calls.touch, calls.chown]
    if not growing:
        choices += [calls.rename] * 7 + [calls.overwrite] * 3 + [calls.remove] * 3 + [calls.resize]
    for _ in range(count):
        calls.look()
        with trees.acting_as(user), suppress(OSError, IndexError):
            random.choice(choices)()


class _Calls:
    def __init__(self, random: Random, top: bytes, growing: bool) -> None:
        self._random = random
        self._top = top
        # What the user cannot read at the start cannot be in a plan.
        self._modes = _MODES if growing else (*_MODES, 0, 0o200, 0o600)
        self._all: dict[bytes, int] = {}

    def look(self) -> None:
        state = trees.read(self._top)
        self._all = {
            os.path.join(self._top, path).rstrip(b"/"): state.nodes[identity].facts.mode
            for path, identity in state.walk()
        }

    def _some(self, *kinds: int, top: bool = True) -> bytes:
        found = (p for p, mode in self._all.items() if not kinds or stat.S_IFMT(mode) in kinds)
        return self._random.choice([path for path in found if top or path != self._top])

    def _plain(self) -> bytes:
        return self._some(stat.S_IFREG, stat.S_IFDIR)

    def _name(self) -> bytes:
        return os.path.join(self._some(stat.S_IFDIR), self._random.choice(_NAMES))

    def _bytes(self) -> bytes:
        length = self._random.choice([0, 1, 30, 700, 5000])
        return bytes(length) if self._random.random() < 0.2 else self._random.randbytes(length)

    def make_directory(self) -> None:
        os.mkdir(self._name())

    def write(self) -> None:
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(self._name(), flags, 0o666), "wb") as file:
            file.write(self._bytes())

    def overwrite(self) -> None:
        path = self._some(stat.S_IFREG)
        os.chmod(path, (mode := stat.S_IMODE(self._all[path])) | 0o600)
        with open(path, "r+b") as file:
            file.seek(self._random.randrange(os.path.getsize(path) + 2000))
            file.write(self._bytes())
        os.chmod(path, mode)

    def resize(self) -> None:
        os.truncate(self._some(stat.S_IFREG), self._random.choice([0, 10, 512, 3000, 9000]))

    def link(self) -> None:
        source = self._some(stat.S_IFREG, stat.S_IFLNK, stat.S_IFIFO)
        os.link(source, self._name(), follow_symlinks=False)

    def special(self) -> None:
        if self._random.random() < 0.7:
            os.symlink(self._random.choice([b"a", b"b/c", b"missing"]), self._name())
        else:
            os.mknod(self._name(), self._random.choice([stat.S_IFIFO, stat.S_IFSOCK]) | 0o640)

    def rename(self) -> None:
        source, target = self._some(top=False), self._name()
        parent = os.path.dirname(source)
        os.chmod(parent, (mode := stat.S_IMODE(self._all[parent])) | 0o700)
        try:
            os.rename(source, target)
        finally:
            os.chmod(parent, mode)

    def remove(self) -> None:
        path = self._some(top=False)
        for below, mode in self._all.items():
            if stat.S_ISDIR(mode) and (below + b"/").startswith(path + b"/"):
                os.chmod(below, 0o700)
        (shutil.rmtree if stat.S_ISDIR(self._all[path]) else os.unlink)(path)

    def chmod(self) -> None:
        path = self._some(stat.S_IFREG, stat.S_IFDIR, stat.S_IFIFO)
        searchable = 0o100 if stat.S_ISDIR(self._all[path]) and self._modes is _MODES else 0
        os.chmod(path, self._random.choice(self._modes) | searchable)

    def chown(self) -> None:
        owner = self._random.randrange(3), self._random.randrange(3)
        os.chown(self._some(), *owner, follow_symlinks=False)

    def touch(self) -> None:
        time = self._random.randrange(10**18)
        os.utime(self._some(), ns=(time, time), follow_symlinks=False)

    def xattr(self) -> None:
        path, name = self._plain(), self._random.choice([b"user.a", b"user.\xff"])
        if os.fsdecode(name) in os.listxattr(path) and self._random.random() < 0.5:
            os.removexattr(path, name)
        else:
            os.setxattr(path, name, self._bytes()[:100])

    def acl(self) -> None:
        bits = partial(self._random.randrange, 8)
        rules = (1, 7, -1), (2, bits(), 1), (4, bits(), -1), (16, bits(), -1), (32, bits(), -1)
        value = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *rule) for rule in rules)
        kind = self._random.choice([b"access", b"default"])
        os.setxattr(self._plain(), b"system.posix_acl_" + kind, value)
