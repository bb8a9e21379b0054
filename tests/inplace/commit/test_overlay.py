"""Commits on overlayfs, to a tree that lies in its lower layer."""

import os
from contextlib import contextmanager

import pytest

from tests.inplace.commit.support import Project
from tests.inplace.commit.test_applying import CASES
from tools.dircrash import ext4, planning, scripts
from txfs.errors import TxfsError


@contextmanager
def lowered(project):
    with ext4.overlaid(project.top):
        project.plan = planning.plan_for(project.case, project.top)
        yield project


def commits_or_has_links(project):
    try:
        assert project.commit() == []
    except TxfsError as error:
        assert "several names" in str(error) and not (project.path / ".txfs-commit").exists()
        return False
    assert project.differences() == []
    return True


@pytest.mark.parametrize("name", CASES)
def test_hard_cases(project, name):
    with lowered(project(*CASES[name])) as made:
        assert commits_or_has_links(made) == ("ln a b" not in CASES[name][0])


def test_random_work_leaves_the_same_tree(memory, disk):
    point, committed = disk("ext4"), 0
    for seed in range(400, 415):
        with lowered(Project(scripts.random_case(seed, memory, calls=25), point)) as made:
            committed += commits_or_has_links(made)
    assert committed > 4


def test_room_for_a_copy_is_found_missing_before_the_commit_point(project, disk):
    point = disk("tmpfs")
    with lowered(project("head -c 9M /dev/zero | tr '\\0' a > f", "mv f g", on=point)) as made:
        with pytest.raises(TxfsError, match=r"nothing was committed: .* too full"):
            made.commit()
        assert os.listdir(made.path) == ["f"]


def test_layers_on_two_filesystems_are_refused(project, disk):
    made = project("true", "touch f")
    with ext4.overlaid(made.top, os.fsencode(disk("tmpfs") / "layer"), "xino=off"):
        made.plan = planning.plan_for(made.case, made.top)
        with pytest.raises(TxfsError, match=r"nothing was committed: .* xino=on"):
            made.commit()
        assert os.listdir(made.path) == []
