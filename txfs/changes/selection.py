"""Which paths `--only` and `--exclude` choose. Patterns are those of a `.gitignore` at the root.

No pattern can stall the daemon. All patterns of a list form one automaton that reads a path name by
name, so `**` never backtracks and literal names cost one lookup however many there are. Within a
name, each `*` is matched once and for all.
"""

import errno
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from txfs.changes.pacing import Pace
from txfs.errors import TxfsError
from txfs.text import show

MAX_PATTERNS = 10_000
MAX_WILD_BYTES = 4096
"""Of all the names with wildcards in one list of patterns."""
_MAX_NAMES = 40_000
_DIRECTORIES_KEPT = 1024
_CLASSES = {
    b"alnum": rb"0-9A-Za-z",
    b"alpha": rb"A-Za-z",
    b"blank": rb" \t",
    b"cntrl": rb"\x00-\x1f\x7f",
    b"digit": rb"0-9",
    b"graph": rb"!-~",
    b"lower": rb"a-z",
    b"print": rb" -~",
    b"punct": rb"!-/:-@\[-`{-~",
    b"space": rb" \t-\r",
    b"upper": rb"A-Z",
    b"xdigit": rb"0-9A-Fa-f",
}
_LITERAL = re.compile(rb"(?:[^*?[\\]|\\.)*+", re.DOTALL)
_ESCAPE = re.compile(rb"\\(.)", re.DOTALL)
_MEMBER = rb"\[:([a-z]*):\]|(\\.|[^\\])(?:-(\\.|[^\\\]]))?"
_TOKEN = re.compile(rb"\*+|\[[!^]?+(?>%b)(?:(?!\])(?>%b))*+\]|\\?." % (_MEMBER, _MEMBER), re.DOTALL)


class _State:
    """How far some patterns have been matched."""

    __slots__ = ("any_depth", "last_for", "literal", "repeats", "wild")

    def __init__(self, repeats: bool = False) -> None:
        self.literal: dict[bytes, _State] = {}
        self.wild: dict[re.Pattern[bytes], _State] = {}
        self.any_depth: _State | None = None
        self.repeats = repeats
        self.last_for = [0, 0]
        """The last pattern that ends here, for a file and for a directory. Negative with `!`."""


class _Progress(NamedTuple):
    states: list[_State]
    matched: bool


class _Patterns:
    def __init__(self, option: str, patterns: Sequence[bytes], final: bool) -> None:
        """With `final`, nothing below a directory that matches can be taken out again by `!`."""
        self._start, self._final = _State(), final
        self._wild_bytes = 0
        self._directories: dict[bytes, _Progress] = {}
        names = sum(pattern.count(b"/") + 1 for pattern in patterns)
        if len(patterns) > MAX_PATTERNS or names > _MAX_NAMES:
            raise TxfsError(errno.E2BIG, f"too many of {option}; name their directories instead")
        for rank, pattern in enumerate(patterns, 1):
            try:
                self._add(rank, pattern)
            except ValueError as error:
                raise TxfsError(errno.EINVAL, f"{option} {show(pattern[:200])}: {error}") from None

    def _add(self, rank: int, pattern: bytes) -> None:
        if pattern.startswith(b"!"):
            rank, pattern = -rank, pattern[1:]
        if not pattern or b"\0" in pattern:
            raise ValueError("a pattern cannot be empty or hold a zero byte")
        names = [name for name in pattern.split(b"/") if name not in (b"", b".")]
        if b".." in names:
            raise ValueError("a pattern starts at the root, so it cannot hold `..`")
        if names[-1:] == [b"**"]:
            names.append(b"*")
        if names and b"/" not in pattern.rstrip(b"/"):
            names.insert(0, b"**")
        state = self._start
        for name in names:
            state = self._after(state, name)
        state.last_for = [state.last_for[0] if pattern.endswith(b"/") else rank, rank]

    def _after(self, state: _State, name: bytes) -> _State:
        if _LITERAL.fullmatch(name):
            return state.literal.setdefault(_ESCAPE.sub(rb"\1", name), _State())
        if name == b"**" and (state.repeats or state.any_depth):
            return state.any_depth or state
        self._wild_bytes += len(name)
        if self._wild_bytes > MAX_WILD_BYTES:
            raise ValueError(f"names with wildcards take over {MAX_WILD_BYTES} bytes; use fewer")
        if name == b"**":
            state.any_depth = _State(repeats=True)
            return state.any_depth
        return state.wild.setdefault(_compiled(name), _State())

    async def match(self, path: bytes, is_directory: bool, pace: Pace) -> bool:
        top = _Progress([self._start], self._start.last_for[True] > 0)
        if path == b".":
            return top.matched
        directory, _, last = path.rpartition(b"/")
        progress = self._directories.get(directory)
        if not progress:
            progress = top
            for name in directory.split(b"/") if directory else ():
                progress = self._read(progress, name, True)
                await pace.step()
            if len(self._directories) >= _DIRECTORIES_KEPT:
                self._directories.clear()
            self._directories[directory] = progress
        await pace.step()
        return self._read(progress, last, is_directory).matched

    def _read(self, progress: _Progress, name: bytes, is_directory: bool) -> _Progress:
        if progress.matched and self._final:
            return progress
        reached = []
        for state in {*progress.states, *filter(None, (s.any_depth for s in progress.states))}:
            reached += [after for wild, after in state.wild.items() if wild.fullmatch(name)]
            reached += filter(None, [state.literal.get(name), state if state.repeats else None])
        last = max((state.last_for[is_directory] for state in reached), key=abs, default=0)
        return _Progress(reached, last > 0 if last else progress.matched)


def _compiled(name: bytes) -> re.Pattern[bytes]:
    parts = [b""]  # What lies between the stars.
    for token in (match[0] for match in _TOKEN.finditer(name)):
        if token in (b"[", b"\\"):
            what = "a `[` is not closed" if token == b"[" else "a name ends in a backslash"
            raise ValueError(f"{what}; put a backslash before it to match it as it is")
        if token.startswith(b"*"):
            parts.append(b"")
        elif token.startswith(b"["):
            parts[-1] += _bracket(token[1:-1])
        else:
            parts[-1] += b"." if token == b"?" else re.escape(token[-1:])
    middle = b"".join(b"(?>.*?%b)" % part for part in parts[1:-1])
    return re.compile(parts[0] + (middle + b".*" + parts[-1] if parts[1:] else b""), re.DOTALL)


def _bracket(inside: bytes) -> bytes:
    negated, members = inside.startswith((b"!", b"^")), b""
    for match in re.finditer(_MEMBER, inside[negated:], re.DOTALL):
        named, low, high = match.groups()
        if low and low[-1] <= (high or low)[-1]:
            members += b"\\x%02x-\\x%02x" % (low[-1], (high or low)[-1])
        elif named in _CLASSES:
            members += _CLASSES[named]
        else:
            raise ValueError(f"{show(match[0])} is neither a rising range nor a known class")
    return b"[%b%b]" % (b"^" * negated, members)


def _as_pattern(path: bytes) -> bytes:
    return b"/" + re.sub(rb"[*?[\\]", rb"\\\g<0>", path.rstrip(b"/"))


class Selection:
    """A path is chosen if it is within `only` and within `paths`, and not within `exclude`."""

    def __init__(
        self, only: Sequence[bytes] = (), exclude: Sequence[bytes] = (), paths: Sequence[bytes] = ()
    ) -> None:
        self.is_everything = not (only or exclude or paths)
        self.names_some = bool(only or paths)
        """It says what to take, and not just what to leave."""
        self.leaves_some = bool(exclude)
        lists = ("--only", only), ("PATH", [*map(_as_pattern, paths)])
        self._required = [_Patterns(option, some, final=False) for option, some in lists if some]
        self._excluded = _Patterns("--exclude", exclude, final=True)
        self._pace = Pace()

    async def excludes(self, path: bytes, is_directory: bool) -> bool:
        return await self._excluded.match(path, is_directory, self._pace)

    async def chooses(self, paths: Iterable[bytes], is_directory: bool) -> bool:
        """`paths` lead to the same name, before and after the move of a directory above it."""
        if self.is_everything:
            return True
        chosen = False
        for path in paths:
            if await self.excludes(path, is_directory):
                return False
            within = [await one.match(path, is_directory, self._pace) for one in self._required]
            chosen = chosen or all(within)
        return chosen


EVERYTHING = Selection()
