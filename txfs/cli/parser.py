"""argparse, made quick to start, brief in its errors, and able to list what it accepts."""

from __future__ import annotations

import argparse

from txfs import durations
from txfs.cli.terminal import refuse

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        # Without a width, argparse imports shutil and its compressors to ask for one.
        super().__init__(prog, max_help_position=30, width=80)


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str, epilog: str) -> None:
        self.arguments: list[argparse.Action] = []
        # An abbreviation in someone's script would break when an option is added.
        super().__init__(prog, None, description, epilog, [], _Formatter, allow_abbrev=False)

    def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
        self.arguments.append(super().add_argument(*names, **settings))
        return self.arguments[-1]

    def flag(self, *names: str, help: str) -> None:
        self.add_argument(*names, action="store_true", help=help)

    def parse(self, words: list[str], known: argparse.Namespace) -> argparse.Namespace:
        # `parse_args` takes an option after a positional for the end of the optional ones.
        counts = [argument.nargs for argument in self.arguments if not argument.option_strings]
        if {"?", "*"}.intersection(counts[1:]) and "--" not in words:
            return self.parse_intermixed_args(words, known)
        return self.parse_args(words, known)

    def error(self, message: str) -> NoReturn:
        refuse(self.prog.removeprefix("txfs").strip(), message)


def duration(text: str) -> float:
    if not (seconds := durations.seconds(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive duration, {durations.FORMS}")
    return seconds


def duration_or_zero(text: str) -> float:
    if (seconds := durations.seconds(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration, {durations.FORMS}")
    return seconds


def count(text: str) -> int:
    if not _is_digits(text) or len(text) > 9:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count, such as 3")
    return int(text)


def integer(text: str) -> str:
    if not _is_digits(text[1:] if text.startswith(("+", "-")) else text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a decimal integer, such as 5 or -3")
    return text.removeprefix("+")


def byte_range(text: str) -> str:
    start, _, length = text.partition(":")
    if not (_is_digits(start) and _is_digits(length)):
        raise argparse.ArgumentTypeError(f"{text!r} is not START:LENGTH in bytes, such as 0:512")
    return text


def path(text: str) -> str:
    # Most likely an unset variable, which must not stand for the working directory.
    if not text:
        raise argparse.ArgumentTypeError("the path is empty; for the working directory, write .")
    return text


def new_name(text: str) -> str:
    if text in ("", ".", "..") or "/" in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not a name; use a word without a slash")
    return text


def pattern(text: str) -> str:
    # Most likely an unset variable.
    if not text.strip():
        raise argparse.ArgumentTypeError("the pattern is empty; write one as in .gitignore")
    return text


def _is_digits(text: str) -> bool:
    return text.isascii() and text.isdigit()
