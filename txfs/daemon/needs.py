"""What every daemon needs of the system, and what to do if it is missing."""

import errno
import importlib
import os

from txfs.errors import TxfsError

_DEVICE = "/dev/fuse"
_BUILD_PACKAGES = "gcc pkg-config libfuse3-dev python3-dev"


def check_device() -> None:
    try:
        os.close(os.open(_DEVICE, os.O_RDWR))
    except PermissionError as error:
        raise TxfsError(
            errno.EACCES,
            f"this user may not open {_DEVICE}; mount as root, or have root allow it with "
            f"'chmod 666 {_DEVICE}', the usual mode",
        ) from error
    except OSError as error:
        raise TxfsError(
            errno.ENODEV,
            f"{_DEVICE} is missing; run 'sudo modprobe fuse', or start this container with "
            f"'--device {_DEVICE} --cap-add SYS_ADMIN'",
        ) from error


def check_library() -> None:
    try:
        importlib.import_module("txfs.fuse.kernel")
    except ImportError as error:
        if "libfuse" in str(error):
            missing, remedy = "libfuse3", "sudo apt install fuse3"
        elif error.name == "txfs.fuse._companion":
            missing = "the compiled part of txfs"
            remedy = f"sudo apt install {_BUILD_PACKAGES} && pip install ."
        elif error.name == "pyfuse3":
            missing = "pyfuse3"
            remedy = f"sudo apt install {_BUILD_PACKAGES} && pip install pyfuse3"
        else:
            raise
        raise TxfsError(errno.ENOENT, f"{missing} is missing; install it with '{remedy}'") from None
