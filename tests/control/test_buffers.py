"""One user's open control files cannot fill the daemon's memory."""

import contextlib
import errno
import os

from tests.support.posix import USER, acting_as
from tests.support.waiting import fails_with, opened

LONGEST = b"length %d\n" % (16 << 20)


def test_requests_that_are_never_finished_count_against_their_user(make_mount):
    mount = make_mount("allow_other")

    def start_a_request():
        os.write(handles.enter_context(opened(mount.path / ".txfs/ctl", os.O_RDWR)), LONGEST)

    for _ in range(2):
        with contextlib.ExitStack() as handles:
            with acting_as(USER):
                for _ in range(8):
                    start_a_request()
                with fails_with(errno.ENOMEM):
                    start_a_request()
                mount.abort(mount.begin())
            start_a_request()
            with acting_as(USER + 1):
                start_a_request()
