"""How large a model may be. Each limit is checked before the memory is taken."""

MOST_CHARACTERS = 2_000_000  # in a model's expressions; a file may have four times as many bytes
MOST_RATIOS = 10_000
MOST_MEMBERS = 10_000_000  # of a set, or of the sets that one name or one `for` runs over
MOST_PRODUCTS = 5_000_000  # in multiplying out a model's brackets, with all the members of a `for` as one
MOST_ENTRIES = 100_000_000  # the same, with each member counted


def check(size: int, limit: int, what: str) -> None:
    """Raise ValueError if the size is past the limit. The text `what` has a {} for the size."""
    if size > limit:
        count = f"{size:,}" if size < 10**30 else "far too many"
        raise ValueError(f"{what.format(count)}, over the limit of {limit:,}")


def check_ratios(count: int) -> None:
    """Raise ValueError if an objective may not have this many ratios."""
    if count > MOST_RATIOS:
        raise ValueError(f"it has more ratios than the limit of {MOST_RATIOS:,}")


class Work:
    """A count of what one reading of a model has cost."""

    def __init__(self) -> None:
        self._products = 0
        self._entries = 0

    def add(self, products: int, entries: int) -> None:
        """Count this work, and raise ValueError if the total is past a limit."""
        self._products += products
        self._entries += entries
        if self._products > MOST_PRODUCTS or self._entries > MOST_ENTRIES:
            limit = MOST_PRODUCTS if self._products > MOST_PRODUCTS else MOST_ENTRIES
            raise ValueError(f"multiplying it out passes the limit of {limit:,} operations; simplify it")
