"""A model's expressions, as they are written, at given points."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxslr.model.coefficients import Places
from jaxslr.model.declarations import Symbols
from jaxslr.model.forms import Form
from jaxslr.model.indexing import Scope
from jaxslr.model.parameters import Values
from jaxslr.model.reader import Reader
from jaxslr.model.sets import Members, entries
from jaxslr.model.syntax import parse
from jaxslr.model.tree import Chain


class Evaluator(Reader):
    """Reads the variables as parameters, so that an expression need not be linear."""

    def __init__(
        self, symbols: Symbols, values: Mapping[str, Values], outer: Members, x: Float[np.ndarray, "batch variables"]
    ) -> None:
        point = {
            name: Values(sets, x[:, first : first + entries(sets)])
            for name, (_, sets, first, _) in symbols.variables.items()
        }
        super().__init__(symbols.with_variables_fixed(), {**values, **point}, outer, [])
        self._as_written = symbols
        self._count_of_points = len(x)
        self._quotients: dict[str, float] | None = None

    def named(self, name: str, chosen: Places) -> Float[np.ndarray, "batch chosen"]:
        """These entries of a named expression. Raises ValueError if any cannot be worked out."""
        expression = self.symbols.expressions[name]
        positions = np.unravel_index(chosen, [*map(len, expression.sets)]) if expression.sets else ()
        scope = Scope(parse(expression.text), Members(len(chosen), self.outer.indices))
        with np.errstate(all="ignore"):
            values = self._defined(scope, expression, [*positions]).constant
        return np.broadcast_to(values, (self._count_of_points, len(chosen)))

    def ratios(self, text: str) -> list[tuple[str, float]]:
        """Each division by variables in this expression, with its value at the first point."""
        self._quotients = {}
        with np.errstate(all="ignore"):
            self.expression(text, self.outer)
        return [*self._quotients.items()]

    def _chain(self, scope: Scope, chain: Chain) -> Form:
        for count, (symbol, divisor, stop) in enumerate(chain.steps, 1):
            if self._quotients is not None and symbol == "/" and self._as_written.degree(divisor):
                quotient = super()._chain(scope, chain._replace(steps=chain.steps[:count])).constant
                shape = (self._count_of_points, scope.members.size)
                values = np.broadcast_to(quotient, shape)[0]
                texts = scope.texts(chain.start, stop)
                kept = np.broadcast_to(True if scope.kept is None else scope.kept, shape)[0]
                self._quotients |= {texts(k): float(values[k]) for k in np.flatnonzero(kept).tolist()}
        return super()._chain(scope, chain)
