"""Which build this is. An installation has its hot modules compiled, and a checkout has not."""

from importlib.util import find_spec


def is_compiled() -> bool:
    return find_spec("txfs._hot__mypyc") is not None
