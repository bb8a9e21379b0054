"""A directory as another machine would see it over the network: through a cache of its own."""

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from tools.loopback.etcd import start_tied


@contextlib.contextmanager
def cached(directory: Path, point: Path) -> Iterator[Path]:
    """Bytes and names can be stale, and locks stay on this side."""
    point.mkdir(parents=True, exist_ok=True)
    options = "kernel_cache,attr_timeout=60,entry_timeout=60,negative_timeout=60"
    command = ["bindfs", "-f", "--multithreaded", "--no-allow-other", "-o", options]
    process = start_tied([*command, directory, point], log := point.with_suffix(".log"))
    try:
        while not os.path.ismount(point):
            if process.poll() is not None:
                raise OSError(f"bindfs has failed: {log.read_text()}")
            time.sleep(0.01)
        yield point
    finally:
        subprocess.run(["fusermount3", "-quz", point], check=False)
        process.kill()
        process.wait()
