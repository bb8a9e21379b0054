"""Starts the daemon of `txfs run --dir`. Each run waits for this, so it imports little."""

from typing import NoReturn

from txfs.daemon import deferring


def serve_directory(directory: str, channel: int, client: int, commits: bool = True) -> NoReturn:
    """Detach, and become that daemon."""
    with deferring.seldom_used_modules():
        from txfs.cli import fusermount
        from txfs.daemon import needs, process

    def daemon() -> None:
        needs.check_device()
        fusermount.find()
        with deferring.seldom_used_modules():
            needs.check_library()
            from txfs.daemon.directory import serve

        serve(directory, channel, client, commits)

    process.run_for_client(daemon, channel)
