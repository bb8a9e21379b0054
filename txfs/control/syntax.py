"""Reads control commands: words as in a shell, then options. See docs/control-files.md."""

import codecs
import errno
import itertools
import re
from collections.abc import Collection, Sequence

import trio

from txfs import durations
from txfs.changes.selection import EVERYTHING, Selection
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.text import show

SELECTION = ("only", "exclude")
"""The options that choose some of the changes."""
MAX_WRITE = 64 << 10
MAX_REQUEST = 16 << 20
_MOST_PIECES = 400_000
_PIECES_AT_ONCE = 1024
_BLANKS, _IN_DOUBLE_QUOTES = 1, 4  # groups of _PIECE

_PIECE = re.compile(
    rb"""(\s++)?+(?:([^\s'"\\]++)|'([^']*+)'|"((?:[^"\\]++|\\.)*+)"|\\(.)|\Z)""",
    re.DOTALL,
)
_ESCAPE = re.compile(rb"(\\(?:x[0-9a-fA-F]{2}|.))", re.DOTALL)
_SOME_ESCAPES = re.compile(rb"[^\\]*+(?:\\.[^\\]*+){0,%d}+" % _PIECES_AT_ONCE, re.DOTALL)
_ESCAPES = {
    b"\\n": b"\n",
    b"\\r": b"\r",
    b"\\t": b"\t",
    b"\\\\": b"\\",
    b'\\"': b'"',
    **{
        b"\\x%c%c" % digits: bytes([int(bytes(digits), 16)])
        for digits in itertools.product(b"0123456789abcdefABCDEF", repeat=2)
    },
}
_LENGTH = re.compile(rb"(?:\xef\xbb\xbf)?\s*+length[ \t]++([0-9]++)[ \t]*+\r?\n", re.IGNORECASE)
_SIZES = re.compile(rb"sizes((?: [0-9]{1,8}){1,%d}+)\n" % _PIECES_AT_ONCE)
_INTEGER = re.compile(rb"[-+]?[0-9]{1,30}")


def usage(message: str) -> TxfsError:
    return TxfsError(errno.EINVAL, message)


class Assembler:
    """Puts requests together from writes.

    The kernel splits a large write, and half a command must never run. So a write that may have
    been split counts only if it says how long the request is.
    """

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._length = self._missing = 0

    @property
    def expected(self) -> int:
        """The length of the request that is being put together."""
        return self._length if self._missing else 0

    def feed(self, data: bytes) -> bytes | None:
        if not self._missing:
            header = _LENGTH.match(data)
            # Unlike `int`, `float` takes any number of digits.
            if (float(header[1]) > MAX_REQUEST) if header else (len(data) > MAX_WRITE):
                raise TxfsError(
                    errno.E2BIG, "a request holds at most 64 KiB, or 16 MiB after a line `length N`"
                )
            if not header:
                return data
            self._missing, data = int(float(header[1])), data[header.end() :]
            self._length = self._missing
        self._parts.append(data)
        self._missing -= len(data)
        if self._missing > 0:
            return None
        parts, surplus = self._parts, self._missing
        self._parts, self._missing = [], 0
        if surplus:
            raise usage("the request is longer than its `length` line says")
        return b"".join(parts)


async def split(request: bytes) -> list[bytes]:
    """Other requests are served meanwhile, if this one is long."""
    if request.startswith(b"sizes "):
        return _cut(request)
    if request.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            request = request.decode("utf-16").encode()
        except UnicodeError:
            raise usage("the request starts like UTF-16 but is not; send it as UTF-8") from None
    request = request.removeprefix(codecs.BOM_UTF8)
    words: list[bytes] = []
    word: list[bytes] = []
    at = escapes = pieces = 0
    pause = _PIECES_AT_ONCE
    while pieces < _MOST_PIECES:
        if at == len(request):
            return [*words, b"".join(word)] if word else words
        if not (piece := _PIECE.match(request, at)):
            raise usage("the request ends inside quotes, or in a backslash")
        at, kind = piece.end(), piece.lastindex or _BLANKS
        if piece.start(_BLANKS) >= 0:
            pieces += 1
            if word:
                words.append(b"".join(word))
                word = []
        if kind != _BLANKS:
            pieces, text = pieces + 1, piece[kind]
            if kind == _IN_DOUBLE_QUOTES and (count := text.count(b"\\")):
                escapes += count
                if escapes > _MOST_PIECES:
                    break
                text = _unescaped(text) if count <= _PIECES_AT_ONCE else await _in_parts(text)
            word.append(text)
        if pieces >= pause:
            pause += _PIECES_AT_ONCE
            await trio.lowlevel.checkpoint()
    raise TxfsError(
        errno.E2BIG,
        f"a request holds at most {_MOST_PIECES} words, blanks and escapes; "
        "write this much through a transaction's view",
    )


def _cut(request: bytes) -> list[bytes]:
    """Words that follow a line with their sizes, and so need no quotes."""
    if not (line := _SIZES.match(request)):
        raise usage(f"a `sizes` line holds up to {_PIECES_AT_ONCE} numbers, each after one space")
    bounds = list(itertools.accumulate(map(int, line[1].split()), initial=line.end()))
    if bounds[-1] != len(request):
        raise usage("the request is not as long as its `sizes` line says")
    return [request[start:end] for start, end in itertools.pairwise(bounds)]


def _unescaped(text: bytes) -> bytes:
    """An unknown escape stands for itself."""
    parts = _ESCAPE.split(text)
    escapes = parts[1::2]
    parts[1::2] = map(_ESCAPES.get, escapes, escapes)
    return b"".join(parts)


async def _in_parts(text: bytes) -> bytes:
    parts = []
    for some in _SOME_ESCAPES.finditer(text):
        parts.append(_unescaped(some[0]))
        await trio.lowlevel.checkpoint()
    return b"".join(parts)


class Arguments:
    """The words after a command's name."""

    def __init__(
        self,
        command: str,
        words: list[bytes],
        flags: Collection[str] = (),
        valued: Collection[str] = (),
        options_first: bool = False,
    ) -> None:
        self._command = command
        self._options: dict[str, list[bytes]] = {}
        self.words: list[bytes] = []
        rest = iter(words)
        for word in rest:
            if word == b"--" or not word.startswith(b"--"):
                self.words += [word] * (word != b"--")
                if word == b"--" or options_first:
                    self.words += rest
                continue
            raw_name, equals, value = word[2:].partition(b"=")
            name = raw_name.lower().decode("latin-1")
            if name in valued:
                given = value if equals else next(rest, None)
                if given is None:
                    raise usage(f"--{name} needs a value")
                self._options.setdefault(name, []).append(given)
            elif name in flags and not equals:
                self._options[name] = [b""]
            else:
                raise usage(f"{command} has no option {excerpt(word)}")

    def expect(self, synopsis: str) -> list[bytes]:
        """The words, which must fit a synopsis such as `NAME [PATH]`."""
        wanted = synopsis.split()
        most = len(self.words) if "..." in synopsis else len(wanted)
        if not sum(not word.startswith("[") for word in wanted) <= len(self.words) <= most:
            raise usage(f"usage: {self._command} {synopsis}".rstrip())
        return self.words

    def flag(self, name: str) -> bool:
        return name in self._options

    def value(self, name: str) -> bytes | None:
        return self._options[name][-1] if name in self._options else None

    def values(self, name: str) -> list[bytes]:
        """Of an option that may be repeated."""
        return self._options.get(name, [])

    def selection(self, paths: Sequence[bytes] = ()) -> Selection:
        only, exclude = self.values("only"), self.values("exclude")
        return Selection(only, exclude, paths) if only or exclude or paths else EVERYTHING

    def chooses(self, name: str, default: str, other: str) -> bool:
        """Whether the option has the value `other`."""
        if name not in self._options:
            return False
        value = self._options[name][-1].lower()
        if value not in (default.encode(), other.encode()):
            raise usage(f"--{name} takes {default} or {other}, not {excerpt(value)}")
        return value == other.encode()

    def seconds(self, name: str) -> float | None:
        if name not in self._options:
            return None
        seconds = durations.seconds(self._options[name][-1].decode("latin-1"))
        if not seconds:
            raise usage(f"--{name} takes a positive duration, {durations.FORMS}")
        return seconds


def integer(word: bytes) -> int:
    if not _INTEGER.fullmatch(word):
        raise usage(f"{excerpt(word)} is not a decimal integer")
    return int(word)


def name(word: bytes) -> bytes:
    """The name of a transaction, a snapshot or a savepoint."""
    if not keys.is_file_name(word):
        raise usage(f"{excerpt(word)} is not a valid name: use 1 to 255 bytes and no slash")
    return word


def excerpt(word: bytes) -> str:
    return show(word[:80]) + ("..." if len(word) > 80 else "")
