"""Where to split the box of integers that a pole or an open region keeps from a direct search.

A piece is an instance within narrower bounds. Once it is clear of poles and infinity, the direct search closes it.
Until then, its relaxation gives a bound and a place to split.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.fields import Instances
from jaxslr.regions import Boxes, denominator_ranges, may_vanish, propagated_box
from jaxslr.relaxations import integers
from jaxslr.runtime.trees import joined, take
from jaxslr.tolerances import FEASIBLE, VAST_EDGE, WHOLE

ROOM = 4  # an open edge of the core ends this many times as far out as the relaxation's point

Whole = Bool[np.ndarray, " variables"]
Chosen = Bool[np.ndarray, " pieces"]
Points = Float[np.ndarray, "pieces variables"]


class Parts(NamedTuple):
    """The boxes into which pieces are split."""

    parent: Int[np.ndarray, " parts"]
    box: Boxes


def split(pieces: Instances, whole: Whole, x: Points, runs_away: Chosen, is_root: Chosen) -> Parts:
    """Return the parts of each piece that is worth splitting. x is the relaxation's point, or NaN.

    A root is peeled, which mostly leaves a regular core and shells that can be pruned. Anything else is halved.
    A large region is always halved, since it could have a shell for each of its variables.
    """
    if pieces.is_sparse:
        return _halves(pieces, whole, x, runs_away)
    known, _ = propagated_box(pieces)
    layers = _peeled(pieces, known, whole, np.where(is_root[:, None], x, np.nan))
    halves = _halves(pieces, whole, x, runs_away)
    parts = joined([layers, take(halves, ~np.isin(halves.parent, layers.parent))])
    return parts._replace(box=_closed(parts.box, known[parts.parent], whole))


def rounded(box: Boxes, whole: Whole, x: Points) -> Boxes:
    """Return the boxes with each integer fixed at the whole number nearest to x."""
    nearest = np.clip(np.rint(x), box[:, 0], box[:, 1]) + 0.0
    return np.where(whole, nearest[:, None], box)


def _closed(box: Boxes, known: Boxes, whole: Whole) -> Boxes:
    """Return the boxes with each integer's open edges where the rows put them, so that halving comes to an end."""
    outward = np.array([[-1.0], [1.0]])
    edges = outward * np.floor(outward * known + WHOLE) + 0.0
    return np.where(whole & np.isinf(box) & (np.abs(known) < VAST_EDGE), edges, box)


def _peeled(pieces: Instances, known: Boxes, whole: Whole, x: Points) -> Parts:
    """Return a core around x that may well be regular, and a shell for each end of the box that the core moves."""
    box = np.stack([pieces.lb, pieces.ub], axis=1)
    core = _core(pieces, known, whole, x)
    usable = ((np.abs(x) < VAST_EDGE) & (core[:, 0] <= core[:, 1])).all(1)
    moves = (core != box) & usable[:, None, None]

    # A shell lies beyond one end of the core, and within the core along all earlier variables.
    parent, side, variable = np.nonzero(moves)
    earlier = np.arange(len(whole)) < variable[:, None]
    shells = np.where(earlier[:, None], core[parent], box[parent])
    outward = 2 * side - 1
    shells[np.arange(len(parent)), 1 - side, variable] = core[parent, side, variable] + outward * whole[variable]

    has_core = np.flatnonzero(moves.any((1, 2)))
    return joined([Parts(has_core, core[has_core]), Parts(parent, shells)])


def _core(pieces: Instances, known: Boxes, whole: Whole, x: Points) -> Boxes:
    """Return a box around x that closes the open edges, and takes one step away from each pole of integers."""
    size = np.where(whole, np.abs(x), np.abs(x).max(1, keepdims=True))
    reach = np.ceil(ROOM * (2 + size))
    lo = np.where(known[:, 0] == -np.inf, -reach, pieces.lb)
    hi = np.where(known[:, 1] == np.inf, reach, pieces.ub)

    # Where a denominator is zero at a corner, `away` has the direction in which each variable leads off it.
    least, greatest = denominator_ranges(pieces)
    zero = FEASIBLE * np.abs(pieces.den).max(2)
    side = (np.abs(least) <= zero) * 1.0 - (np.abs(greatest) <= zero)
    away = pieces.den * side[..., None]
    clearance = np.select([away > 0, away < 0], [(x - pieces.lb)[:, None], (pieces.ub - x)[:, None]], 0)
    only_integers = ~(pieces.den * ~whole).any(2)
    piece, ratio = np.nonzero((clearance.max(2) >= 0.5) & only_integers)
    variable = clearance[piece, ratio].argmax(1)
    up = away[piece, ratio, variable] > 0
    lo[piece[up], variable[up]] = pieces.lb[piece[up], variable[up]] + 1
    hi[piece[~up], variable[~up]] = pieces.ub[piece[~up], variable[~up]] - 1
    return np.stack([lo, hi], axis=1)


def _halves(pieces: Instances, whole: Whole, x: Points, runs_away: Chosen) -> Parts:
    """Return both halves of each piece that is worth splitting.

    The most fractional integer goes first, and then the one that moves most a denominator that may be zero. Where the
    objective runs away, only bounded integers in denominators can change that.
    """
    width = pieces.ub - pieces.lb
    urgency = np.where(may_vanish(pieces), 1, WHOLE)
    reach = np.abs(pieces.den) * np.minimum(width, VAST_EDGE)[:, None]
    sway = (urgency[..., None] * np.nan_to_num(reach / reach.max(2, keepdims=True))).max(1)
    candidates = whole & (width > 0) & (~runs_away[:, None] | (sway > 0) & (width < np.inf))

    step = np.where(candidates, 1.0, 0.0)
    fraction = integers.fractions(np.where(np.abs(x) < VAST_EDGE, x, np.nan), step)
    scores = np.where(fraction > WHOLE, 2 + fraction, sway)
    choice = integers.split(pieces.lb, pieces.ub, step, x, scores)

    each = np.arange(len(x))
    lower = np.stack([pieces.lb, pieces.ub], axis=1)
    upper = lower.copy()
    lower[each, 1, choice.variable] = choice.below
    upper[each, 0, choice.variable] = choice.above
    parent = np.flatnonzero(choice.found)
    return joined([Parts(parent, lower[parent]), Parts(parent, upper[parent])])
