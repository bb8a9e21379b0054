"""The hunks of a unified diff, in bounded time.

`difflib` alone takes minutes on a long text with many changes or few different lines. So lines
that occur once on each side are matched first, as in a patience diff, and it gets only the gaps.
"""

import bisect
from collections import Counter
from difflib import Match, SequenceMatcher

_MOST_PAIRS = 40_000
"""A gap with more pairs of lines than this is shown as replaced."""
_MOST_PAIRS_IN_ALL = 1_000_000


class _Matcher(SequenceMatcher[str]):
    def __init__(self, old: list[str], new: list[str]) -> None:
        super().__init__()
        self._old, self._new = old, new
        self._pairs_left = _MOST_PAIRS_IN_ALL

    def get_matching_blocks(self) -> list[Match]:
        ends = len(self._old), len(self._new)
        blocks: list[Match] = []
        i = j = 0
        for next_i, next_j in [*_anchors(self._old, self._new), ends]:
            anchor = Match(next_i, next_j, int(next_i < ends[0]))
            for block in [*self._match_gap(i, next_i, j, next_j), anchor]:
                last = blocks[-1] if blocks else None
                if last and (last.a + last.size, last.b + last.size) == block[:2]:
                    blocks[-1] = last._replace(size=last.size + block.size)
                elif block.size:
                    blocks.append(block)
            i, j = next_i + 1, next_j + 1
        return [*blocks, Match(*ends, 0)]

    def _match_gap(self, i: int, end_i: int, j: int, end_j: int) -> list[Match]:
        old, new = self._old[i:end_i], self._new[j:end_j]
        head = _common(old, new)
        tail = _common(old[head:][::-1], new[head:][::-1])
        old, new = old[head : len(old) - tail], new[head : len(new) - tail]
        middle = []
        if 0 < len(old) * len(new) <= min(_MOST_PAIRS, self._pairs_left):
            self._pairs_left -= len(old) * len(new)
            found = SequenceMatcher(None, old, new).get_matching_blocks()
            middle = [Match(i + head + a, j + head + b, size) for a, b, size in found]
        return [Match(i, j, head), *middle, Match(end_i - tail, end_j - tail, tail)]


def _common(old: list[str], new: list[str]) -> int:
    pairs = enumerate(zip(old, new, strict=False))
    return next((at for at, (one, other) in pairs if one != other), min(len(old), len(new)))


def _anchors(old: list[str], new: list[str]) -> list[tuple[int, int]]:
    """The longest series of unique lines that are in the same order on both sides."""
    in_old, in_new = Counter(old), Counter(new)
    places = {line: j for j, line in enumerate(new) if in_old[line] == in_new[line] == 1}
    ends: list[tuple[int, int]] = []
    before: dict[tuple[int, int], tuple[int, int] | None] = {}
    for pair in ((i, places[line]) for i, line in enumerate(old) if line in places):
        length = bisect.bisect(ends, pair[1], key=lambda end: end[1])
        before[pair] = ends[length - 1] if length else None
        ends[length : length + 1] = [pair]
    series = []
    last = ends[-1] if ends else None
    while last:
        series.append(last)
        last = before[last]
    return series[::-1]


def hunks(old_text: str, new_text: str) -> str:
    old, new, out = _lines(old_text), _lines(new_text), []
    for group in _Matcher(old, new).get_grouped_opcodes():
        first, last = group[0], group[-1]
        out.append(f"@@ -{_range(first[1], last[2])} +{_range(first[3], last[4])} @@\n")
        for tag, i, end_i, j, end_j in group:
            out += [(" " if tag == "equal" else "-") + line for line in old[i:end_i]]
            out += ["+" + line for line in new[j:end_j] if tag != "equal"]
    return "".join(
        line if line.endswith("\n") else line + "\n\\ No newline at end of file\n" for line in out
    )


def _range(start: int, end: int) -> str:
    return f"{end}" if end - start == 1 else f"{start + (end > start)},{end - start}"


def _lines(text: str) -> list[str]:
    *whole, last = text.split("\n")
    return [line + "\n" for line in whole] + ([last] if last else [])
