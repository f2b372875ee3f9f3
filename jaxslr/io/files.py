"""Opening users' files: text in whichever encoding it was saved, and binary files that may be damaged."""

import codecs
import errno
import hashlib
import io
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TextIO
from zipfile import BadZipFile

from jaxslr.io.spelling import AmbiguousTable, quoted, shortened

log = logging.getLogger(__name__)

# UTF-32's marks come first, since one of them starts like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp866", "koi8-r"),
    *("cp932", "cp949", "gb18030", "big5", "euc-jp", "mac-roman", "cp850"),
]
# So many bytes beyond ASCII, in distinct words, tell scripts apart; twice as many tell Latin alphabets apart.
_ENOUGH_BYTES = 10
# No text has a control or private character, or a symbol in a word other than a dash, an apostrophe or the like.
_GARBLED = re.compile(
    r"[\x80-\x9f\ue000-\uf8ff]|[^\W\d_][^\w\s\x00-\x7f°´·×–—’…€®™\u0300-\u0e7f\u3000-\u30ff\uff00-\uff65]+[^\W\d_]"
)
# How other code pages look as cp1252, and Western languages do not: Plzeň as Plzeò, Łódź as £ódŸ.
_NOT_WESTERN = re.compile(
    r"[^\W\d_\x00-\x7f]{3}|[^\x00-\x7f]{4}|[a-z][À-ÖØ-ÞŠŒ]|[ðþýÿžšŸŽÐÞÝ]|[£¥¢¤¦§¨¬¯±¶¸¹¼½¾÷†‡‰ˆ˜ƒ‹›‚][^\W\d_]"
    r"|[^\W\d_][¢¤¦¨¬¯¶¸¹¼½¾¿¡÷ˆ˜ƒ‚]|[A-Za-z][³ºª][a-z]{2}|[a-z]{2}[³ºª][a-z]|[ìò][a-z]|[eou]ò|[aeiou]æ|ø[aeiouí]"
    r"|ñ(?![aeiouáéíóú])|õ(?!e)|ã(?![oes]|\b)|\bÈ[a-z]|è[aiouí]|[íi]è\b|[kwz]ê|ê[kwz]|œ(?![uid])|î(?![tlnmc])|âj"
)
_SAMPLED_LINES = 1000

# zipfile raises RuntimeError, or a subclass, for a password or a method that it does not know.
_SYMPTOMS_OF_DAMAGE = (BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, OSError)


def digest_of(path: Path) -> str:
    """Return the file's SHA-256 digest, which tells a resumed run whether the file has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def reading_as(kind: str, *symptoms: type[Exception]) -> Iterator[None]:
    """Raise ValueError if the open file turns out to be damaged. `symptoms` are how its library reports that."""
    try:
        yield
    except _SYMPTOMS_OF_DAMAGE + symptoms as error:
        # Arrow's complaints have no errno, and EINVAL is a seek to a damaged offset. The rest are the disk's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"it is not a readable {kind} ({shortened(str(error))}); save it again") from None


def encoding_named(name: str) -> str:
    """Return the name if it is that of an encoding of text, and otherwise raise LookupError."""
    return io.TextIOWrapper(io.BytesIO(), name).encoding


def read_text(path: Path) -> str:
    """Read a whole file, with plain spaces and line ends. A code page in doubt is guessed: no option could name it."""
    with open_text(path, may_guess=True) as file:
        text = file.read()
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\xa0", " ").strip("\ufeff\x1a")


def open_text(path: Path, encoding: str | None = None, may_guess: bool = False) -> TextIO:
    """Open a text file, having checked that it decodes to its end. `encoding` is for files with no byte-order mark."""
    with path.open("rb") as file:
        start = file.read(4096)
    encoding = _marked_encoding(start) or encoding or _unmarked_utf16(start)
    if encoding is None:
        encoding = "utf-8" if _decodes(path, "utf-8") else _code_page(path, may_guess)
    elif not _decodes(path, encoding):
        raise ValueError(f"it is not valid {encoding} text; save it as UTF-8")
    return path.open(encoding=encoding, newline="")


def _marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark announces, if there is one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 without a mark by the zero bytes of its ASCII characters."""
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(start) // 8:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def _code_page(path: Path, may_guess: bool) -> str:
    """Return the code page in which the text reads well, with a note. Ask the user if the text is too short to tell."""
    with path.open(encoding="latin-1") as file:
        beyond_ascii = (line.encode("latin-1") for line in file if not line.isascii())
        lines = list(islice(beyond_ascii, _SAMPLED_LINES))
    sample = b"".join(lines)
    if _is_mostly_utf8(sample):
        raise ValueError(f"line {_first_bad_line(path)} is not UTF-8, though the rest is; retype it and save as UTF-8")
    encoding, certain = _likeliest_code_page(sample)
    if not _decodes(path, encoding):
        encoding = "latin-1"
        certain = False
    reading = f"{encoding}, which gives {quoted(lines[0].decode(encoding))}"
    if not (certain or may_guess):
        raise AmbiguousTable(f"it is not UTF-8, and may be {reading}", "encoding")
    log.warning(f"{path} is not UTF-8; read as {reading}")
    return encoding


def _is_mostly_utf8(sample: bytes) -> bool:
    """Tell UTF-8 with a few bad bytes from text in a code page, which is hardly ever valid UTF-8 by chance."""
    text = sample.decode(errors="replace")
    beyond_ascii = sum(not character.isascii() for character in text)
    return 2 * text.count("\ufffd") <= beyond_ascii


def _likeliest_code_page(sample: bytes) -> tuple[str, bool]:
    """Return the likeliest code page, and whether the sample leaves no doubt of it."""
    with suppress(UnicodeError):
        as_western = sample.decode("cp1252")
        if not (_NOT_WESTERN.search(as_western) or _GARBLED.search(as_western)):
            return "cp1252", True

    import chardet  # slow to import, and seldom needed

    words = [word for word in re.split(rb"[\s,;]+", sample) if not word.isascii()]
    distinct = b" ".join(dict.fromkeys(words))
    detected = chardet.detect(distinct, include_encodings=_CODE_PAGES)["encoding"]
    encoding = codecs.lookup(detected or "cp1252").name
    text = distinct.decode(encoding, "replace")
    is_latin = re.search("[À-ž]", text)
    needed = 2 * _ENOUGH_BYTES if is_latin else _ENOUGH_BYTES
    evidence = sum(byte > 127 for byte in distinct)
    return encoding, evidence >= needed and not _GARBLED.search(text)


def _first_bad_line(path: Path) -> int:
    with path.open(encoding="utf-8", errors="replace") as file:
        return next(number for number, line in enumerate(file, 1) if "\ufffd" in line)
