"""Hunks turn the old text into the new, stay small, and never compare all pairs of lines."""

import difflib
import random
import re

import pytest

from txfs.changes import hunks as module
from txfs.changes.hunks import hunks


def applied(old, patch):
    lines, result, at = old.splitlines(keepends=True), [], 0
    for line in patch.replace("\n\\ No newline at end of file\n", "\0\n").split("\n")[:-1]:
        text = line[1:-1] if line.endswith("\0") else line[1:] + "\n"
        if header := re.match(r"@@ -(\d+)(,0)?", line):
            start = int(header[1]) - (not header[2])
            result, at = result + lines[at:start], start
            continue
        if line[0] != "+":
            assert lines[at] == text
            at += 1
        if line[0] != "-":
            result.append(text)
    return "".join(result + lines[at:])


@pytest.mark.parametrize("variety", [2, 20, 10_000])
def test_random_edits(variety):
    chance = random.Random(variety)

    def some(most):
        return [str(chance.randrange(variety)) for _ in range(chance.randrange(most))]

    for _ in range(300):
        old = some(chance.choice([3, 40, 400]))
        new = old.copy()
        for _ in range(chance.randrange(6)):
            at = chance.randint(0, len(new))
            new[at : at + chance.randrange(5)] = some(5)
        before, after = ("\n".join(side) + chance.choice(["", "\n"]) for side in (old, new))
        assert applied(before, hunks(before, after)) == after


def test_a_small_change_in_a_repetitive_text_stays_small():
    old = "same\n" * 50_000
    assert hunks(old + "a\n" + old, old + "b\n" + old) == (
        "@@ -49998,7 +49998,7 @@\n" + " same\n" * 3 + "-a\n+b\n" + " same\n" * 3
    )


@pytest.mark.parametrize("variety", [150, 10**9])
def test_the_work_is_bounded(monkeypatch, variety):
    pairs = []

    def counting(junk, old, new):
        pairs.append(len(old) * len(new))
        return difflib.SequenceMatcher(junk, old, new)

    monkeypatch.setattr(module, "SequenceMatcher", counting)
    chance = random.Random(0)
    old = [f"{chance.randrange(variety)}\n" for _ in range(20_000)]
    new = [line if number % 2 else f"x{line}" for number, line in enumerate(old)]
    assert applied("".join(old), hunks("".join(old), "".join(new))) == "".join(new)
    assert sum(pairs) <= 1_000_000
