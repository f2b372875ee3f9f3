"""The dual simplex on a sum of convex terms that are known only by their cuts (Kelley, 1960).

A cut of term i is a linear form below it. The term has a column for its height above its first cut, and each further
cut takes a spare row of the tableau, in place of the cut that is slackest. Cuts stay valid on a smaller region, so a
child's LP goes on from its parent's tableau.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import dual
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Polytope, Program, Solution, power_of_two
from jaxslr.runtime.primitives import argmax, at, either, gather, replaced, while_loop, with_item, xp
from jaxslr.tolerances import DROP

DECISIVE_ERROR = 0.9  # cuts stop once their error is this share of the way to the cutoff: more could not prune

Form = Float[Array, " columns"]
# Gives the cut of a term that is highest at a point. The reduced costs there may break ties.
Oracle = Callable[[Int[Array, ""], Form, Form], Form]


class Start(NamedTuple):
    """A start is a dual feasible tableau, with the cuts that it holds."""

    tableau: tb.Tableau
    cuts: Float[Array, "terms+spare columns"]  # each term's first, and then those of the spare rows
    owners: Int[Array, " terms+spare"]  # the term of each, or NOWHERE
    unit: Float[Array, ""]  # of the terms and the cost


class Scan(NamedTuple):
    """This is the state of the search for a term that lies too far below its cut."""

    term: Int[Array, ""]
    cut: Form
    depth: Float[Array, ""]
    untried: Int[Array, ""]


class State(NamedTuple):
    """This is the state of the loop in `solve`."""

    iterate: dual.Iterate
    cuts: Float[Array, "terms+spare columns"]
    owners: Int[Array, " terms+spare"]
    term: Int[Array, ""]  # the last that was looked at
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 if the point is feasible
    steps: Int[Array, ""]
    empty: Bool[Array, ""]
    done: Bool[Array, ""]


def spare_rows(terms: int, columns: int) -> int:
    """Return how many cuts a tableau holds beside the first ones: one for each term, and some for their kinks."""
    return terms + min(columns, 3 * terms // 2) + 2


def start(region: Polytope, cost: Form, first_cuts: Float[Array, "terms columns"]) -> Start:
    """Return the start that has each term on its first cut. The region must have a finite box."""
    terms, columns = first_cuts.shape
    spare = spare_rows(terms, columns)
    free = region.lo < region.hi
    unit = power_of_two(xp.where(free, xp.abs(first_cuts).max(0) + xp.abs(cost), 0).max())
    cost = xp.concatenate([(cost + first_cuts.sum(0)) / unit, xp.ones(terms)])
    lifted = _lifted(region, terms, spare)
    tableau = tb.start(lifted, xp.where(cost >= 0, lifted.lo, lifted.hi), cost[None])
    cuts = xp.pad(first_cuts, ((0, spare), (0, 0)))
    owners = xp.concatenate([xp.arange(terms), xp.full(spare, tb.NOWHERE)])
    return Start(tableau, cuts, owners, unit)


def _lifted(region: Polytope, terms: int, spare: int) -> Polytope:
    """Return the region with a column >= 0 for each term, and with spare rows >= 0."""
    return Polytope(
        xp.pad(region.rows, ((0, spare), (0, terms))),
        xp.pad(region.row_lo, (0, spare)),
        xp.pad(region.row_hi, (0, spare), constant_values=xp.inf),
        xp.pad(region.lo, (0, terms)),
        xp.pad(region.hi, (0, terms), constant_values=xp.inf),
    )


def solve(program: Program, oracle: Oracle) -> tuple[Program, Solution]:
    """Minimise the program's cost plus the terms, from `program.start`.

    Returns the LP in which each term is replaced by a mean of its cuts, and its solution, for `certify`.
    """
    region = program.region
    first: Start = program.start
    m, n = region.rows.shape
    terms = len(first.tableau.nonbasic.value) - n
    lifted = _lifted(region, terms, len(first.cuts) - terms)
    end = _iterate(first._replace(tableau=tb.narrowed(first.tableau, lifted)), program, oracle)

    tableau = end.iterate.tableau
    prices = tb.by_label(tableau, tableau.matrix[-1])
    ray = dual.farkas_ray(tableau, region.rows, end.row, end.shortfall)
    duals = xp.where(end.empty, ray, first.unit * prices)
    weights = xp.maximum(xp.concatenate([prices[n : n + terms] + DROP, prices[n + terms + m : -1]]), DROP**2)
    by_term = xp.where(end.owners == xp.arange(terms)[:, None], weights, 0)
    weights = (by_term / by_term.sum(1, keepdims=True)).sum(0)
    solution = Solution(
        point=xp.clip(tb.point(tableau)[:n], region.lo, region.hi),
        duals=duals[n + terms : n + terms + m],
        slopes=xp.zeros(0),
        spread=xp.zeros(0),
        value=first.unit * tableau.basic.value[-1],
        feasible=end.shortfall == 0,
        empty=end.empty,
        steps=end.steps - 1,
        work=tableau.work,
        start=Start(tableau, end.cuts, end.owners, first.unit),
    )
    roundings = 1 + len(weights) / 2  # the safe bound allows each entry a few, and a mean has two for each cut
    cost_terms = xp.abs(program.cost) + roundings * weights @ xp.abs(end.cuts)
    return program._replace(cost=program.cost + weights @ end.cuts, cost_terms=cost_terms), solution


def _iterate(first: Start, program: Program, oracle: Oracle) -> State:
    """Pivot until no row is violated and no cut is worth adding, or the cost has passed the cutoff."""
    m, n = program.region.rows.shape
    terms = len(first.tableau.nonbasic.value) - n
    first_spare = n + terms + m  # a label
    step_limit = 100 + 20 * (m + n) + 100 * terms

    def step(state: State) -> State:
        tableau = tb.updated(state.iterate.tableau)
        iterate = state.iterate._replace(tableau=tableau)
        cost = first.unit * tableau.basic.value[-1]
        goes_on = (cost < program.cutoff + program.accuracy) & (state.steps < step_limit)
        if tableau.is_large:
            goes_on &= tableau.work < program.work_limit
        of_row = dual.leaving_row(iterate)

        # Without a violated row, the terms are tried in turn.
        point = tb.point(tableau)
        z = point[:n]
        reduced_costs = tb.by_label(tableau, tableau.matrix[-1])[:n]
        tolerated = xp.maximum(program.accuracy, DECISIVE_ERROR * xp.minimum(program.cutoff - cost, first.unit))

        def try_next(scan: Scan) -> Scan:
            term = xp.where(scan.term + 1 < terms, scan.term + 1, 0)
            cut = oracle(term, z, reduced_costs)
            depth = (cut - at(state.cuts, term)) @ z - first.unit * at(point, n + term)
            is_deep = depth > xp.maximum(tolerated / terms, DROP * first.unit)
            return Scan(term, cut, xp.where(is_deep, depth, 0), xp.where(is_deep, 0, scan.untried - 1))

        untried = xp.where(goes_on & (of_row.shortfall == 0), terms, 0)
        scan = while_loop(lambda scan: scan.untried > 0, try_next, Scan(state.term, 0 * z, xp.zeros(()), untried))
        row = _slackest(tableau.basic, state.owners[terms:], first_spare)
        cutting = (scan.depth > 0) & (row != tb.NOWHERE)

        def of_cut() -> dual.Violation:
            slopes = (at(state.cuts, scan.term) - scan.cut) / first.unit
            form = with_item(xp.pad(slopes, (0, len(tableau.slot) - n)), n + scan.term, 1.0)
            return dual.Violation(row, tb.in_nonbasic_terms(tableau.basis, form), scan.depth / first.unit, xp.zeros(()))

        violation = either(cutting, of_cut, lambda: of_row)
        wanted = goes_on & (violation.shortfall != 0)
        iterate, blocked = dual.pivot_if(wanted, iterate, violation)

        is_added = cutting & (iterate.tableau.pending.row != tb.NOWHERE)
        place = xp.where(is_added, terms + at(tableau.basic.label, row) - first_spare, 0)
        return State(
            iterate,
            cuts=replaced(state.cuts, place, xp.where(is_added, scan.cut, at(state.cuts, 0))),
            owners=with_item(state.owners, xp.where(is_added, place, tb.NOWHERE), scan.term),
            term=scan.term,
            row=of_row.row,
            shortfall=of_row.shortfall,
            steps=state.steps + 1,
            empty=blocked & ~cutting,
            done=blocked | ~wanted | (cutting & ~is_added),
        )

    zero = xp.int64(0)
    no = xp.bool_(False)
    iterate = dual.Iterate.first(first.tableau)
    state = State(iterate, first.cuts, first.owners, zero, zero, xp.zeros(()), steps=zero, empty=no, done=no)
    return while_loop(lambda state: ~state.done, step, state)


def _slackest(basic: tb.Side, owners: Int[Array, " spare"], first_spare: int) -> Int[Array, ""]:
    """Return a spare row that holds no cut, or else the one whose cut is slackest; or NOWHERE if all cuts bind."""
    place = basic.label - first_spare
    is_spare = (place >= 0) & (place < len(owners))
    is_unused = gather(owners, xp.clip(place, 0, len(owners) - 1)) == tb.NOWHERE
    slack = xp.where(is_unused, xp.inf, xp.abs(basic.value) + DROP)
    return xp.where(is_spare.any(), argmax(xp.where(is_spare, slack, 0)), tb.NOWHERE)
