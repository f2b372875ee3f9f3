"""The normal form: minimise, with the origin in the box, distinct denominators, and everything of size 1."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import largest
from jaxslr.fields import Instances, Traits
from jaxslr.lp import Polytope
from jaxslr.lp.program import LARGE, power_of_two
from jaxslr.relaxations.presolved import Largest, Objective, apply
from jaxslr.steps.evaluation import marks
from jaxslr.steps.prepare.proportional import merged
from jaxslr.steps.prepare.units import Guide, typical, units
from jaxslr.tolerances import INFINITE, ROUNDING, SPREAD


class Normal(NamedTuple):
    """The user's x is origin + unit * z[:-1], and the last column, tau, is fixed at 1."""

    region: Polytope  # the rows of A_ub, then those of A_eq, and the user's own bounds
    box: Float[np.ndarray, "batch 2 columns"]  # encloses the region
    objective: Objective
    origin: Float[np.ndarray, "batch variables"]
    unit: Float[np.ndarray, "batch variables"]
    row_unit: Float[np.ndarray, "batch rows"]
    # Known once the denominators have their signs:
    touching: Bool[np.ndarray, "batch ratios"]  # those that may reach zero
    interior: Float[np.ndarray, "batch columns"]  # a feasible point where none does
    step: Float[np.ndarray, "batch columns"] | None  # if there are integers: what z has for a 1 of each, and else 0

    @property
    def polishing(self) -> tuple[Polytope, Objective, Float[np.ndarray, "batch columns"] | None]:
        """What local descent works on."""
        return self.region, self.objective, self.step

    @property
    def boxed(self) -> Polytope:
        """The region, with the box in place of the user's bounds."""
        return self.region._replace(lo=self.box[:, 0], hi=self.box[:, 1])


def normal_form(
    instances: Instances, traits: Traits, box: Float[np.ndarray, "batch 2 variables"], guide: Guide
) -> Normal:
    """The instances in the normal form, given a box around each region."""
    p = instances.num.shape[1]
    inequalities = instances.b_ub.shape[1]
    origin = _origin(instances, box)
    fixed = instances.lb == instances.ub
    whole = traits.whole(box.shape[2])
    origin[:, whole] = np.rint(origin[:, whole])
    limit = np.concatenate([instances.b_ub, instances.b_eq], axis=1)
    slopes = np.concatenate([instances.num, instances.den, instances.c[:, None], instances.A_ub, instances.A_eq], 1)
    constants = np.concatenate([instances.num0, instances.den0, instances.c0[:, None], -limit], axis=1)
    idle = np.isinf(constants)
    forms = np.concatenate([slopes, constants[..., None]], axis=2)
    forms[idle] = 0
    forms[:, p : 2 * p, -1] += (mark := marks(instances))

    # Denominators are compared before the origin moves, which would magnify their rounding errors.
    den = _moved(forms[:, p : 2 * p], np.where(fixed, origin, 0), fixed)[0]
    forms, noise = _moved(forms, origin, fixed)
    # A row through a pole gets no slack, or the denominator could change sign within it.
    noise[(through := forms[..., -1] == 0) & through[:, p : 2 * p].any(1, keepdims=True)] = 0
    sign = -1.0 if traits.maximize else 1.0
    forms[:, :p] *= sign * instances.weights[..., None]
    forms[:, 2 * p] *= sign
    if not traits.worst:
        forms[:, : 2 * p + 1] = merged(forms[:, : 2 * p + 1], den)
    elif mark.any():  # a ratio of zero would count, but a repeated one does not
        counted = np.where(mark, mark.argmin(1)[:, None], np.arange(p))
        forms[:, : 2 * p] = np.take_along_axis(forms, np.column_stack([counted, p + counted])[..., None], axis=1)

    width = box[:, 1] - box[:, 0]
    shared = all(rows.strides[0] == 0 or not rows.size for rows in (instances.A_ub, instances.A_eq))
    if shared and guide is None and limit.shape[1] * origin.shape[1] >= LARGE:
        # One set of units keeps the matrix shared, and so its bases too.
        unit = np.repeat(
            units(typical(forms)[None], p, typical(width)[None], typical(origin)[None], None), len(forms), 0
        )
    else:
        # The worst ratio's LPs find their own units within the box, unless that is far too wide.
        wary = not traits.worst or traits.integers or limit.shape[1] * origin.shape[1] >= LARGE or width.max() > SPREAD
        unit = units(forms, p, width, origin, guide, bool(wary))
    if traits.integers:  # an integer is never measured in less than its steps, nor in more than its range
        unit = np.where(whole, np.maximum(np.minimum(unit, power_of_two(np.clip(width, 1, INFINITE))), 1), unit)
    forms[..., :-1] *= unit[:, None]
    num = forms[:, :p]
    den = forms[:, p : 2 * p]
    linear = forms[:, 2 * p].copy()
    rows = forms[:, 2 * p + 1 :].copy()
    offset = linear[:, -1].copy()
    row_limit = -rows[..., -1]
    noise = noise[:, 2 * p + 1 :]
    linear[:, -1] = rows[..., -1] = 0
    den_unit = power_of_two(largest(np.abs(den)))[..., None]
    row_size = largest(np.abs(rows))
    row_unit = power_of_two(np.where(row_size > 0, row_size, np.abs(row_limit)))
    row_hi = np.where(np.isinf(limit), np.inf, row_limit + noise)
    row_lo = np.where(np.arange(limit.shape[1]) < inequalities, -np.inf, row_limit - noise)

    def scaled(ends: Float[np.ndarray, "batch 2 variables"]) -> Float[np.ndarray, "batch 2 columns"]:
        return np.concatenate([(ends - origin[:, None]) / unit[:, None], np.ones((len(ends), 2, 1))], axis=2)

    lo, hi = scaled(np.stack([instances.lb, instances.ub], axis=1)).swapaxes(0, 1)
    region = Polytope(rows / row_unit[..., None], row_lo / row_unit, row_hi / row_unit, lo, hi)
    objective = (Largest if traits.worst else Objective)(num / den_unit, den / den_unit, linear, offset)
    step = np.pad(whole / unit, ((0, 0), (0, 1))) if traits.integers else None
    return Normal(region, scaled(box), objective, origin, unit, row_unit, np.zeros(num.shape[:2], bool), 0 * lo, step)


def _origin(instances: Instances, box: Float[np.ndarray, "batch 2 variables"]) -> Float[np.ndarray, "batch variables"]:
    """The point of the box nearest to zero, unless a corner is much nearer to a pole: digits matter most there."""
    near = np.clip(0, box[:, 0], box[:, 1])
    bottom = apply(instances.den, near) + instances.den0
    rising = np.einsum("br,brv->bv", np.sign(bottom), np.sign(instances.den))
    corner = np.where(rising > 0, box[:, 0], np.where(rising < 0, box[:, 1], near))
    corner = np.where(np.isfinite(corner), corner, near)
    origin = near
    for point, gain in ((np.where((box[:, 0] < 0) & (box[:, 1] > 0), corner, near), 16), (corner, SPREAD)):
        nearer = gain * np.abs(apply(instances.den, point) + instances.den0) < np.abs(bottom)
        origin = np.where(nearer.any(1, keepdims=True), point, origin)
    return origin


def _moved(
    forms: Float[np.ndarray, "batch forms columns"],
    origin: Float[np.ndarray, "batch variables"],
    fixed: Bool[np.ndarray, "batch variables"],
) -> tuple[Float[np.ndarray, "batch forms columns"], Float[np.ndarray, "batch forms"]]:
    """The forms about a new origin, without the fixed variables, and how much of each constant may be rounding."""
    noise = np.zeros(forms.shape[:2])
    forms = forms.copy()
    if len(moving := np.flatnonzero(origin.any(1))):
        slopes = forms[moving, :, :-1]
        constant = (apply(slopes.astype(np.longdouble), origin[moving]) + forms[moving, :, -1]).astype(float)
        error = ROUNDING * apply(np.abs(slopes), np.abs(origin[moving]))
        cancelled = np.abs(constant) <= error
        forms[moving, :, -1] = np.where(cancelled, 0, constant)
        noise[moving] = np.minimum(np.abs(constant), error)
    if fixed.any():
        forms[..., :-1] *= ~fixed[:, None]
    return forms, noise
