"""A command's declaration. Only the parser in use is ever built."""

from __future__ import annotations

from txfs.cli.parser import Parser

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeAlias

    Declare: TypeAlias = Callable[[Parser], None]


class Command:
    def __init__(self, name: str, handler: str, example: str, declare: Declare) -> None:
        self.name = name
        self.handler = handler  # module.function in this package
        self.example = example
        self.declare = declare
        self.description = "\n".join(map(str.strip, (declare.__doc__ or "").strip().split("\n")))
        self.summary = self.description.partition("\n")[0]

    def parser(self) -> Parser:
        parser = Parser(f"txfs {self.name}", self.description, f"example:\n  {self.example}")
        self.declare(parser)
        return parser


class Catalog(dict[str, Command]):
    """Commands by name, in the order of the help."""

    def add(self, name: str, handler: str, example: str) -> Callable[[Declare], Declare]:
        """Registers a function that declares a command's arguments. Its docstring is the help."""

        def register(declare: Declare) -> Declare:
            self[name] = Command(name, handler, example, declare)
            return declare

        return register
