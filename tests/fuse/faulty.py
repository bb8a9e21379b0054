"""Runs `txfs` with bugs that strike, half way through, whatever involves the word `bug`."""

import sys

from txfs.cli.main import main
from txfs.fs import contents, directories, namespace
from txfs.fuse.express import wire
from txfs.views import recall


def fail_after(owner, name, strikes):
    original = getattr(owner, name)

    def faulty(*arguments, **keywords):
        result = original(*arguments, **keywords)
        if strikes(*arguments):
            raise ZeroDivisionError
        return result

    setattr(owner, name, faulty)


if __name__ == "__main__":
    fail_after(namespace, "rename", lambda tx, caller, old, new, *_: new[1] == b"bug")
    fail_after(directories, "lookup", lambda reader, directory, name, *_: name == b"lookup-bug")
    for change in "write", "replace":
        fail_after(contents, change, lambda *arguments: b"bug" in arguments)
    fail_after(wire, "listed", lambda name, node, mode, *_: mode & 0o777 == 0o123)
    fail_after(recall.inodes, "unpack_delta", lambda value: b"\xcd\x81\x53" in value)  # 0o100523
    sys.exit(main())
