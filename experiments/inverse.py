"""Inverse optimisation: recover a planner's hidden parameters from the decisions that it made.

    python -m experiments.inverse

The planner buys power x on four channels that disturb each other, to maximise

    sum_i worth[i] * x[i] / (x[i] + noise[i] + CROSSTALK * (sum(x) - x[i]))     with price.x <= budget.

We see its noisy decisions at many prices and budgets, and fit `worth` and `noise` through `optimal_point`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jaxslr
from experiments import figures

CHANNELS, OBSERVATIONS, STEPS = 4, 48, 200
CROSSTALK = 0.03
OBSERVATION_ERROR = 0.02


class Hidden(NamedTuple):
    """Decisions do not change when all worths are scaled together, so those are shares that sum to 1."""

    worth: Float[Array, "*steps channels"]
    noise: Float[Array, "*steps channels"]

    @classmethod
    def from_logs(cls, logs: Float[Array, "2 channels"]) -> "Hidden":
        return cls(jax.nn.softmax(logs[0]), jnp.exp(logs[1]))


TRUTH = Hidden(np.array([0.35, 0.3, 0.2, 0.15]), np.array([2.0, 1.4, 0.8, 0.5]))


def decide(hidden: Hidden, price: Float[Array, " channels"], budget: Float[Array, ""]) -> Float[Array, " channels"]:
    own = np.eye(CHANNELS)
    den = own + CROSSTALK * (1 - own)
    rows = dict(A_ub=price[None], b_ub=budget[None])
    return jaxslr.optimal_point(jaxslr.Problem(own, 0, den, hidden.noise, weights=hidden.worth, sense="max", **rows))


def fit(seed: int = 0) -> tuple[Float[Array, " steps"], Hidden]:
    """The loss and the estimate at every step."""
    rng = np.random.default_rng(seed)
    prices, budgets = rng.uniform(0.5, 2, (OBSERVATIONS, CHANNELS)), rng.uniform(1, 10, OBSERVATIONS)
    decisions = jax.vmap(decide, in_axes=(None, 0, 0))  # one batched solve
    observed = decisions(TRUTH, prices, budgets) + rng.normal(0, OBSERVATION_ERROR, prices.shape)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))

    def loss(logs: Array) -> Array:
        return optax.squared_error(decisions(Hidden.from_logs(logs), prices, budgets), observed).mean()

    def step(state: tuple[Array, optax.OptState], _: None) -> tuple[tuple[Array, optax.OptState], tuple[Array, Hidden]]:
        logs, moments = state
        value, gradient = jax.value_and_grad(loss)(logs)
        update, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(logs, update), moments), (value, Hidden.from_logs(logs))

    start = jnp.zeros((2, CHANNELS))
    return jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)[1]


def main() -> None:
    losses, path = fit()
    print(f"Root mean squared error of decisions: {losses[0] ** 0.5:.3f} at first, {losses[-1] ** 0.5:.3f} at last")
    figure, (curve, *traces) = figures.panels(3)
    curve.semilogy(losses)
    curve.axhline(OBSERVATION_ERROR**2, color="0.4", linestyle="--", label="observation noise")
    curve.set(xlabel="step", ylabel="mean squared error of decisions")
    curve.legend(frameon=False)
    for axes, name, estimates, truth in zip(traces, Hidden._fields, path, TRUTH):
        error = np.abs(estimates[-1] / truth - 1).max()
        print(f"{name}: true {truth}, recovered {np.asarray(estimates[-1]).round(3)}, worst error {error:.1%}")
        axes.plot(estimates)
        axes.hlines(truth, 0, STEPS, [f"C{k}" for k in range(CHANNELS)], "dashed", linewidth=1)
        axes.set(xlabel="step", ylabel=f"{name} (dashed: true)")
    figures.save(figure, figures.IMAGES / "inverse.png")


if __name__ == "__main__":
    main()
