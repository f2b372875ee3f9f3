"""How large an instance may be, and which instances the dense kernels can take."""

from typing import NamedTuple

MOST_NUMBERS = 50_000_000  # in one instance, without the zeros of its rows
MOST_RATIOS = 20_000
SMALL_TABLEAU = 1024  # entries, up to which a pivot's fixed costs outweigh its arithmetic
LARGEST_TABLEAU = 4_000_000  # entries, 32 MB
LEAST_LARGE_REGION = 100_000  # entries, from which HiGHS may be faster than the dense kernels if most are zero


class Size(NamedTuple):
    """The dimensions of one instance decide how much memory it takes."""

    ratios: int
    rows: int
    variables: int

    @property
    def data(self) -> int:
        """The count of the numbers in one instance, if it is dense."""
        return (self.rows + 2 * self.ratios + 1) * (self.variables + 1)

    @property
    def pairs(self) -> int:
        """The count of the values that every ratio takes at the points where each one is least."""
        return self.ratios**2

    @property
    def tableau(self) -> int:
        """The count of the entries of an LP with rows for every ratio, the largest that any method makes."""
        return (self.rows + 5 * self.ratios + 2) * (self.variables + self.ratios + 1)

    @property
    def fits_dense_kernels(self) -> bool:
        """Whether such an instance may be kept and solved with all its zeros."""
        return max(self.data, self.rows * self.ratios) <= LARGEST_TABLEAU

    def numbers(self, nonzeros: int) -> int:
        """Return the count of the numbers in one instance whose rows are sparse, and have so many nonzeros."""
        return nonzeros + self.rows + (2 * self.ratios + 3) * (self.variables + 1)

    def check(self, nonzeros: int) -> None:
        """Raise ValueError if an instance of this size, with so many nonzeros in its rows, is past the limit."""
        shape = f"{self.ratios:,} ratios, {self.rows:,} rows, {self.variables:,} variables and {nonzeros:,} nonzeros"
        if self.numbers(nonzeros) > MOST_NUMBERS:
            raise ValueError(
                f"an instance with {shape} is too large: it holds {self.numbers(nonzeros):,} numbers, over the limit"
                f" of {MOST_NUMBERS:,}. Each ratio takes two for every variable, so put ratios with one denominator"
                " over it once; or use coarser periods or groups"
            )
        if self.ratios > MOST_RATIOS:
            raise ValueError(
                f"an instance with {shape} is too large: its ratios are over the limit of {MOST_RATIOS:,}."
                " Put ratios with one denominator over it once"
            )
