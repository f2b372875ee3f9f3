"""Local descent on the largest ratio, by a sequence of LPs: the polish of a `Largest` objective.

Each LP minimises rise + linear.z over the rows N - level D <= rise * D(point). Without a linear term that converges to
the global optimum. With one, the rise is limited to a trust radius: Newton's step, where the slope along the level
shows a curvature.

A fence keeps the point within `reach` of the origin, and denominators above 1 / reach. It moves out only when it has
a price, so a point goes toward infinity or a pole only if no ordinary one is as good.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import Polytope, fractional
from jaxslr.lp import tableau as tb
from jaxslr.lp.primal import NUM
from jaxslr.relaxations.interface import Columns, Flag, Objective, Ratios, Scalar
from jaxslr.relaxations.level import Lifted, level_rows, lift, positive_denominators, units_at
from jaxslr.runtime.primitives import either, while_loop, xp
from jaxslr.search.polish import Polished, snapped, with_integers_fixed
from jaxslr.tolerances import CONVERGED, EPS, FEASIBLE, HORIZON, LEEWAY, NEAR_POLE, NEGLIGIBLE, TINY

FIRST_REACH = 32.0
REACH_GROWTH = 1024.0
RADIUS_FACTOR = 4  # the trust radius grows by this after a step that it limited, and shrinks by it after one uphill
SHORT_STEP = 0.01  # changes no denominator by more than this share
MOST_STEPS = 200


class Step(NamedTuple):
    """The outcome of one LP."""

    point: Columns
    duals: Float[Array, " rows"]
    rise: Scalar
    slope: Scalar  # of the objective along the level, at the old point
    fence_price: Scalar  # about what moving the fence would gain
    feasible: Flag
    work: Scalar


class State(NamedTuple):
    """The descent between two LPs."""

    point: Columns
    duals: Float[Array, " rows"]
    reach: Scalar
    radius: Scalar  # the limit of the rise; 0 until one is chosen
    level: Scalar  # where the last step began, if the radius ended it; or else NaN
    slope: Scalar  # and the slope there
    steps: Int[Array, ""]
    work: Scalar
    done: Flag


def descend(poles: bool, problem: tuple[Polytope, Objective, Any], start: Columns, work_limit: Scalar) -> Polished:
    """Descend from `start` to a local minimum, which comes with duals but no basis.

    `poles` says that a denominator may be zero. `problem` ends with the integers' steps, and those stay as they are.
    """
    region, objective, step = problem
    den = objective.den
    linear = objective.linear
    start = xp.clip(start, region.lo, region.hi)
    region = with_integers_fixed(region, step, start)
    has_linear_term = (linear * (region.lo < region.hi)).any()

    def advance(state: State) -> State:
        # Solve the LP at the point's own level.
        fenced = _fenced(region, den if poles else None, state.reach)
        z = xp.clip(state.point, fenced.lo, fenced.hi)
        inside = _holds(fenced, z)
        bottom = xp.maximum(den @ z, _least_den(state.reach)) if poles else positive_denominators(objective, z)
        level = (objective.num @ z / bottom).max()
        unit = units_at(objective, z, bottom)
        radius = xp.where(state.radius > 0, state.radius, LEEWAY * unit[-1])
        radius = xp.where(has_linear_term, radius, xp.inf)
        ends = xp.stack([-radius, xp.where(inside, radius, xp.inf)])
        lifted = lift(fenced, level_rows(objective, level, bottom), ends, unit)
        new = _step(region, objective, lifted, z, bottom, work_limit - state.work)

        # If the step is accepted, the descent goes on, or moves the fence out, or ends.
        size = unit[-1] + xp.abs(linear) @ xp.abs(z)
        gain = xp.abs(new.rise + linear @ (new.point - z))
        limited = xp.abs(new.rise) == radius
        converged = ~new.feasible | xp.where(limited, radius <= NEGLIGIBLE * size, gain <= CONVERGED * size)
        fence_binds = ~new.feasible | (new.fence_price > 10 * gain + NEGLIGIBLE * size)
        widens = converged & fence_binds & (state.reach < HORIZON)
        accepted = State(
            point=xp.where(new.feasible, new.point, state.point),
            duals=xp.where(new.feasible, new.duals, state.duals),
            reach=state.reach * xp.where(widens, REACH_GROWTH, 1),
            radius=xp.where(widens, 0, xp.where(limited, RADIUS_FACTOR * radius, radius)),
            level=xp.where(limited & ~widens, level, xp.nan),
            slope=new.slope,
            steps=state.steps + 1,
            work=state.work + new.work,
            done=converged & ~widens,
        )

        # It is refused if it passes Newton's step or goes uphill, and is then tried again with a smaller radius.
        curvature = (new.slope - state.slope) / (level - state.level)
        newton = xp.where(limited & (curvature > 0), xp.abs(new.slope) / curvature, xp.inf)
        backtrack = xp.where(_climbs(objective, z, new.point, bottom), xp.abs(new.rise) / RADIUS_FACTOR, xp.inf)
        shorter = xp.minimum(newton, backtrack) + EPS * size
        too_long = (1 + LEEWAY) * shorter < xp.abs(new.rise)
        refused = inside & has_linear_term & ~converged & too_long
        again = state._replace(radius=shorter, steps=accepted.steps, work=accepted.work)
        return either(refused, lambda: again, lambda: accepted)

    def goes_on(state: State) -> Flag:
        return ~state.done & (state.steps < MOST_STEPS) & (state.work < work_limit)

    zero = xp.zeros(())
    first = State(
        point=start,
        duals=xp.zeros(len(region.rows)),
        reach=_first_reach(start, den if poles else None),
        radius=zero,
        level=zero + xp.nan,
        slope=zero,
        steps=xp.int64(0),
        work=zero,
        done=xp.bool_(False),
    )
    end = while_loop(goes_on, advance, first)
    return Polished(snapped(end.point, region), end.duals, nonbasic=xp.zeros(len(start), int))


def _first_reach(start: Columns, den: Float[Array, "ratios columns"] | None) -> Scalar:
    """Return the reach of the first fence, which is wider for a start that is far out or near a pole."""
    distance = xp.abs(start).max()
    if den is not None:
        distance = xp.maximum(distance, 1 / xp.maximum((den @ start).min(), TINY))
    return FIRST_REACH * xp.where(distance > FIRST_REACH, REACH_GROWTH, 1)


def _least_den(reach: Scalar) -> Scalar:
    """Return how near to zero the fence lets a denominator come."""
    return xp.maximum(1 / reach, NEAR_POLE)


def _fenced(region: Polytope, den: Float[Array, "ratios columns"] | None, reach: Scalar) -> Polytope:
    """Return the region within the fence. At the horizon, a finite bound is its own fence."""
    within_horizon = reach < HORIZON
    lo = xp.where(within_horizon | xp.isinf(region.lo), xp.clip(-reach, region.lo, region.hi), region.lo)
    hi = xp.where(within_horizon | xp.isinf(region.hi), xp.clip(reach, region.lo, region.hi), region.hi)
    region = region._replace(lo=lo, hi=hi)
    if den is None:
        return region
    return region.with_rows(den, xp.full(len(den), _least_den(reach)), xp.full(len(den), xp.inf))


def _holds(region: Polytope, z: Columns) -> Flag:
    """Check that z satisfies the rows, to a share of their terms however small those are."""
    activity = region.rows @ z
    violation = xp.abs(activity - xp.clip(activity, region.row_lo, region.row_hi))
    return (violation <= FEASIBLE * xp.abs(region.rows) @ xp.abs(z)).all()


def _climbs(objective: Objective, z: Columns, new: Columns, bottom: Ratios) -> Flag:
    """Check whether a long step fails to descend.

    A short step may well go up: it leaves the ratios uneven by as much as it gains, which the next one mends.
    """
    long = (xp.abs(objective.den @ (new - z)) > SHORT_STEP * bottom).any()
    return long & ~(objective.at(new) < objective.at(z))


def _step(
    region: Polytope, objective: Objective, lifted: Lifted, z: Columns, bottom: Ratios, work_limit: Scalar
) -> Step:
    """Solve the lifted LP by the primal simplex from z, so that a variable that does not matter stays where it is."""
    m, n = region.rows.shape
    p = len(bottom)
    scaled = lifted.region  # its rows are the region's m, any of the fence's, and the level's p
    unit = lifted.unit
    cost = xp.append(objective.linear, 1) * unit
    tableau = tb.start(scaled, xp.append(z, 0) / unit, xp.zeros((3, n + 1)))
    end = fractional.optimise(fractional.State.first(tableau), scaled, cost, 0 * cost, work_limit)
    point = xp.clip(tb.point(end.tableau), scaled.lo, scaled.hi)
    new = (point * unit)[:-1]

    multipliers = tb.by_label(end.tableau, end.tableau.matrix[NUM])
    reduced_costs = multipliers[:n]
    on_rows = multipliers[n + 1 :][: len(scaled.rows)]
    duals = on_rows / lifted.row_unit
    on_bound = (point == scaled.lo) | (point == scaled.hi)
    on_fence = on_bound[:-1] & (region.lo < new) & (new < region.hi)
    price_of_bounds = xp.abs(reduced_costs * point[:-1] * on_fence).sum()
    price_of_rows = xp.abs(on_rows * scaled.row_lo)[m:-p].sum()
    return Step(
        point=new,
        duals=duals[:m],
        rise=point[-1] * unit[-1],
        slope=1 + duals[-p:] @ bottom,
        fence_price=price_of_bounds + price_of_rows,
        feasible=(end.shortfall == 0) & end.done,
        work=end.tableau.work,
    )
