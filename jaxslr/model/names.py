"""How `--set`, `--sweep` and a table's titles name a model's numbers: `toll`, or one entry such as `price[tea]`."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from jaxslr.io.header import Names
from jaxslr.io.spelling import canonical, quoted, shortened
from jaxslr.model.parameters import Parameters
from jaxslr.model.poser import Poser

log = logging.getLogger(__name__)


def proper_name(poser: Poser, text: str, how: str) -> str:
    """The name as the output spells it. Raises ValueError unless it is a number that a run may change."""
    if canonical(text.partition("[")[0].strip()) in poser.symbols.variables:
        raise ValueError(f"{shortened(text)} is a variable; only parameters can be {how}")
    poser.check_free(text)
    return poser.parameters.number(text)


class EntryNames(Names):
    """Entries are looked up as titles name them, since there may be millions."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(name for name in parameters.defaults if name not in parameters.sets)
        self._parameters = parameters
        self._indexed = Names(parameters.sets)

    def plain(self, title: str) -> list[str]:
        with suppress(ValueError):
            if entries := self._entries(title):
                return entries
        return super().plain(title)

    def check(self, titles: Sequence[str]) -> None:
        for title in (title for title in titles if title and not self.named(title)):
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
