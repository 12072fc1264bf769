"""How the bytes of a file become text.

Unicode is recognised by its form. A Windows code page leaves no mark, so Western European text is
read as Windows-1252 with a warning, and in any other file only the ASCII can be trusted.
"""

import codecs
import re
from dataclasses import dataclass

from edgemarket.internal.schema import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF",
}
_ACCENTED = "À-ÖØ-öø-ÿŠšŽžŒœ"
_SIGNS = "€£°µ²³§©®«»–—\u2018\u2019“”„…•·×ªº¿¡\xa0"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_ACCENTED}{_SIGNS}]"
    r"|[^\x00-\x7f\xa0]{3}"  # other scripts take a run of such bytes for each word
    r"|(?<![A-Za-z])[^\x00-\x7f\xa0]{2}(?![A-Za-z])"
    r"|[£³][a-z]"  # the Polish Ł and ł
)
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}")


@dataclass(frozen=True)
class Decoded:
    """The text of a file. Every line ends with a line feed alone."""

    text: str
    doubt: str = ""
    """Why no character beyond ASCII can be trusted. They do no harm where nothing reads them."""
    guess: str = ""
    """What was assumed about the encoding, to tell the user."""


def decode(raw: bytes, source: str, encoding: str | None = None) -> Decoded:
    """A byte-order mark overrules `encoding`. So does valid UTF-8, which is no accident."""
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise InputError.of("", f"is {kind}, not text; save or unpack it as text", source)
    if marked := _marked_encoding(raw):
        return Decoded(_strictly(raw, marked, source))
    try:
        return Decoded(_line_feeds(raw.decode()))
    except UnicodeDecodeError as error:
        offset = error.start
    if encoding:
        return Decoded(_strictly(raw, encoding, source))
    line = _line_feeds(raw[:offset].decode()).count("\n") + 1
    western = raw.decode("cp1252", "replace")
    if _NOT_WESTERN.search(western) or _UTF8_CHARACTER.search(raw):
        doubt = (
            f"byte 0x{raw[offset]:02x} on line {line} is not UTF-8, and its code page is unknown"
        )
        return Decoded(_line_feeds(raw.decode(errors="replace")), doubt)
    before = re.split(r"\W", western[max(0, offset - 20) : offset])[-1]
    after = re.split(r"\W", western[offset + 1 : offset + 20])[0]
    word = before + western[offset] + after
    guess = f"not UTF-8, so read as Windows-1252, in which line {line} has {word!r}"
    return Decoded(_line_feeds(western), guess=guess)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[:2].count(0) == 1:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None


def _strictly(raw: bytes, encoding: str, source: str) -> str:
    try:
        return _line_feeds(raw.decode(encoding))
    except UnicodeDecodeError as error:
        seen = error.object[: error.start].decode(encoding, "replace")
        line = _line_feeds(seen).count("\n") + 1
        message = f"byte 0x{error.object[error.start]:02x} is not {error.encoding}"
        if error.encoding == "charmap":
            message = message.replace("charmap", encoding)
        raise InputError.of(f"line {line}", f"{message}; save the file as UTF-8", source) from None
    except (LookupError, UnicodeError):
        raise InputError.of("", f"unknown encoding {encoding!r}", source) from None


def _line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
