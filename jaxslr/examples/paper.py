"""The three examples of Ding, Liu and Li, "Improved Branch and Bound Global Optimization Algorithm for a Class
of Sum of Linear Ratios Problems", in the paper's order."""

from jaxslr.problem import Problem

_ROWS = [[2, 1, 5], [1, 6, 2], [-9, -7, -3]]
_SIDES = [10, 10, -10]

EXAMPLES = (
    Problem(
        num=[[-0.9, 1.8], [-0.4, 0.3]],
        num0=[1.8, -0.4],
        den=[[3, -4], [-2, 1]],
        den0=[5, 3],
        A_ub=[[1, 1], [1, -1]],
        b_ub=[1.5, 0],
        ub=1,
        sense="max",
    ),
    Problem(
        num=[[4, 3, 3], [3, 0, 4], [1, 2, 4], [1, 2, 4]],
        num0=50,
        den=[[0, 3, 3], [4, 4, 5], [1, 5, 5], [0, 5, 4]],
        den0=50,
        A_ub=_ROWS,
        b_ub=_SIDES,
        sense="max",
    ),
    Problem(
        num=[[3, 5, 3], [3, 4, 0], [4, 2, 4]],
        num0=50,
        den=[[3, 4, 5], [4, 3, 2], [5, 4, 3]],
        den0=50,
        A_ub=_ROWS,
        b_ub=_SIDES,
        sense="max",
    ),
)
