"""Decision-focused learning: one linear predictor, trained on squared error and on three losses of its decisions.

    python -m experiments.decision_focused

A shop chooses which products to show, at most SHELF of them, to two kinds of customer who each pick by a logit
model. Its profit is a sum of two ratios. The products' margins are unknown when it chooses; they depend on
features in a way that a linear predictor cannot match. The best assortment is nearly always a vertex, where
`optimal_point` has no gradient. So regret is smoothed by optax's perturbed optimiser, or replaced by a convex loss
made of `optimal_value`: SPO+ (Elmachtoub and Grigas, 2022) or Fenchel-Young (Berthet and others, 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jaxslr
from experiments import figures

PRODUCTS, SHELF, FEATURES = 6, 2, 3
SEEDS, TRAINING, HELD_OUT = 5, 256, 256
EPOCHS, MINIBATCH, LEARNING_RATE = 16, 32, 0.05
NOISE_SAMPLES, NOISE_SIZE = 8, 0.3
APPEAL = np.array([[1.2, 1.0, 0.8, 0.4, 0.3, 0.2], [0.2, 0.4, 0.3, 0.9, 1.1, 1.3]])  # to each kind of customer


class Days(NamedTuple):
    """Features, the last of them constant; the true margins; and the best assortment for those, with its profit."""

    features: Float[Array, "*days features"]
    margins: Float[Array, "*days products"]
    shown: Float[Array, "*days products"]
    best: Float[Array, "*days"]


Loss = Callable[[Array, Float[Array, " products"], Days], Float[Array, ""]]


def shop(margins: Float[Array, "*days products"]) -> jaxslr.Problem:
    shelf = dict(A_ub=np.ones((1, PRODUCTS)), b_ub=[SHELF], ub=1)
    return jaxslr.Problem(APPEAL * margins[..., None, :], 0, APPEAL, 1, weights=0.5, sense="max", **shelf)


def draw_days(rng: np.random.Generator, count: int) -> Days:
    features = rng.normal(size=(count, FEATURES))
    drift = features @ rng.normal(size=(FEATURES, PRODUCTS)) / FEATURES**0.5
    margins = jnp.asarray(np.exp(drift) * rng.uniform(0.8, 1.2, drift.shape))
    found = jaxslr.optimum(shop(margins))
    return Days(jnp.asarray(np.c_[features, np.ones(count)]), margins, found.x, found.value)


def regret(predicted: Float[Array, "*days products"], days: Days) -> Float[Array, "*days"]:
    """The profit lost by choosing for the predicted margins."""
    return days.best - shop(days.margins).objective(jaxslr.optimal_point(shop(predicted)))


def smoothed_regret(key: Array, predicted: Float[Array, " products"], day: Days) -> Float[Array, ""]:
    noise = optax.perturbations.Normal()
    smoothed = optax.perturbations.make_perturbed_fun(lambda m: regret(m, day), NOISE_SAMPLES, NOISE_SIZE, noise)
    return smoothed(key, predicted)


def shortfall(margins: Float[Array, " products"], day: Days) -> Float[Array, ""]:
    """How far the day's best assortment is from the best one for these margins. It is convex in them."""
    return jaxslr.optimal_value(shop(margins)) - shop(margins).objective(day.shown)


def spo_plus(key: Array, predicted: Float[Array, " products"], day: Days) -> Float[Array, ""]:
    return shortfall(2 * predicted - day.margins, day)


def fenchel_young(key: Array, predicted: Float[Array, " products"], day: Days) -> Float[Array, ""]:
    noise = NOISE_SIZE * jax.random.normal(key, (NOISE_SAMPLES, PRODUCTS))
    return shortfall(predicted + noise, day).mean()


def squared_error(key: Array, predicted: Float[Array, " products"], day: Days) -> Float[Array, ""]:
    return optax.squared_error(predicted, day.margins).mean()


def train(loss: Loss, key: Array, training: Days, held_out: Days) -> Float[Array, " epochs"]:
    """Held-out regret, as a share of the best profit, at the start and after each epoch."""
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, EPOCHS * TRAINING // MINIBATCH))
    State = tuple[Array, optax.OptState]

    def mean_loss(matrix: Array, keys: Array, days: Days) -> Array:
        return jax.vmap(loss)(keys, days.features @ matrix, days).mean()

    def score(matrix: Array) -> Array:
        return regret(held_out.features @ matrix, held_out).sum() / held_out.best.sum()

    def step(state: State, minibatch: tuple[Array, Days]) -> tuple[State, None]:
        update, moments = optimiser.update(jax.grad(mean_loss)(state[0], *minibatch), state[1])
        return (optax.apply_updates(state[0], update), moments), None

    def epoch(state: State, key: Array) -> tuple[State, Array]:
        shuffle, noise = jax.random.split(key)
        order = jax.random.permutation(shuffle, TRAINING).reshape(-1, MINIBATCH)
        minibatches = jax.random.split(noise, order.shape), jax.tree.map(lambda a: a[order], training)
        state, _ = jax.lax.scan(step, state, minibatches)
        return state, score(state[0])

    start = jnp.zeros((FEATURES + 1, PRODUCTS)).at[-1].set(1)  # every margin is 1
    _, scores = jax.lax.scan(epoch, (start, optimiser.init(start)), jax.random.split(key, EPOCHS))
    return jnp.append(score(start), scores)


def main() -> None:
    drawn = [draw_days(np.random.default_rng(seed), TRAINING + HELD_OUT) for seed in range(SEEDS)]
    days = jax.tree.map(lambda *seeds: jnp.stack(seeds), *drawn)
    split = [jax.tree.map(lambda a, part=part: a[:, part], days) for part in (slice(TRAINING), slice(TRAINING, None))]
    keys = jax.random.split(jax.random.key(0), SEEDS)
    figure, (axes,) = figures.panels(1)
    losses = {
        "smoothed regret": smoothed_regret,
        "squared error": squared_error,
        "SPO+": spo_plus,
        "Fenchel-Young": fenchel_young,
    }
    for number, (name, loss) in enumerate(losses.items()):
        colour = f"C{number}"
        # Seeds, days and noise samples are three nested vmaps, and so one batched solve.
        curves = 100 * np.asarray(jax.vmap(train, in_axes=(None, 0, 0, 0))(loss, keys, *split))
        final = curves[:, -1]
        print(f"Trained on {name}: held-out regret {final.mean():.2f}%; by seed {final.round(2)}")
        axes.plot(curves.T, color=colour, alpha=0.25, linewidth=1)
        axes.plot(curves.mean(0), color=colour, linewidth=2.5, label=f"trained on {name}")
    axes.set(xlabel="epoch", ylabel="held-out regret, % of the best profit", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(title=f"mean of {SEEDS} seeds", frameon=False)
    figures.save(figure, figures.IMAGES / "decision_focused.png")


if __name__ == "__main__":
    main()
