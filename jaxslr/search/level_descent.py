"""Local descent on the largest ratio, by a sequence of LPs: the polish of a `Largest` objective.

Each LP minimises rise + linear.z over the rows N - level D <= rise * D(point). Without a linear term that converges to
the global optimum. With one, the rise is limited: by Newton's step where the slope along the level shows a curvature.

A fence keeps the point within `reach` of the origin, and denominators above 1 / reach. It moves out only when it has
a price, so a point goes toward infinity or a pole only if no ordinary one is as good.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import Polytope, fractional
from jaxslr.lp import tableau as tb
from jaxslr.lp.primal import NUM
from jaxslr.relaxations import level as lifting
from jaxslr.relaxations.interface import Scalar
from jaxslr.relaxations.level import Columns
from jaxslr.relaxations.presolved import Objective
from jaxslr.runtime.primitives import either, while_loop, xp
from jaxslr.search.polish import Polished, without_dust
from jaxslr.tolerances import CONVERGED, EPS, FEASIBLE, HORIZON, LEEWAY, NEAR_POLE, NEGLIGIBLE, TINY

FIRST_REACH = 32.0
REACH_GROWTH = 1024.0
SHORT_STEP = 0.01  # changes no denominator by more than this share
MOST_STEPS = 200


class Step(NamedTuple):
    """The outcome of one LP."""

    point: Columns
    duals: Float[Array, " rows"]
    rise: Scalar
    slope: Scalar  # of the objective along the level, at the old point
    fence_price: Scalar  # about what moving the fence would gain
    feasible: Bool[Array, ""]
    work: Scalar


class State(NamedTuple):
    point: Columns
    duals: Float[Array, " rows"]
    reach: Scalar
    radius: Scalar  # the limit of the rise
    level: Scalar  # where the last step began, if the radius ended it; or else NaN
    slope: Scalar  # and the slope there
    steps: Int[Array, ""]
    work: Scalar
    done: Bool[Array, ""]


def descend(poles: bool, problem: tuple[Polytope, Objective, Any], start: Columns, work_limit: Scalar) -> Polished:
    """A local minimum with its duals, but no basis. Variables with a step stay. `poles` says that a D may be zero."""
    region, objective, step = problem
    num, den, linear, _ = objective
    start = xp.clip(start, region.lo, region.hi)
    if step is not None:
        region = region._replace(lo=xp.where(step > 0, start, region.lo), hi=xp.where(step > 0, start, region.hi))
    is_level = ~(linear * (region.lo < region.hi)).any()

    def advance(state: State) -> State:
        fenced = _fenced(region, den if poles else None, state.reach)
        z = xp.clip(state.point, fenced.lo, fenced.hi)
        bottom = xp.maximum(den @ z, fenced.row_lo[-len(den) :]) if poles else lifting.weights(objective, z)
        level = (num @ z / bottom).max()
        unit = lifting.units(objective, z, bottom)
        radius = xp.where(is_level, xp.inf, xp.where(state.radius > 0, state.radius, LEEWAY * unit[-1]))
        ends = xp.stack([-radius, xp.where(inside := _holds(fenced, z), radius, xp.inf)])
        lifted = lifting.lifted(fenced, lifting.level_rows(objective, level, bottom), ends, unit)
        new = _step(region, objective, lifted, z, bottom, work_limit - state.work)

        size = unit[-1] + xp.abs(linear) @ xp.abs(z)
        gain = xp.abs(new.rise + linear @ (new.point - z))
        limited = xp.abs(new.rise) == radius
        converged = ~new.feasible | xp.where(limited, radius <= NEGLIGIBLE * size, gain <= CONVERGED * size)
        priced = ~new.feasible | (new.fence_price > 10 * gain + NEGLIGIBLE * size)
        widens = converged & priced & (state.reach < HORIZON)
        accepted = State(
            *either(new.feasible, lambda: new[:2], lambda: state[:2]),
            reach=state.reach * xp.where(widens, REACH_GROWTH, 1),
            radius=xp.where(widens, 0, xp.where(limited, 4 * radius, radius)),
            level=xp.where(limited & ~widens, level, xp.nan),
            slope=new.slope,
            steps=state.steps + 1,
            work=state.work + new.work,
            done=converged & ~widens,
        )
        # A short step may well go up: it leaves the ratios uneven by as much as it gains, which the next one mends.
        long = (xp.abs(den @ (new.point - z)) > SHORT_STEP * bottom).any()
        climbs = long & ~(objective.at(new.point) < objective.at(z))
        curvature = (new.slope - state.slope) / (level - state.level)
        newton = xp.where(limited & (curvature > 0), xp.abs(new.slope) / curvature, xp.inf)
        shorter = xp.minimum(newton, xp.where(climbs, xp.abs(new.rise) / 4, xp.inf)) + EPS * size
        again = state._replace(radius=shorter, steps=accepted.steps, work=accepted.work)
        refused = inside & ~is_level & ~converged & ((1 + LEEWAY) * shorter < xp.abs(new.rise))
        return either(refused, lambda: again, lambda: accepted)

    def goes_on(state: State) -> Bool[Array, ""]:
        return ~state.done & (state.steps < MOST_STEPS) & (state.work < work_limit)

    distance = xp.maximum(xp.abs(start).max(), 1 / xp.maximum((den @ start).min(), TINY) if poles else 0)
    reach = FIRST_REACH * xp.where(distance > FIRST_REACH, REACH_GROWTH, 1)
    zero = xp.zeros(())
    first = State(
        start,
        xp.zeros(len(region.rows)),
        reach=reach,
        radius=zero,
        level=zero + xp.nan,
        slope=zero,
        steps=xp.int64(0),
        work=zero,
        done=xp.bool_(False),
    )
    end = while_loop(goes_on, advance, first)
    return Polished(without_dust(end.point, region), end.duals, xp.zeros(len(start), int))


def _fenced(region: Polytope, den: Float[Array, "ratios columns"] | None, reach: Scalar) -> Polytope:
    """The region within the fence. At the horizon, a finite bound is its own fence."""
    lo, hi = (
        xp.where(xp.isinf(end) | (reach < HORIZON), xp.clip(side * reach, region.lo, region.hi), end)
        for side, end in ((-1, region.lo), (1, region.hi))
    )
    region = region._replace(lo=lo, hi=hi)
    if den is None:
        return region
    return region.with_rows(den, xp.full(len(den), xp.maximum(1 / reach, NEAR_POLE)), xp.full(len(den), xp.inf))


def _holds(region: Polytope, z: Columns) -> Bool[Array, ""]:
    activity = region.rows @ z
    return (xp.abs(activity - xp.clip(activity, *region[1:3])) <= FEASIBLE * xp.abs(region.rows) @ xp.abs(z)).all()


def _step(
    region: Polytope,
    objective: Objective,
    lifted: lifting.Lifted,
    z: Columns,
    bottom: Float[Array, " ratios"],
    work_limit: Scalar,
) -> Step:
    """The optimum of the lifted LP, by the primal simplex from z: a variable that does not matter stays where it is."""
    m, n = region.rows.shape
    p = len(bottom)
    lp = lifted.region
    unit = lifted.unit
    cost = xp.append(objective.linear, 1) * unit
    first = fractional.State.first(tb.start(lp, xp.append(z, 0) / unit, xp.zeros((3, n + 1))))
    end = fractional.optimise(first, lp, cost, 0 * cost, work_limit)
    point = xp.clip(tb.point(end.tableau), lp.lo, lp.hi)
    prices = tb.by_label(end.tableau, end.tableau.matrix[NUM])
    on_rows = prices[n + 1 :][: len(lp.rows)]
    new = (point * unit)[:-1]
    on_fence = ((point == lp.lo) | (point == lp.hi))[:-1] & (region.lo < new) & (new < region.hi)
    duals = on_rows / lifted.row_unit
    return Step(
        new,
        duals[:m],
        rise=point[-1] * unit[-1],
        slope=1 + duals[-p:] @ bottom,
        fence_price=xp.abs(prices[:n] * point[:-1] * on_fence).sum() + xp.abs(on_rows * lp.row_lo)[m:-p].sum(),
        feasible=(end.shortfall == 0) & end.done,
        work=end.tableau.work,
    )
