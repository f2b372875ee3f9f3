"""Where to split a piece, given what its relaxation has shown."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.fields import Instances
from jaxslr.lp import intervals
from jaxslr.runtime.trees import take
from jaxslr.steps.prepare.screen import first_box
from jaxslr.tolerances import FEASIBLE, VAST_EDGE, WHOLE

ROOM = 4  # an open edge of the core ends this many times as far out as the relaxation's point


class Parts(NamedTuple):
    parent: Int[np.ndarray, " parts"]
    lb: Float[np.ndarray, "parts variables"]
    ub: Float[np.ndarray, "parts variables"]


def peeled(pieces: Instances, whole: Bool[np.ndarray, " variables"], x: Float[np.ndarray, "pieces variables"]) -> Parts:
    """A core around x that may well be regular, and a shell for each end that it moves; nothing if it moves none.

    The core closes the open edges, and takes one step away from each pole of integers.
    """
    lb = pieces.lb
    ub = pieces.ub
    ends = first_box(pieces)[0]
    size = np.abs(x)
    reach = np.ceil(ROOM * (2 + np.where(whole, size, size.max(1, keepdims=True))))
    lo = np.where(ends[:, 0] == -np.inf, -reach, lb)
    hi = np.where(ends[:, 1] == np.inf, reach, ub)
    least, greatest = _denominator_ranges(pieces)
    tiny = FEASIBLE * np.abs(pieces.den).max(2)
    rising = pieces.den * ((np.abs(least) <= tiny) * 1.0 - (np.abs(greatest) <= tiny))[..., None]
    clearance = np.where(rising > 0, (x - lb)[:, None], np.where(rising < 0, (ub - x)[:, None], 0))
    piece, ratio = np.nonzero((clearance.max(2) >= 0.5) & ~(pieces.den * ~whole).any(2))
    variable = clearance[piece, ratio].argmax(1)
    for core, given, direction in ((lo, lb, 1), (hi, ub, -1)):
        place = take((piece, variable), direction * rising[piece, ratio, variable] > 0)
        core[place] = given[place] + direction

    moves = np.stack([lo > lb, hi < ub], 1) & ((size < VAST_EDGE) & (lo <= hi)).all(1)[:, None, None]
    parent, side, variable = np.nonzero(moves)
    cores = np.flatnonzero(moves.any((1, 2)))
    earlier = np.arange(len(whole)) < variable[:, None]
    each = np.arange(len(parent))
    shell_lb, shell_ub = (np.where(earlier, core[parent], given[parent]) for core, given in ((lo, lb), (hi, ub)))
    shell_ub[each, variable] = np.where(side == 0, (lo - whole)[parent, variable], ub[parent, variable])
    shell_lb[each, variable] = np.where(side == 1, (hi + whole)[parent, variable], lb[parent, variable])
    return Parts(*map(np.concatenate, zip((cores, lo[cores], hi[cores]), (parent, shell_lb, shell_ub))))


def halves(
    pieces: Instances,
    whole: Bool[np.ndarray, " variables"],
    x: Float[np.ndarray, "pieces variables"],
    runaway: Bool[np.ndarray, " pieces"],
) -> Parts:
    """Both halves of each piece that is worth splitting. x is the relaxation's point, or NaN.

    The most fractional integer goes first, and then the one that moves most a denominator that may be zero. Where the
    objective runs away, only bounded integers in denominators can change that.
    """
    lb = pieces.lb
    ub = pieces.ub
    each = np.arange(len(x))
    least, greatest = _denominator_ranges(pieces)
    width = np.minimum(ub - lb, VAST_EDGE)
    doubt = np.where((least <= 0) & (greatest >= 0), 1, WHOLE)
    reach = np.abs(pieces.den) * width[:, None]
    sway = (doubt[..., None] * np.nan_to_num(reach / reach.max(2, keepdims=True))).max(1)
    fraction = np.where(np.abs(x) < VAST_EDGE, np.abs(x - np.rint(x)), 0)
    candidates = whole & (lb < ub) & (~runaway[:, None] | (sway > 0) & (ub - lb < np.inf))
    variable = np.where(candidates, np.where(fraction > WHOLE, 2 + fraction, sway), -1).argmax(1)

    lo = lb[each, variable]
    hi = ub[each, variable]
    at = x[each, variable]
    near = np.clip(0, lo, hi)
    # An open edge is cut ever farther out.
    outward = np.where(hi == np.inf, near + np.abs(near), near - np.abs(near) - 1)
    middle = np.where(np.abs(at) < VAST_EDGE, at, np.where(hi - lo < np.inf, (lo + hi) / 2, outward))
    below = np.clip(np.floor(middle), lo, hi - 1)[:, None]
    chosen = variable[:, None] == np.arange(len(whole))
    parent = np.flatnonzero(candidates.any(1) & (below[:, 0] + 1 > below[:, 0]))  # beyond 2**53 there is no next float
    first, second = take(((lb, np.where(chosen, below, ub)), (np.where(chosen, below + 1, lb), ub)), parent)
    return Parts(*map(np.concatenate, zip((parent, *first), (parent, *second))))


def _denominator_ranges(pieces: Instances) -> list[Float[np.ndarray, "pieces ratios"]]:
    return [end + pieces.den0 for end in intervals.ranges(pieces.den, pieces.lb, pieces.ub)]
