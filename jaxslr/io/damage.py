"""One error for a damaged binary file, however its library reports that."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile
from zlib import error as ZlibError

import pyarrow as pa

from jaxslr.io.spelling import shortened

# zipfile raises RuntimeError, or a subclass, for a password or a method that it does not know.
_SYMPTOMS = BadZipFile, ZlibError, ParseError, pa.ArrowException, EOFError, KeyError, RuntimeError, OSError


@contextmanager
def reading_as(kind: str, *symptoms: type[Exception]) -> Iterator[None]:
    """Raise ValueError if the open file turns out not to be a sound one of this kind."""
    try:
        yield
    except (*_SYMPTOMS, *symptoms) as error:
        # Arrow's complaints have no errno, and EINVAL is a seek to a damaged offset. The rest are the disk's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"it is not a readable {kind} ({shortened(str(error))}); save it again") from None
