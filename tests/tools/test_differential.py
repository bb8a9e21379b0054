"""The quick part of the differential test, and proof that it notices a difference."""

import os
import sys

import pytest

from tests.support.mounts import execute
from tools.differential.trees import MismatchError, require_same


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_random_operations_agree_with_the_host(scratch, seed):
    options = "--seed", str(seed), "--seeds", "1", "--steps", "600", "--directory", scratch
    result = execute(sys.executable, "-m", "tools.differential", *options, timeout=110)
    assert "0 of 1 seeds failed" in result.stdout and "commit" in result.stdout


@pytest.mark.parametrize(
    "script",
    [
        "printf 2 > a; touch -r b a",
        "chmod u+x a",
        "touch -d @1 a",
        "setfattr -n user.a a",
        "ln -sf b link",
        "ln -f a b2; ln -f b a2",
        "mkdir d",
    ],
)
def test_the_comparison_sees(scratch, script):
    for name in "host", "other":
        os.mkdir(root := scratch / name)
        setup = "printf 1 | tee a > b; ln a a2; ln b b2; ln -s a link"
        execute("sh", "-ec", setup, cwd=root)
    require_same(scratch / "host", root)
    execute("sh", "-ec", script, cwd=root)
    with pytest.raises(MismatchError):
        require_same(scratch / "host", root)
