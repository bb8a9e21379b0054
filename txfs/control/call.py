"""One control command as its function gets it: its words, who gave it, and to which tree."""

from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple

from txfs.changes.packed import Text
from txfs.control.realms import Realm, Realms
from txfs.control.replies import Reply
from txfs.control.session import Session
from txfs.control.syntax import Arguments, usage
from txfs.txn.transaction import Transaction


class Call(NamedTuple):
    name: str
    words: list[bytes]
    session: Session
    realm: Realm
    """The tree whose control file got the command."""
    realms: Realms

    def arguments(
        self, flags: Collection[str] = (), valued: Collection[str] = (), options_first: bool = False
    ) -> Arguments:
        return Arguments(self.name, self.words, flags, valued, options_first)

    def own_transaction(self) -> Transaction:
        if not self.session.tx:
            raise usage("this command needs a transaction; send it to the ctl in its view")
        return self.realm.lifecycle.owned(self.session.caller, self.session.tx)

    def named_transaction(self, arguments: Arguments) -> Transaction:
        if names := arguments.expect("[TX]" if self.session.tx else "TX"):
            return self.realm.lifecycle.find(self.session.caller, names[0])
        return self.own_transaction()


Command = Callable[[Call], Awaitable[Reply | Text | None]]
