"""`--ask`: shows changes, and does with them what the user says.

On a terminal only a whole "no" drops work. Every other way out leaves it in a branch.
"""

from __future__ import annotations

import enum
import re
import shlex
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING

from txfs.cli import diffs
from txfs.cli.review import summary
from txfs.cli.review.console import Console
from txfs.cli.review.proposals import Commit, Merge, Proposal
from txfs.cli.terminal import complain, complain_of, counted
from txfs.client.protocol import options, selection
from txfs.errors import TxfsError
from txfs.text import show

if TYPE_CHECKING:
    from txfs.client.protocol import Reply

_MOST_COUNTED = 500  # changes whose lines are counted for the summary, which means reading them
_NUMBERS = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_HELP = {
    "yes": "y        {verb} what is listed",
    "no": "n        {no}",
    "patch": "p [N..]  page through the changed lines; folded directories only by their numbers",
    "list": "l [N..]  page through all paths, also those in folded directories",
    "select": "s [N..]  take only some: 1 3-5, or all but some: !2, or patterns: *.py !tests/",
    "all": "a        undo that choice",
    "keep": "k [NAME] {verb} nothing now, and keep the changes as a branch",
    "prefer": "prefer branch|mount   say which side wins the conflicts",
}


class Verdict(enum.Enum):
    EMPTY = "there was nothing to ask about"
    ACCEPTED = "it is committed or merged"
    DECLINED = "it is not"


def review(proposal: Proposal, arguments: Namespace, status: int) -> Verdict:
    """`status` is that of the command that made the changes."""
    console = Console()
    if console.is_terminal:
        return _Dialogue(proposal, arguments, console).hold(status)
    return _ask_a_script(proposal, arguments, console)


def _ask_a_script(proposal: Proposal, arguments: Namespace, console: Console) -> Verdict:
    chosen = diffs.chosen(arguments)
    changes = proposal.changes(diffs.diff_options(arguments))
    diffs.print_diff(changes, arguments)
    if not changes:
        return Verdict.EMPTY
    question = f"{proposal.verb} {counted(len(changes), 'change')}? [y]es, [N]o, [p]atch: "
    while (answer := (console.ask(question) or "").lower()) in ("p", "patch"):
        words = [*options(patch=True, stat=arguments.stat), *chosen]
        diffs.print_diff(proposal.changes(words), arguments)
    if answer in ("y", "yes"):
        proposal.accept(chosen)
        return Verdict.ACCEPTED
    if answer in ("n", "no") and isinstance(proposal, Commit):
        proposal.drop_rest()
    return Verdict.DECLINED


class _Mistake(Exception):
    """An answer that cannot be acted on. The question is asked again."""


class _Dialogue:
    def __init__(self, proposal: Proposal, arguments: Namespace, console: Console) -> None:
        self._proposal = proposal
        self._arguments = arguments
        self._console = console
        self._only: list[str] = arguments.only
        self._exclude: list[str] = arguments.exclude
        self._changes: list[Reply] = []
        self._rows: list[summary.Row] = []
        self._offered = 0  # how many changes there are before the user selects among them
        self._keepable: Commit | None = None  # if what it leaves out can go to a branch

    def hold(self, status: int) -> Verdict:
        self._load()
        if not self._changes:
            self._console.say(self._why_empty())
            return Verdict.EMPTY
        if isinstance(self._proposal, Commit) and self._proposal.scope.insure():
            self._keepable = self._proposal
        self._show(with_patch=self._arguments.patch)
        if status:
            self._console.say(f"The last command failed, with status {status}.")
        while True:
            try:
                if verdict := self._turn():
                    return verdict
            except _Mistake as mistake:
                self._console.say(str(mistake))
            except KeyboardInterrupt:
                self._console.say("")
            except TxfsError as error:
                if not self._proposal.survives(error):
                    raise
                complain_of(error)
                self._load()
                self._show()

    def _turn(self) -> Verdict | None:
        answer = self._console.ask(self._question())
        if answer is None:
            if isinstance(self._proposal, Merge) or self._console.is_gone:
                return Verdict.DECLINED
            if self._keepable:
                return self._keep(self._spare_name())
            if isinstance(self._proposal, Commit) and self._proposal.scope.keeping is not None:
                return Verdict.DECLINED  # Those of an ordinary directory are saved outside it.
            raise _Mistake("These changes cannot be kept as a branch. Answer y or n.")
        word, _, rest = answer.partition(" ")
        for name, action in self._actions().items():
            if word.lower() in (name, name[0]) and not (rest and name in ("yes", "no")):
                return action(rest.strip())
        if word not in ("", "?", "h", "help"):
            self._console.say(f"{show(answer)} is not an answer. Nothing has been done.")
        self._console.say(self._help())
        return None

    def _actions(self) -> dict[str, Callable[[str], Verdict | None]]:
        actions: dict[str, Callable[[str], Verdict | None]] = {
            "yes": self._yes,
            "no": self._no,
            "patch": self._patch,
            "list": self._list,
        }
        if self._proposal.can_select:
            actions |= {"select": self._select, "all": self._all}
        if self._keepable:
            actions["keep"] = self._keep
        if isinstance(self._proposal, Merge):
            actions["prefer"] = self._prefer
        return actions

    def _question(self) -> str:
        count = counted(self._offered, "change")
        if self._has_selected:
            count = f"{len(self._changes):,} of {count}"
        offers = [name for name in self._actions() if name not in ("list", "all", "prefer")]
        keys = ", ".join(f"[{name[0]}]{name[1:]}" for name in offers)
        return f"{self._proposal.verb} {count}? {keys}, [?]: "

    def _help(self) -> str:
        stays = isinstance(self._proposal, Merge) or self._proposal.keeps_rest
        no = "leave the changes in the branch" if stays else "drop the changes for good"
        lines = (_HELP[name] for name in self._actions())
        return "\n".join(
            "  " + line.format(verb=self._proposal.verb.lower(), no=no) for line in lines
        )

    # What is shown

    @property
    def _has_selected(self) -> bool:
        return (self._only, self._exclude) != (self._arguments.only, self._arguments.exclude)

    def _why_empty(self) -> str:
        given = options(only=bool(self._only), exclude=bool(self._exclude))
        if not given or not (left_out := len(self._proposal.changes([]))):
            return "No changes."
        return (
            f"Nothing to {self._proposal.verb.lower()}: "
            f"{counted(left_out, 'change')}, left out by {' and '.join(given)}."
        )

    def _load(self) -> None:
        self._changes = self._proposal.changes(selection(self._only, self._exclude))
        self._rows = summary.rows(self._changes, self._proposal.root)
        if not self._has_selected:
            self._offered = len(self._changes)

    def _show(self, with_patch: bool = False) -> None:
        if self._arguments.json or not sys.stdout.isatty():  # a program reads it
            words = options(patch=self._arguments.patch, stat=self._arguments.stat)
            words += selection(self._only, self._exclude)
            diffs.print_diff(self._proposal.changes(words), self._arguments)
            return
        if with_patch:
            self._patch("")
        single = [row.changes[0] for row in self._rows if row.folded is None]
        if 0 < len(single) <= _MOST_COUNTED:
            counts = {_key(change): change for change in self._details(self._unfolded(), "--stat")}
            for change in single:
                change.update(counts.get(_key(change), ()))
        lines, room = summary.lines(self._rows), max(shutil.get_terminal_size().lines - 4, 10)
        if len(lines) > room:
            tail = min(len(lines) - len(single), room // 2)  # the folded ones come last
            hidden = slice(room - tail, len(lines) - tail)
            lines[hidden] = [f"  ... and {len(lines[hidden]):,} more, which l lists"]
        print(*lines, sep="\n", flush=True)
        undecided = isinstance(self._proposal, Merge) and not self._proposal.prefer
        if undecided and any(change.get("conflict") for change in self._changes):
            self._console.say("Select around the conflicts, or answer: prefer branch, prefer mount")

    def _unfolded(self) -> list[summary.Row]:
        return [row for row in self._rows if row.folded is None]

    def _details(self, rows: list[summary.Row], option: str) -> list[Reply]:
        """The changes of `rows` with patches or counts, which cost a read of each file."""
        wanted = {_key(change) for row in rows for change in row.changes}
        unwanted = [row for row in self._rows if row.folded and _key(row.changes[0]) not in wanted]
        exclude = [*self._exclude, *_patterns(unwanted)]
        try:
            changes = self._proposal.changes([option, *selection(self._only, exclude)])
        except TxfsError as error:
            if not self._proposal.survives(error):
                raise
            # Something has moved into or out of a folded directory.
            changes = self._proposal.changes([option, *selection(self._only, self._exclude)])
        return [change for change in changes if _key(change) in wanted]

    def _patch(self, numbers: str) -> None:
        rows = self._numbered(numbers.split()) or self._unfolded() or self._rows
        self._console.page(diffs.lines(self._details(rows, "--patch")))

    def _list(self, numbers: str) -> None:
        wanted, lines = self._numbered(numbers.split()), []
        for row, line in zip(self._rows, summary.lines(self._rows), strict=True):
            if not wanted or row in wanted:
                lines.append(line)
                lines += (f"        {diffs.headline(one)}" for one in row.changes if row.folded)
        self._console.page(lines)

    def _numbered(self, words: list[str]) -> list[summary.Row]:
        rows = []
        for word in words:
            match = _NUMBERS.fullmatch(word)
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
            if not 1 <= first <= last <= len(self._rows):
                raise _Mistake(f"{show(word)} is not among the numbers 1-{len(self._rows)}.")
            rows += self._rows[first - 1 : last]
        return rows

    # What is decided

    def _select(self, answer: str) -> None:
        answer = answer or self._console.ask("Which? Such as 1 3-5, or !2, or *.py: ") or ""
        try:
            words = shlex.split(re.sub(r"(?<=[0-9]),", " ", answer))
        except ValueError:
            raise _Mistake("A quote is not closed.") from None
        only: list[str] = []
        exclude: list[str] = []
        for word in words:
            item = word.removeprefix("!")
            patterns = _patterns(self._numbered([item])) if _NUMBERS.fullmatch(item) else [item]
            (only if item == word else exclude).extend(patterns)
        only, exclude = only or self._only, self._exclude + exclude
        try:
            if not self._proposal.changes(selection(only, exclude)):
                raise _Mistake("That would leave no change.")
        except TxfsError as error:
            if not self._proposal.survives(error):
                raise
            complain(str(error))
            return
        self._choose(only, exclude)

    def _all(self, _: str) -> None:
        self._choose(self._arguments.only, self._arguments.exclude)

    def _choose(self, only: list[str], exclude: list[str]) -> None:
        self._only, self._exclude = only, exclude
        self._load()
        self._show()

    def _prefer(self, side: str) -> None:
        if side not in ("branch", "mount") or not isinstance(self._proposal, Merge):
            raise _Mistake("Answer 'prefer branch' or 'prefer mount'.")
        self._proposal.prefer = side
        self._console.say(f"Where they conflict, the {side}'s version wins.")

    def _yes(self, _: str) -> Verdict:
        if len(self._changes) < self._offered and not self._proposal.keeps_rest:
            self._settle_the_rest()
        self._proposal.accept(selection(self._only, self._exclude))
        return Verdict.ACCEPTED

    def _settle_the_rest(self) -> None:
        if isinstance(self._proposal, Merge):
            self._proposal.keep_rest()
        elif self._keepable:
            spare = self._spare_name()
            name = self._console.ask(f"Keep the rest as branch [{spare}], or 'no' to drop it: ")
            if name is None:
                raise _Mistake("Nothing has been committed.")
            if name.lower() not in ("n", "no"):
                self._keepable.keep_rest(spare if name.lower() in ("", "y", "yes") else name)

    def _no(self, _: str) -> Verdict:
        if isinstance(self._proposal, Commit):
            self._proposal.drop_rest()
        return Verdict.DECLINED

    def _keep(self, name: str) -> Verdict | None:
        assert self._keepable
        spare = self._spare_name()
        answer = name or self._console.ask(f"Name of the branch [{spare}]: ")
        if answer is None:
            return None
        self._keepable.set_aside(answer or spare)
        return Verdict.DECLINED

    def _spare_name(self) -> str:
        assert self._keepable and self._keepable.scope.keeping
        return self._keepable.scope.keeping


def _patterns(rows: list[summary.Row]) -> list[str]:
    return [pattern for row in rows for pattern in row.patterns()]


def _key(change: Reply) -> tuple[str, str]:
    return change["change"], change["path"]
