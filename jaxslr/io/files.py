"""Opening users' files: text in whichever encoding it was saved, perhaps gzipped, and files that may be damaged."""

import codecs
import errno
import gzip
import hashlib
import io
import json
import logging
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, TextIO
from zipfile import BadZipFile

from jaxslr.io.spelling import AmbiguousTable, nearest, quoted, shortened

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
_GZIP_MARK = b"\x1f\x8b"

# zipfile raises RuntimeError, or a subclass, for a password or a method that it does not know.
_SYMPTOMS_OF_DAMAGE = (BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, OSError)


def digest_of(path: Path) -> str:
    """Return the file's SHA-256 digest, which tells a resumed run whether the file has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def no_such_file(path: Path) -> str:
    """Return the message about a missing file, with the nearest name in its folder."""
    neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
    match = nearest(path.name, neighbours)
    message = f"{path}: there is no such file"
    return f"{message}; did you mean {quoted(match)}?" if match else message


def plain_suffix(path: Path) -> str:
    """Return the suffix in lower case that the file would have once unzipped."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def check_size(path: Path, most_bytes: int) -> None:
    """Raise ValueError if the file is larger than this once unzipped, or cannot be unzipped. It keeps no content."""
    size = path.stat().st_size
    if size > most_bytes:
        raise ValueError(f"it has {size:,} bytes, over the limit of {most_bytes:,}")
    if _is_gzipped(path):
        with reading_as("gzip file"), gzip.open(path) as file:
            if file.seek(most_bytes + 1) > most_bytes:
                raise ValueError(f"unzipped, it is over the limit of {most_bytes:,} bytes")


def _is_gzipped(path: Path) -> bool:
    """Tell by the content too, since a browser may unzip a download and keep its name."""
    if path.suffix.lower() != ".gz":
        return False
    with path.open("rb") as file:
        return file.read(len(_GZIP_MARK)) == _GZIP_MARK


def _open(path: Path, mode: str, **options: Any) -> Any:
    return gzip.open(path, mode, **options) if _is_gzipped(path) else path.open(mode, **options)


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


def parse_json(text: str) -> Any:
    """Return what a JSON text holds, with every number as a float. Raises ValueError with the place and the cause."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object as a dict. Raise ValueError if it has a name twice."""
    by_name = dict(pairs)
    if len(by_name) < len(pairs):
        [(repeated, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"{shortened(repeated)} is given twice")
    return by_name


def open_text(path: Path, encoding: str | None = None, may_guess: bool = False) -> TextIO:
    """Open a text file, having checked that it decodes to its end. `encoding` is for files with no byte-order mark."""
    with _open(path, "rb") as file:
        start = file.read(4096)
    encoding = _marked_encoding(start) or encoding or _unmarked_utf16(start)
    if encoding is None:
        encoding = "utf-8" if _decodes(path, "utf-8") else _code_page(path, may_guess)
    elif not _decodes(path, encoding):
        raise ValueError(f"it is not valid {encoding} text; save it as UTF-8")
    return _open(path, "rt", encoding=encoding, newline="")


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
        with _open(path, "rt", encoding=encoding, newline="") as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def _code_page(path: Path, may_guess: bool) -> str:
    """Return the code page in which the text reads well, with a note. Ask the user if the text is too short to tell."""
    with _open(path, "rt", encoding="latin-1") as file:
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
    with _open(path, "rt", encoding="utf-8", errors="replace") as file:
        return next(number for number, line in enumerate(file, 1) if "\ufffd" in line)
