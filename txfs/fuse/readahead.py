"""How far the kernel reads ahead in the files that are opened from now on.

Longer requests make a long read much faster. But there is one setting for the whole mount, and a
transaction locks all that is read for it. So it is raised only while no view takes locks.
"""

import contextlib
import io

_USUAL, _FAR = b"128\n", b"512\n"  # KiB


class KernelReadAhead:
    """It does nothing unless the daemon may write to `/sys`, as root usually may."""

    def __init__(self) -> None:
        self._setting: io.FileIO | None = None
        self._value = _USUAL

    def attach(self, device: bytes) -> None:
        """Once the kernel has had the answer to its `INIT`, which resets the setting."""
        # It stays open, since after an unmount the name can come to be another mount's.
        with contextlib.suppress(OSError):
            self._setting = io.FileIO(b"/sys/class/bdi/%b/read_ahead_kb" % device, "r+")

    def set_far(self, far: bool) -> None:
        wanted = _FAR if far else _USUAL
        if self._setting is None or wanted == self._value:
            return
        with contextlib.suppress(OSError):
            self._setting.seek(0)
            if self._setting.read(64) == self._value:  # Else an administrator has chosen.
                self._setting.write(wanted)
                self._value = wanted
