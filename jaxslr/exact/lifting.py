"""Dense linear systems over the rationals, by p-adic lifting (Dixon, 1982).

FLINT's own solver does the same, but cannot be interrupted, and inverts the matrix again for each right-hand side.
"""

from collections.abc import Mapping

from flint import fmpq, fmpq_mat, fmpz, fmpz_mat, nmod_mat

from jaxslr.exact.deadline import require_time
from jaxslr.exact.rationals import ZERO, Vector

# It fits a machine word, and unlike 2**61 - 1 it is not near a power of two, as sums of floats tend to be.
PRIME = 2_718_281_828_459_045_269
# One solve of size k takes about this times k**3. The inversion, which cannot be interrupted, takes a tenth of that.
SECONDS_PER_CUBE = 1e-8


class Nucleus:
    """A largest invertible block of some rows. It may fall short if PRIME divides a minor, which only costs pivots."""

    def __init__(self, rows: Mapping[int, Vector], deadline: float) -> None:
        self.rows = list(rows)
        self.columns = sorted(set().union(*rows.values()))
        self.deadline = deadline
        require_time(deadline, SECONDS_PER_CUBE * len(rows) * len(self.columns) * min(len(rows), len(self.columns)))
        self._invert(rows)

    def _invert(self, rows: Mapping[int, Vector]) -> None:
        """Nothing: it scales the block's rows to integers and inverts it modulo PRIME, once it is of full rank."""
        entries = []
        self.scales = []
        for i in self.rows:
            require_time(self.deadline)
            numerators, scale = fmpq_mat([[rows[i].get(j, 0) for j in self.columns]]).numer_denom()
            entries += numerators.entries()
            self.scales.append(scale)
        self.matrix = fmpz_mat(len(self.rows), len(self.columns), entries)
        self.norm = len(self.rows) * max(map(abs, entries), default=0)
        residues = nmod_mat(self.matrix, PRIME)
        if len(self.rows) == len(self.columns) == residues.rank():
            self.inverse = residues.inv() if self.rows else residues
        else:
            self.rows = [self.rows[i] for i in _pivot_columns(residues.transpose())]
            self.columns = [self.columns[j] for j in _pivot_columns(residues)]
            self._invert(rows)

    def solve(self, side: Vector, transposed: bool) -> tuple[Vector, fmpq]:
        """The z and d for which z / d solves the block's part of the system, or of the transposed one."""
        given = [side.get(key, ZERO) for key in (self.columns if transposed else self.rows)]
        if not any(given):
            return {}, fmpq(1)
        if transposed:
            z, d = self._lift(self.matrix.transpose(), self.inverse.transpose(), given)
            return {i: fmpq(entry * scale) for i, entry, scale in zip(self.rows, z, self.scales) if entry}, d
        z, d = self._lift(self.matrix, self.inverse, [entry * scale for entry, scale in zip(given, self.scales)])
        return {j: fmpq(entry) for j, entry in zip(self.columns, z) if entry}, d

    def _lift(self, matrix: fmpz_mat, inverse: nmod_mat, side: list[fmpq]) -> tuple[list[fmpz], fmpq]:
        """The z and d with matrix z = d side: find z / d modulo powers of PRIME until it can be recognised."""
        size = len(side)
        residual, unit = fmpq_mat(size, 1, side).numer_denom()
        largest = max(map(abs, residual.entries()))
        expansion = fmpz_mat(size, 1)
        modulus = fmpz(1)
        digits = 0
        while True:
            for _ in range(digits // 2 + 2):
                require_time(self.deadline)
                digit = fmpz_mat(size, 1, list(map(int, (inverse * nmod_mat(residual, PRIME)).entries())))
                residual = (residual - matrix * digit) / PRIME
                expansion = expansion + digit * modulus
                modulus = modulus * PRIME
                digits = digits + 1
            if d := _denominator(expansion.entries(), modulus, self.deadline):
                z = [_balanced(entry * d, modulus, self.deadline) for entry in expansion.entries()]
                # The equations hold modulo a number that is larger than their terms, so they hold.
                if self.norm * max(map(abs, z)) + d * largest < modulus:
                    return z, fmpq(d * unit)


def _pivot_columns(matrix: nmod_mat) -> list[int]:
    """The first largest set of independent columns."""
    echelon, rank = matrix.rref()
    columns = iter(range(matrix.ncols()))
    return [next(j for j in columns if int(echelon[i, j])) for i in range(rank)]


def _balanced(value: fmpz, modulus: fmpz, deadline: float) -> fmpz:
    """The residue of least magnitude."""
    require_time(deadline)
    return (value + modulus // 2) % modulus - modulus // 2


def _denominator(residues: list[fmpz], modulus: fmpz, deadline: float) -> fmpz | None:
    """A common denominator of small fractions with these residues, by Euclid's algorithm, or None."""
    small = modulus.isqrt()
    denominator = fmpz(1)
    for residue in residues:
        previous = modulus
        remainder = abs(_balanced(residue * denominator, modulus, deadline))
        before = fmpz(0)
        factor = fmpz(1)
        while remainder > small:
            require_time(deadline)
            quotient, rest = divmod(previous, remainder)
            previous, remainder, before, factor = remainder, rest, factor, before + quotient * factor
        denominator *= factor
        if denominator > small:
            return None
    return denominator
