"""Ratios that tie at an optimum of the worst one. Near it, the objective is their mean, weighted by their shares."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.fields import Instances
from jaxslr.tolerances import NEGLIGIBLE

Ratios = Float[np.ndarray, "batch ratios"]


class Ties(NamedTuple):
    tied: Bool[np.ndarray, "batch ratios"]
    gradients: Float[np.ndarray, "batch ratios variables"]  # of the weighted ratios that are tied, and else zero
    sizes: Float[np.ndarray, "batch ratios variables"]  # of the terms in each gradient

    @staticmethod
    def at(
        q: Instances, reduce: str, x: Float[np.ndarray, "batch variables"], t: Ratios, reciprocals: Ratios
    ) -> "Ties":
        """The ties at x, where the ratios are t and the denominators have these reciprocals."""
        scales = q.weights * reciprocals
        terms = q.weights * t
        sizes = np.abs(scales)[..., None] * (np.abs(q.num) + np.abs(t[..., None] * q.den))
        noise = np.einsum("brv,bv->br", sizes, np.abs(x)) + np.abs(scales) * (np.abs(q.num0) + np.abs(t * q.den0))
        leader = (terms.argmax(1) if reduce == "max" else terms.argmin(1))[:, None]
        apart = np.abs(terms - np.take_along_axis(terms, leader, 1))
        tied = apart <= NEGLIGIBLE * (noise + np.take_along_axis(noise, leader, 1))
        return Ties(tied, (tied * scales)[..., None] * (q.num - t[..., None] * q.den), tied[..., None] * sizes)

    def shares(self, force: Float[np.ndarray, "batch variables"], free: Bool[np.ndarray, "batch variables"]) -> Ratios:
        """The shares that sum to 1, and whose mean gradient cancels `force` on the free variables."""
        size = self.sizes.max(1) + np.abs(force)
        scale = np.where(free & (size > 0), 1 / size, 0)
        matrix = np.concatenate([self.gradients * scale[:, None], self.tied[..., None]], axis=2)
        wanted = np.column_stack([-force * scale, np.ones(len(force))])
        shares = np.einsum("bvr,bv->br", np.linalg.pinv(np.nan_to_num(matrix), rtol=NEGLIGIBLE), wanted)
        return np.where(self.tied & (np.abs(shares) > NEGLIGIBLE), shares, 0)

    def rows(self, leader: Bool[np.ndarray, "batch ratios"]) -> Float[np.ndarray, "batch ratios variables"]:
        """The gradient of each tied ratio's distance from the leader."""
        rows = self.gradients - self.gradients[leader][:, None]
        return rows * self.tied[..., None] * (np.abs(rows) > NEGLIGIBLE * (self.sizes + self.sizes[leader][:, None]))
