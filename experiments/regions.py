"""Made-up regions of the kinds that real models have: sparse, degenerate, badly scaled and full of equalities.

Each function gives a minimisation with one ratio, or with two. The shape depends on the sizes alone.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import sparse

from jaxslr import Problem

SUGAR, OXYGEN, GROWTH = 0, 1, 2  # the first reactions of `metabolism`


def transport(rng: Generator, ratios: int = 1, sources: int = 14, sinks: int = 18) -> Problem:
    """Cost for each unit of profit. Supply meets demand, so one row is redundant, and whole numbers make many ties."""
    plan = rng.integers(0, 4, (sources, sinks)) * (rng.random((sources, sinks)) < 0.2)
    rows = np.concatenate([np.repeat(np.eye(sources), sinks, axis=1), np.tile(np.eye(sinks), sources)])
    num, den = rng.integers(1, 6, (2, ratios, sources * sinks))
    return Problem(num, 10, den, 5, A_eq=rows, b_eq=rows @ plan.ravel())


def planning(rng: Generator, ratios: int = 1, periods: int = 12, products: int = 4) -> Problem:
    """Cost for each unit sold, with stock carried from period to period. Units span 1e8, and no variable has a cap."""
    size = periods * products
    carried = np.eye(size, k=-products) * rng.choice([1, 0.98], size) - np.eye(size)
    balance = np.hstack([np.eye(size), carried, -np.eye(size)])  # made, stocked, sold beyond the orders
    hours = np.kron(np.eye(periods), rng.uniform(0.5, 2, (1, products)))
    orders = rng.integers(0, 5, size) * 1.0
    rows = np.hstack([hours, np.zeros((periods, 2 * size))])
    capacity = np.maximum.accumulate((hours @ orders)[::-1])[::-1] * rng.choice([1, 1.5], periods) + 1
    num = rng.uniform(0.5, 2, (ratios, 3 * size)) * np.repeat([3, 0.2, -1], size)
    den = rng.uniform(0.5, 2, (ratios, 3 * size)) * np.repeat([0, 0, 1], size)
    unit, row_unit = 10 ** rng.uniform(-4, 4, 3 * size), 10 ** rng.uniform(-4, 4, size)
    equalities = dict(A_eq=balance * unit * row_unit[:, None], b_eq=orders * row_unit)
    return Problem(num * unit, 100, den * unit, orders.sum() + 1, A_ub=rows * unit, b_ub=capacity, **equalities)


def metabolism(rng: Generator, ratios: int = 1, metabolites: int = 70, reactions: int = 96) -> Problem:
    """Minus the growth on each unit of sugar, over the steady states of a cell; and minus a by-product's yield.

    Only the upkeep keeps the sugar from zero. Fluxes end at 1000, as is the custom, and one balance is redundant.
    """
    sugar, oxygen, energy, spent, waste, first = range(6)
    S, lb, ub = np.zeros((metabolites, reactions)), np.zeros(reactions), np.full(reactions, 1000.0)
    S[sugar, SUGAR], S[oxygen, OXYGEN], ub[[SUGAR, OXYGEN]] = 1, 1, (10, 20)
    S[rng.choice(np.arange(first, metabolites), 12, replace=False), GROWTH] = -rng.uniform(0.05, 1, 12).round(4)
    S[energy, GROWTH] = -40
    S[energy, 3], lb[3] = -1, 2  # upkeep
    S[[sugar, oxygen, energy], 4] = -1, -6, 26  # respiration
    S[[sugar, waste, energy], 5] = -1, 2, 2  # fermentation
    S[waste, 6] = -1
    for k in range(7, reactions):  # each metabolite comes from an earlier one, and some in a second way
        made = first + (k - 7) % (metabolites - first)
        S[[rng.choice([sugar, *range(first, made)]), made, energy], k] = -1, 1, -rng.integers(0, 3)
        S[oxygen, k] = -0.5 * (rng.random() < 0.3 and k - 7 >= metabolites - first)
        S[energy, k] *= S[oxygen, k] == 0
        lb[k] = -1000 * (S[energy, k] == S[oxygen, k] == 0)
    S[spent] = -S[energy]
    num, den = -np.eye(reactions)[[GROWTH, 6]] * [[1], [0.02]], np.eye(reactions)[[SUGAR, 3]]
    return Problem(num[:ratios], 0, den[:ratios], 0, A_eq=S, b_eq=0, lb=lb, ub=ub)


def planted(rng: Generator, rows: int, variables: int) -> tuple[Problem, float]:
    """One ratio on a random sparse region that is open in many directions, and its optimum.

    A point and its multipliers are drawn first, and the numerator is then made to suit them. All numbers are small
    multiples of powers of two, so the optimum is exact.
    """
    A = sparse.random_array((rows, variables), density=4 / variables, rng=rng, format="csr")
    A.data = rng.choice([-3.0, -1, 1, 2], A.nnz)
    x = rng.integers(0, 5, variables) * (rng.random(variables) < 0.4)
    is_tight = rng.random(rows) < 0.5
    prices = -rng.integers(0, 4, rows) * is_tight
    reduced_costs = rng.integers(1, 4, variables) * (x == 0)
    den = rng.integers(0, 3, variables)
    optimum = rng.integers(-8, 8) / 4
    num = optimum * den + prices @ A + reduced_costs
    num0 = optimum * (den @ x + 1) - num @ x
    return Problem(num[None], num0, den[None], 1, A_ub=A, b_ub=A @ x + ~is_tight), optimum


def oxygen_sweep(count: int, seed: int = 0, **sizes: int) -> Problem:
    """One cell under `count` limits on its oxygen."""
    cell = metabolism(np.random.default_rng(seed), **sizes)
    cell = replace(cell, A_eq=sparse.csr_array(cell.A_eq))
    return replace(cell, ub=np.where(np.arange(len(cell.ub)) == OXYGEN, np.linspace(0, 30, count)[:, None], cell.ub))


REGIONS = transport, planning, metabolism
