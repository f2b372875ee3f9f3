"""How the titles of a table name a model's numbers: `toll`, or one entry such as `price[tea]`."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from jaxslr.io.sheet import Names
from jaxslr.io.spelling import quoted
from jaxslr.model.declarations.parameters import Parameters

log = logging.getLogger(__name__)


class EntryNames(Names):
    """The names that a table's titles may have. Entries are looked up one by one, since there may be millions."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(name for name in parameters.defaults if name not in parameters.sets)
        self._parameters = parameters
        self._indexed = Names(parameters.sets)

    def plain(self, title: str) -> list[str]:
        """Return the entries that the title names, or else the parameters."""
        with suppress(ValueError):
            entries = self._entries(title)
            if entries:
                return entries
        return super().plain(title)

    def check(self, titles: Sequence[str]) -> None:
        """Raise ValueError for a title with a wrong index, and warn of one that lacks its index."""
        for title in titles:
            if not title or self.named(title):
                continue
            try:
                self._entries(title)
            except ValueError as error:
                if "[" not in title:
                    log.warning(f"column {quoted(title)} is only carried along: {error}")
                    continue
                cause = error if "]" in title else "its ] is missing; quote a title that holds a comma"
                raise ValueError(f"column {quoted(title)}: {cause}") from None

    def _entries(self, title: str) -> list[str]:
        start, bracket, rest = title.partition("[")
        return [self._parameters.number(name + bracket + rest) for name in self._indexed.plain(start)]
