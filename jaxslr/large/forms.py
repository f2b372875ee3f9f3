"""The few linear forms through which a batch sees its region, and its instances in terms of those.

They are the numerators, the denominators and the linear term; each variable whose coefficients vary; and each row or
variable whose limits vary. No number is rounded on the way, so the small objective is exactly the user's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr import fields
from jaxslr.batches import end_to_end
from jaxslr.fields import Instances, Traits
from jaxslr.large.regions import Regions
from jaxslr.lp import intervals


class Space(NamedTuple):
    """The space of y = forms @ x."""

    forms: Float[np.ndarray, "forms variables"]
    instances: Instances  # in y, without any rows; their bounds are what those of x imply
    limited: Float[np.ndarray, "varying forms"]  # each row or variable whose limits vary, as a multiple of one y
    slacks: Float[np.ndarray, "slacks forms"]  # for each y that matters only through one limit, the way toward it

    @staticmethod
    def of(instances: Instances, regions: Regions) -> "Space":
        """Return the space for instances whose regions these are."""
        given = fields.distinct(instances)
        slopes = _slopes(given)
        varies = (slopes != slopes[0]).any(0)
        columns = np.flatnonzero(varies.any(0))
        axes = np.arange(slopes.shape[2]) == columns[:, None]
        forms, mixing = _distinct_forms(np.vstack([np.where(varies, 0, slopes[0]), axes, regions.varying_forms()]))
        shared, of_axes, limited = np.split(mixing, np.cumsum([len(varies), len(axes)]))

        # A column that varies is zero in the shared part, so each of these sums has only one term.
        small = shared + (slopes[:, :, columns] * varies[:, columns]) @ of_axes
        ratios = given.num.shape[1]
        lb, ub = intervals.ranges(forms, regions.hull.lo, regions.hull.hi)
        no_rows = np.zeros((1, 0, len(forms)))
        in_y = given._replace(
            num=small[:, :ratios],
            den=small[:, ratios:-1],
            c=small[:, -1],
            A_ub=no_rows,
            b_ub=no_rows[..., 0],
            A_eq=no_rows,
            b_eq=no_rows[..., 0],
            lb=lb[None],
            ub=ub[None],
        )
        has_other_use = small.any((0, 1)) | (np.count_nonzero(limited, axis=0) > 1)
        side = 1.0 * (regions.lo == regions.lo[0]).all(0) - (regions.hi == regions.hi[0]).all(0)
        slacks = side[:, None] * np.sign(limited) * ~has_other_use
        return Space(forms, fields.repeated(in_y, regions.count), limited, slacks[slacks.any(1)])


def weighted_ratios(
    instances: Instances, k: int, traits: Traits
) -> tuple[Float[np.ndarray, "ratios variables+1"], Float[np.ndarray, "ratios variables+1"]]:
    """Return one instance's weighted numerators, as minimised, and its denominators. Constants are the last column."""
    num = np.column_stack([instances.num[k], instances.num0[k]])
    den = np.column_stack([instances.den[k], instances.den0[k]])
    return traits.sign * instances.weights[k, :, None] * num, den


def varying_columns(instances: Instances) -> Int[np.ndarray, " columns"]:
    """Return the variables whose coefficients in the objective are not the same in all instances."""
    given = fields.distinct(instances)
    parts = given.num, given.den, given.c[:, None]
    return np.flatnonzero(np.any([(part != part[0]).any((0, 1)) for part in parts], axis=0))


def _slopes(given: Instances) -> Float[np.ndarray, "#batch terms variables"]:
    """Return the slopes of the numerators, the denominators and the linear term."""
    return end_to_end(end_to_end(given.num, given.den), given.c[:, None])


def _distinct_forms(
    rows: Float[np.ndarray, "rows variables"],
) -> tuple[Float[np.ndarray, "forms variables"], Float[np.ndarray, "rows forms"]]:
    """Return forms of which each row is an exact multiple of one, and those multiples. There is at least one form."""
    places: dict[bytes, int] = {}
    forms: list[np.ndarray] = []
    mixing = np.zeros((len(rows), max(len(rows), 1)))
    for k, row in enumerate(rows):
        entries = row[row != 0]
        if not len(entries):
            continue
        factor = entries[0] if (np.abs(entries) == abs(entries[0])).all() else np.sign(entries[0])
        form = row / factor + 0.0
        place = places.setdefault(form.tobytes(), len(forms))
        if place == len(forms):
            forms.append(form)
        mixing[k, place] = factor
    forms = forms or [np.zeros(rows.shape[1])]
    return np.array(forms), mixing[:, : len(forms)]
