"""The paper's theorems, as properties."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from jaxslr.lp import Polytope, intervals
from jaxslr.relaxations import paper
from jaxslr.relaxations.interface import Objective

ordered = st.lists(st.floats(0, 100), min_size=3, max_size=3).map(sorted)


@settings(derandomize=True, deadline=None, database=None)
@given(ordered, ordered)
def test_the_envelopes_enclose_the_product(ys, zs):
    def heights(planes):
        return [on_y * ys[1] + on_z * zs[1] + constant for on_y, on_z, constant in planes]

    below, above = (
        heights(envelopes(ys[::2], zs[::2])) for envelopes in (paper.lower_envelopes, paper.upper_envelopes)
    )
    assert max(below) - 1e-10 <= ys[1] * zs[1] <= min(above) + 1e-10


def rlp_value(data, box):
    """The RLP, solved by HiGHS."""
    with jax.enable_x64(True):
        region, cost = jax.tree.map(np.asarray, jax.jit(paper.rlp)(data, box)[:2])
    rows, sides = np.concatenate([region.rows, -region.rows]), np.concatenate([region.row_hi, -region.row_lo])
    finite = np.isfinite(sides)
    return linprog(cost, rows[finite], sides[finite], bounds=np.stack([region.lo, region.hi], axis=1)).fun


@pytest.mark.parametrize("seed", range(8))
def test_the_rlp_is_below_f_on_its_box_and_rises_to_it(seed):
    rng = np.random.default_rng(seed)
    lo, hi = np.array([0.0, 0, 1]), np.ones(3)
    num, den = rng.uniform(-1, 1, (2, 3, 3)) + [0, 0, 3.2]
    objective = Objective(num, den, np.zeros(3), np.zeros(()))
    region = Polytope(np.zeros((0, 3)), np.zeros(0), np.zeros(0), lo, hi)
    data = paper.Data(region, objective, *(np.stack(intervals.ranges(forms, lo, hi)) for forms in (num, den)))
    centre, gaps = lo + (hi - lo) * rng.random(3), []
    for width in (1, 0.1, 0.01):
        box = np.stack([centre + width * (lo - centre), centre + width * (hi - centre)])
        share = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2, 0), axis=-1).reshape(-1, 3)
        gaps.append(objective.at(box[0] + share * (box[1] - box[0])).min() - rlp_value(data, box))
    assert min(gaps) >= -1e-7 and gaps[1] <= 1e-2 and gaps[2] <= 1e-4
