"""Shows users' bytes as text that cannot forge a line or drive a terminal."""

# Controls other than tab, line separators, overrides of direction, and bytes that are not UTF-8.
_RANGES = (0, 8), (0xA, 0x1F), (0x7F, 0x9F), (0x2028, 0x202E), (0x2066, 0x2069), (0xDC80, 0xDCFF)
_UNSAFE = {chr(code) for first, last in _RANGES for code in range(first, last + 1)}
_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t", '"': '\\"', "\\": "\\\\"}


def decode(name: bytes) -> str:
    """The form that names take in JSON: UTF-8, with other bytes as lone surrogates."""
    return name.decode("utf-8", "surrogateescape")


def encode(name: str) -> bytes:
    """The inverse of `decode`."""
    return name.encode("utf-8", "surrogateescape")


def show(name: str | bytes) -> str:
    """`name` itself if it is plain, else in double quotes with the escapes that `ctl` reads."""
    text = decode(name) if isinstance(name, bytes) else name
    plain = text.isprintable() and text == text.strip() and " -> " not in text
    if text and plain and '"' not in text and "\\" not in text:
        return text
    return '"' + "".join(_ESCAPES.get(char) or _printable(char) for char in text) + '"'


def harmless(line: str) -> str:
    """`line` with everything escaped that could end it or drive a terminal."""
    if _UNSAFE.isdisjoint(line):
        return line
    return "".join(_printable(char) if char in _UNSAFE else char for char in line)


def _printable(char: str) -> str:
    return char if char.isprintable() else "".join(f"\\x{byte:02x}" for byte in encode(char))
