"""Text files in whichever encoding they were saved."""

import codecs
import errno
import hashlib
import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TextIO
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile
from zlib import error as ZlibError

from jaxslr.io.spelling import quoted, shortened

log = logging.getLogger(__name__)


# UTF-32's marks come first, since one of them starts like UTF-16's.
_MARKS = {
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
_EVIDENCE = 10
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


def encoding_named(name: str) -> str:
    """The name, if it is that of an encoding of text. Otherwise raises LookupError."""
    return io.TextIOWrapper(io.BytesIO(), name).encoding


def read_text(path: Path) -> str:
    """The whole file, with plain spaces and line ends. A code page in doubt is guessed: no option could name it."""
    with open_text(path, may_guess=True) as file:
        return file.read().replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").strip("\ufeff\x1a")


def open_text(path: Path, encoding: str | None = None, may_guess: bool = False) -> TextIO:
    """Open a file that is known to decode to its end. `encoding` is for files with no byte-order mark."""
    with path.open("rb") as file:
        start = file.read(4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(start)
    if encoding is None:
        encoding = "utf-8" if _decodes(path, "utf-8") else _code_page(path, may_guess)
    elif not _decodes(path, encoding):
        raise ValueError(f"it is not valid {encoding} text; save it as UTF-8")
    return path.open(encoding=encoding, newline="")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero bytes of its ASCII characters."""
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) <= len(start) // 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def _code_page(path: Path, may_guess: bool) -> str:
    """The code page in which the text reads well. The user is told, and is asked where the text is too short to say."""
    with path.open(encoding="latin-1") as file:
        lines = [line.encode("latin-1") for line in islice((line for line in file if not line.isascii()), 1000)]
    # Text in a code page is hardly ever valid UTF-8 by chance.
    as_utf8 = (sample := b"".join(lines)).decode(errors="replace")
    if 2 * as_utf8.count("\ufffd") <= sum(not character.isascii() for character in as_utf8):
        raise ValueError(f"line {_first_bad_line(path)} is not UTF-8, though the rest is; retype it and save as UTF-8")
    encoding, certain = _likeliest(sample)
    if not _decodes(path, encoding):
        encoding = "latin-1"
        certain = False
    reading = f"{encoding}, which gives {quoted(lines[0].decode(encoding))}"
    if not (certain or may_guess):
        raise ValueError(f"it is not UTF-8, and may be {reading}; name its code page with --encoding, or save as UTF-8")
    log.warning(f"{path} is not UTF-8; read as {reading}")
    return encoding


def _likeliest(sample: bytes) -> tuple[str, bool]:
    """A code page, and whether the sample leaves no doubt of it."""
    with suppress(UnicodeError):
        if not (_NOT_WESTERN.search(text := sample.decode("cp1252")) or _GARBLED.search(text)):
            return "cp1252", True
    import chardet

    words = b" ".join(dict.fromkeys(word for word in re.split(rb"[\s,;]+", sample) if not word.isascii()))
    encoding = codecs.lookup(chardet.detect(words, include_encodings=_CODE_PAGES)["encoding"] or "cp1252").name
    text = words.decode(encoding, "replace")
    evidence = sum(byte > 127 for byte in words)
    return encoding, evidence >= _EVIDENCE * (2 if re.search("[À-ž]", text) else 1) and not _GARBLED.search(text)


def _first_bad_line(path: Path) -> int:
    with path.open(encoding="utf-8", errors="replace") as file:
        return next(number for number, line in enumerate(file, 1) if "\ufffd" in line)


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


# zipfile raises RuntimeError, or a subclass, for a password or a method that it does not know.
_SYMPTOMS = BadZipFile, ZlibError, ParseError, EOFError, KeyError, RuntimeError, OSError


@contextmanager
def reading_as(kind: str, *symptoms: type[Exception]) -> Iterator[None]:
    """Raise ValueError if the open file turns out not to be a sound one of this kind."""
    try:
        yield
    except _SYMPTOMS + symptoms as error:
        # Arrow's complaints have no errno, and EINVAL is a seek to a damaged offset. The rest are the disk's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"it is not a readable {kind} ({shortened(str(error))}); save it again") from None
