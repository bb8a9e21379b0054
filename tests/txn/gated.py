"""The `txfs` command, with a disk whose syncs stand still while the file named first exists."""

import os
import sys
import time

from txfs.cli.main import main
from txfs.store.disk import HostDisk

if __name__ == "__main__":
    gate, sync = sys.argv.pop(1), HostDisk.sync

    def gated_sync(disk, name):
        while os.path.exists(gate):
            time.sleep(0.01)
        sync(disk, name)

    HostDisk.sync = gated_sync
    sys.exit(main())
