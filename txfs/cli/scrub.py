"""`txfs scrub`."""

import contextlib
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator

from txfs.cli import places
from txfs.cli.terminal import complain, counted, print_json, size
from txfs.client import protocol
from txfs.errors import TxfsError
from txfs.text import harmless, show

_POLL_SECONDS = 0.2


def scrub(arguments: Namespace) -> int:
    point = places.mount(arguments)
    with _progress_bar(point) if sys.stderr.isatty() else contextlib.nullcontext():
        reply = protocol.ask(point, "scrub")
    if arguments.json:
        print_json({key: value for key, value in reply.items() if key != "ok"})
    else:
        repaired = reply["repaired"]
        copies = f"{repaired:,} damaged {'copy' if repaired == 1 else 'copies'}"
        outcome = f"repaired {copies}" if repaired else "repaired nothing"
        if reply["clean"] and not repaired:
            outcome = "found no damage"
        print(f"checked {size(reply['checked_bytes'])}; {outcome}")
        for problem in reply["problems"]:
            print(harmless(problem))
        for path in reply["damaged_files"]:
            print("damaged:", show(path))
    sys.stdout.flush()
    for side in reply["unchecked_sides"]:
        complain(f"the side {show(side or 'that is missing')} was not checked; see 'txfs status'")
    if reply["damaged_files"]:
        complain(
            f"{counted(len(reply['damaged_files']), 'file')} cannot be repaired; "
            "replace or delete what is listed, and delete the snapshots that hold it"
        )
    elif not reply["clean"]:
        complain("damage remains")
    return 0 if reply["clean"] else 1


@contextlib.contextmanager
def _progress_bar(point: str) -> Iterator[None]:
    """The daemon answers only at the end, so another thread asks how far it is."""
    from txfs.cli.screen import progress_towards

    ended = threading.Event()

    def follow() -> None:
        with contextlib.suppress(TxfsError):  # The scrub's own request says what is wrong.
            while not ended.wait(_POLL_SECONDS):
                if state := protocol.ask(point, "status")["scrub"]:
                    update(state["checked_bytes"], state["total_bytes"])

    with progress_towards("Scrubbing") as update:
        threading.Thread(target=follow, daemon=True).start()
        try:
            yield
        finally:
            ended.set()
