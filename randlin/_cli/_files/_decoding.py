"""Bring text in any usual encoding to one form, and point at its lines."""

import codecs
import re
import unicodedata

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = {rb"(?:[\t-~]\0){2}": "utf-16-le", rb"(?:\0[\t-~]){2}": "utf-16-be"}
# What editors put in for a minus sign or a space, and the marks that they leave unseen.
_LOOKALIKES = {"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
_LOOKALIKES |= {"\N{RIGHT SINGLE QUOTATION MARK}": "'", "\ufeff": "", "\u200b": ""}
_QUOTED_LENGTH = 50


def decode(data: bytes) -> bytes:
    """Return the text as UTF-8, with plain spaces and with a line feed after each line.

    Text that has this form already is not copied. Unless it is in UTF-16 or -32, a file may be
    decoded some lines at a time.
    """
    if not data.isascii() or b"\0" in data:
        text = _as_string(data)
        if "\0" in text:
            raise ValueError("it is binary, and of no format that is read here")
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
        data = unicodedata.normalize("NFC", text).encode()  # One spelling for each name.
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x1a" in data:  # DOS ends a file with it.
        data = data.replace(b"\x1a", b"")
    return data if data.endswith(b"\n") else data + b"\n"


def _as_string(data: bytes) -> str:
    for start, encoding in (_MARKS | _UNMARKED).items():
        if re.match(start, data):
            return data.decode(encoding, errors="replace")
    # Numbers are ASCII in every code page, so only names can suffer from taking the Western one.
    return re.sub(
        "[\udc80-\udcff]",
        lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", errors="replace"),
        data.decode(errors="surrogateescape"),
    )


def quoted(text: str) -> str:
    """Return a piece of a file as a message shows it."""
    text = text.strip().replace("\t", " ")
    return repr(text if len(text) < _QUOTED_LENGTH else f"{text[:_QUOTED_LENGTH]}...")


def unexpected(line: int, expected: str, found: str, fix: str = "") -> ValueError:
    """Return the error for a line that holds something else than it should."""
    shown = quoted(found) if found.strip() else "nothing"
    return ValueError(f"line {line}: expected {expected}, found {shown}{fix and '; '}{fix}")
