"""A plain reader. Every commit raises the generation in all files, so it must never see it fall.

Arguments: the ways to look, the last generation, and the files. Prints how many it saw.
"""

import functools
import mmap
import os
import random
import sys

descriptor = functools.cache(lambda name: os.open(name, os.O_RDONLY))
mapped = functools.cache(lambda name: mmap.mmap(descriptor(name), 0, prot=mmap.PROT_READ))
newest = 0


def by_pread(name):
    return int(os.pread(descriptor(name), 8, random.randrange(2048) * 8))


def by_mapping(name):
    offset = random.randrange(2048) * 8
    return int(mapped(name)[offset : offset + 8])


def by_open(name):
    with open(name, "rb", buffering=0) as file:
        return int(file.read(8))


def by_stat(name):
    return os.stat(name).st_size // 8 - 1


def by_fstat(name):
    return os.fstat(descriptor(name)).st_size // 8 - 1


def by_whole(name):
    data = os.pread(descriptor(name), 1 << 16, 0)
    assert len(data) // 8 - 1 >= newest, f"{name} has the length of {len(data) // 8 - 1}"
    return int(data[:8])


def by_sized(name):
    """A read that no commit overlaps gives exactly the bytes of one."""
    data = os.pread(descriptor(name), 1 << 16, 0)
    generation = int(data[:8])
    if generation == newest == int(os.pread(descriptor(name), 8, 0)):
        assert data == data[:8] * (1 + generation % 2 * 700), (generation, len(data), data[-8:])
    return generation


def by_listing(name):
    # A listing takes several calls, and a commit between them may hide both names.
    return min(map(int, os.listdir(name)), default=newest)


def by_names(name):
    assert not os.path.exists(f"{name}/{newest - 1}"), f"{name}/{newest - 1} is back"
    return newest if os.path.exists(f"{name}/{newest}") else max(newest + 1, by_listing(name))


if __name__ == "__main__":
    ways = [globals()["by_" + way] for way in sys.argv[1].split(",")]
    seen = set()
    while newest < int(sys.argv[2]):
        way, name = random.choice(ways), random.choice(sys.argv[3:])
        generation = way(name)
        assert generation >= newest, f"{way.__name__}({name}) gave {generation} after {newest}"
        if not seen:
            print("ready", flush=True)
        newest = generation
        seen.add(generation)
    print(len(seen))
