"""Runs the `txfs` command in forks of a process that has already imported the daemon.

Importing is most of what `mount` and `check` cost, and hundreds of tests need both only as their
frame. Tests of the commands themselves start them afresh, with `mounts.txfs`.
"""

import atexit
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import traceback

# The first loads the companion, which has to come before pyfuse3.
_MODULES = "fuse.kernel", "daemon.serving", "backup.check", "cli.mount", "cli.umount", "cli.offline"


class Preloaded:
    def __init__(self):
        self._server = self._settings = None
        self._turn = threading.Lock()
        atexit.register(self._stop)

    def run(self, arguments, environment, timeout):
        """Returns the exit status, and all that the command printed. Paths must be absolute."""
        request = [*map(os.fsdecode, arguments)], environment, timeout
        settings = {name: environment[name] for name in environment if name.startswith("PYTHON")}
        with self._turn:
            if settings != self._settings:  # Python reads these only when it starts.
                self._stop()
                self._settings = settings
            self._server = self._server or subprocess.Popen(
                [sys.executable, "-P", __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                cwd="/",
                env=environment,
                text=True,
                start_new_session=True,
            )
            try:
                print(json.dumps(request), file=self._server.stdin, flush=True)
                return json.loads(self._server.stdout.readline())
            except BaseException:
                self._stop()  # or its late answer would be taken for the next
                raise

    def _stop(self):
        server, self._server = self._server, None
        if server:
            server.kill()
            server.communicate()


def _become_command(main, output, arguments, environment, timeout):
    status = 1
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv = ["txfs", *arguments]
        signal.alarm(timeout)
        status = main()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _serve():
    from txfs.cli.main import main

    for module in _MODULES:
        importlib.import_module(f"txfs.{module}")
    for line in sys.stdin:
        with tempfile.TemporaryFile() as output:
            if not (child := os.fork()):
                _become_command(main, output.fileno(), *json.loads(line))
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            output.seek(0)
            print(json.dumps([status, os.fsdecode(output.read())]), flush=True)


if __name__ == "__main__":
    _serve()
