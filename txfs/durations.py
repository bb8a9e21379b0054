"""Reads a length of time, the same way in options, mount options and control commands."""

FORMS = "such as 30, 30s, 500ms, 5m or 2h"
_UNITS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "": 1.0}
_MOST_CHARACTERS = 64
_MOST_SECONDS = 1e9  # over thirty years, and within what every timer of the system can hold


def seconds(text: str) -> float | None:
    """None unless `text` is a finite duration of zero or more. A bare number means seconds."""
    text = text.removeprefix("\ufeff").strip().lower()  # it may come from an editor's file
    if len(text) > _MOST_CHARACTERS:
        return None
    unit = next(unit for unit in _UNITS if text.endswith(unit))
    try:
        value = float(text.removesuffix(unit)) * _UNITS[unit]
    except ValueError:
        return None
    return min(value, _MOST_SECONDS) if 0 <= value < float("inf") else None
