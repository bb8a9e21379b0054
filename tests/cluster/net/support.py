"""What the tests of a host's real surroundings share."""

import functools

import trio

from tests.support.mounts import PATIENCE


def in_trio(test):
    @functools.wraps(test)
    def run(**arguments):
        async def main():
            with trio.fail_after(PATIENCE):
                await test(**arguments)

        trio.run(main)

    return run


async def until(condition):
    while not condition():
        await trio.sleep(0.005)
