"""Tells the companion which handler takes which request, and which of its fields."""

from collections.abc import Callable

from txfs.fuse._companion import set_express
from txfs.fuse.express.door import Answer, Door
from txfs.fuse.express.files import Files
from txfs.fuse.express.metadata import Metadata
from txfs.fuse.express.names import Names


def install(door: Door, drops_after_direct_write: bool) -> None:
    names, metadata, files = Names(door), Metadata(door), Files(door, drops_after_direct_write)
    # The opcodes and the layouts are those of `linux/fuse.h`.
    table: list[tuple[int, str, Callable[..., Answer]]] = [
        (1, "s", names.lookup),
        (2, "Q", names.forget),
        (3, "", metadata.getattr),
        (4, "I---Q--qq--II-I-II", metadata.setattr),
        (5, "", metadata.readlink),
        (6, "ss", names.symlink),
        (9, "IIs", names.mkdir),
        (10, "s", names.unlink),
        (11, "s", names.rmdir),
        (12, "Qss", names.rename),
        (13, "Qs", names.link),
        (14, "I", files.open),
        (15, "QQII", files.read),
        (16, "QQ-I--I-y", files.write),
        (18, "Q", files.release),
        (21, "-Isy", metadata.setxattr),
        (22, "I-s", metadata.getxattr),
        (23, "I", metadata.listxattr),
        (24, "s", metadata.removexattr),
        (27, "", names.opendir),
        (29, "Q", files.releasedir),
        (35, "III-s", files.create),
        (42, "--y", names.forget_many),
        (44, "--QI", names.readdir),
        (45, "QI-ss", names.rename2),
        (47, "QQQQQQ", files.copy),
    ]
    for opcode, layout, handler in table:
        set_express(opcode, layout, handler, door.judge)
