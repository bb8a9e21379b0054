"""A directory with a plan for it, made without a view."""

import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import pytest

from tools.dircrash import planning, scripts, trees
from txfs.errors import TxfsError
from txfs.inplace.commit import committing, recovery, redo


class Stopped(BaseException):
    pass


class Project:
    def __init__(self, case, on):
        self.case = case
        self.top = os.fsencode(tempfile.mkdtemp(dir=on))
        os.rmdir(self.top)
        trees.build(case.old, self.top)
        self.path = Path(os.fsdecode(self.top)) / "project"
        self.plan = planning.plan_for(case, self.top)
        self.told = []

    @classmethod
    def scripted(cls, setup, change, user, setup_user, memory, on):
        first = scripts.shell(setup, user if setup_user is None else setup_user)
        made = cls(planning.make_case(user, first, scripts.shell(change, user), memory), on)
        time.sleep(0.01)  # so that a change by the test gets a later time
        return made

    def commit(self, **options):
        with trees.acting_as(self.case.user):
            return committing.commit(self.plan, tell=self.told.append, **options)

    def stop_after_commit_point(self):
        with mock.patch.object(redo, "finish", side_effect=Stopped), pytest.raises(Stopped):
            self.commit()

    def recover(self, **options):
        with trees.acting_as(self.case.user):
            return recovery.recover(str(self.path), self.told.append, **options)

    def shell(self, script, user=None):
        scripts.shell(script, self.case.user if user is None else user)(self.path)

    def differences(self):
        """From what the script left when it ran directly."""
        return trees.differences(trees.picture(self.case.new), trees.picture(trees.read(self.top)))

    def everything(self):
        """With all three times of every file."""
        state = trees.read(self.top)
        found = [os.lstat(os.path.join(self.top, path)) for path, _ in state.walk()]
        return state, [(s.st_atime_ns, s.st_mtime_ns, s.st_ctime_ns) for s in found]

    def refusal(self, **options):
        """The error of a commit, which must have changed nothing."""
        before = self.everything()
        with pytest.raises(TxfsError) as raised:
            self.commit(**options)
        assert self.everything() == before
        assert str(raised.value).startswith("nothing was committed: ")
        return raised.value

    def kept(self):
        """The contents of the files that were kept, by their names less the numbers."""
        files = [path for path in self.path.glob("txfs-kept-*/**/*") if path.is_file()]
        return {path.name.split("-", 1)[-1]: path.read_text() for path in files}
