"""A model's TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxslr.io.files import read_text
from jaxslr.io.spelling import shortened, unknown
from jaxslr.model import declarations, limits

_TOP_KEYS = ("maximize", "minimize", "subject_to", "for_each")
_TABLES = ("sets", "data", "variables", "parameters", "expressions")
_KEY = re.compile(r"""^[ \t]*([\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*=(?!=)""", re.MULTILINE)


def read_statement(path: Path) -> dict[str, Any]:
    """The arguments of Model. Raises ValueError with the cause."""
    limits.check(path.stat().st_size, 4 * limits.MOST_CHARACTERS, "it has {} bytes")
    try:
        statement = tomllib.loads(text := read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_complaint(str(error), text)) from None
    if strays := [key for key in statement if key not in (*_TOP_KEYS, *_TABLES)]:
        raise ValueError(unknown("key", strays[0], (*_TOP_KEYS, *_TABLES)))
    for name in (*_TABLES, *["subject_to"] * isinstance(statement.get("subject_to"), dict)):
        table = declarations.table(name, statement.get(name))
        # A parameter or a variable may be called for_each, as it could before that was a key.
        if misplaced := [key for key in _TOP_KEYS if key in table and (key != "for_each" or " in " in str(table[key]))]:
            raise ValueError(f"{misplaced[0]} stands inside [{name}]; move it to the top of the file")
    return statement | {"data": {key: _beside(path, given) for key, given in statement.get("data", {}).items()}}


def _complaint(error: str, text: str) -> str:
    """The parser's error, with the key that it is about."""
    if repeat := re.match(r"Cannot overwrite a value \(at (?:line (\d+))?", error):
        above = "\n".join(text.split("\n")[: int(repeat[1] or len(text))])
        keys = [(match[1].strip("\"'"), match.start()) for match in _KEY.finditer(above)]
        if keys and keys[-1][0] in dict(keys[:-1]):
            line = above.count("\n", 0, keys[-1][1]) + 1
            return f"line {line}: the name {shortened(keys[-1][0])} is repeated; give each entry a name of its own"
    bare = re.search(r"^[ \t]*(\w+\[[^\]\n]*\])[ \t]*=", text, re.MULTILINE)
    return f'{error}; a name with sets needs quotes: "{bare[1]}"' if bare else error


def _beside(model: Path, given: Any) -> Any:
    """An entry of [data], with its file found from the model's folder."""
    entry = given if isinstance(given, dict) else {"file": given}
    return entry | {"file": model.parent / entry["file"]} if isinstance(entry.get("file"), str) else given
