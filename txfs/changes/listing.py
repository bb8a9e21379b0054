"""A diff as the JSON list that the control files give."""

import json
from collections.abc import Iterable

from txfs.changes.diff import Diff
from txfs.changes.pacing import Pace
from txfs.changes.packed import Text
from txfs.changes.selection import EVERYTHING, Selection
from txfs.text import decode


async def write_changes(
    text: Text,
    diff: Diff,
    changed_keys: Iterable[bytes],
    patch: bool,
    selection: Selection = EVERYTHING,
    stat: bool = False,
) -> None:
    """It is written change by change, since encoding a long list at once would stall the daemon."""
    pace = Pace()
    text.write("[")
    for index, change in enumerate(await diff.changes(changed_keys, patch, selection)):
        fields: dict[str, object] = {
            "change": change.change,
            "path": decode(change.path),
            "type": change.type,
        }
        if change.old_path is not None:
            fields["old_path"] = decode(change.old_path)
        if change.conflict:
            fields["conflict"] = change.conflict
        if stat:
            fields["added"], fields["removed"] = await diff.line_counts(change) or (None, None)
        text.write(", " * bool(index) + json.dumps(fields).removesuffix("}"))
        if patch:
            text.write(', "patch": "')
            for part in await diff.patch_parts(change):
                text.write(json.dumps(part)[1:-1])
                await pace.step()
            text.write('"')
        text.write("}")
        await pace.step()
    text.write("]")
