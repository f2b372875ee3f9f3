"""python -m experiments.paper: Tables I to III of Ding, Liu and Li, and a picture of the method's boxes."""

import time
from typing import Any
from unittest import mock

import jax
import numpy as np
from matplotlib.patches import Rectangle

import jaxslr
from experiments import figures
from jaxslr.examples.paper import EXAMPLES
from jaxslr.search import tree

# The tolerance, point, value, iterations and seconds that the paper prints for its own method.
PRINTED = {
    "I": (1e-6, (0, 1), 3.575, 2, 0.24915),
    "II": (1e-4, (1.11, 0, 0), 4.0907, 2, 0.41822),
    "III": (1e-4, (0.462, 0.833, 0), 2.9838, 3, 0.49573),
}
# Concave across the pentagon and convex in y, with local minima on the left edge and on the slanted one.
RUGGED = jaxslr.Problem(
    num=[[1, 0], [-1, -1], [0, 0], [0, 0]],
    num0=[0, 1.6, 0.1, 0.1],
    den=[[1, 0], [-1, -1], [0, 1], [0, -1]],
    den0=[0.3, 1.9, 0.1, 1.1],
    weights=[1, 1.1, 1, 1],
    A_ub=[[1, 1]],
    b_ub=[1.6],
    ub=1,
)


def print_tables() -> None:
    print("| Table | Method | Point | Value | Exact value | Nodes | Time |\n|---|---|---|---|---|---|---|")
    for (name, (atol, point, value, iterations, seconds)), problem in zip(PRINTED.items(), EXAMPLES):
        printed = f"{point} | {value} | | {iterations} iterations | {seconds * 1e3:.0f} ms"
        print(f"| {name}, gap {atol:g} | as printed | {printed} |")
        for method in ("paper", "variable", "outcome"):
            jaxslr.solve(problem, method=method, atol=atol, devices=jax.devices())  # compiles
            start = time.perf_counter()
            result = jaxslr.solve(problem, method=method, atol=atol)
            seconds, x = time.perf_counter() - start, ", ".join(f"{v:.5g}" for v in result.x)
            short = result.exact_value.limit_denominator(10**6)  # decimal data is not exact in binary
            exact = f"{short}" if short == result.exact_value else f"{short} {float(result.exact_value - short):+.0e}"
            print(f"| | {method} | ({x}) | {result.value:.6f} | {exact} | {result.nodes} | {seconds * 1e3:.0f} ms |")


def boxes_of_the_search(problem: jaxslr.Problem) -> tuple[jaxslr.Result, np.ndarray]:
    """Solve while listening in. This problem's variables keep their origin and their units in the normal form."""
    boxes, advance = [], tree.advance

    def listening(search: Any, budget: Any, strategy: Any) -> Any:
        def dive(instance: np.ndarray, node: Any, incumbent: np.ndarray, _most_nodes: np.ndarray) -> Any:
            boxes.extend(node.box[..., :2])
            return strategy.dive(instance, node, incumbent, np.ones(len(instance)))  # so that every box comes by

        return advance(search, budget, strategy._replace(dive=dive))

    with mock.patch.object(tree, "advance", listening):
        return jaxslr.solve(problem, method="paper"), np.array(boxes)


def draw() -> None:
    result, boxes = boxes_of_the_search(RUGGED)
    figure, (axes,) = figures.panels(1)
    figure.set_size_inches(6.4, 5.2)
    x, y = np.meshgrid(*[np.linspace(0, 1, 400)] * 2)
    values = np.where(x + y <= 1.6, RUGGED.objective(np.stack([x, y], axis=-1)), np.nan)
    figure.colorbar(axes.contourf(x, y, values, 24, cmap="YlGnBu_r"), label="objective, minimised")
    for lo, hi in boxes:
        axes.add_patch(Rectangle(lo, *(hi - lo), fill=False, linewidth=0.6))
    axes.plot(*result.x, "*", color="C3", markersize=16, clip_on=False, zorder=5)
    axes.set(xlabel="x", ylabel="y", aspect=1, title=f"The {len(boxes)} boxes of the paper's method, and the optimum")
    axes.grid(False)
    figures.save(figure, figures.IMAGES / "boxes.png")


if __name__ == "__main__":
    print_tables()
    draw()
