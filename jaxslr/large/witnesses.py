"""Poles, rays and limits on a shadow. The cuts can only suggest one: it counts once real generators show it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.large.regions import Index
from jaxslr.large.shadow import Homogeneous, Nearest, Progress, Shadow
from jaxslr.reasons import Cause, Places, Reason
from jaxslr.subproblems import Findings
from jaxslr.tolerances import FEASIBLE, LEVEL, PRIMAL_FEASIBILITY, ZERO_NOISE

WITNESSED = Cause.RUNAWAY, Cause.POLE, Cause.CHANGES_SIGN, Cause.ALWAYS_ZERO


class Witness(NamedTuple):
    """Why an instance has no optimum, and the two points, or the point and the ray, that show it to the judge."""

    reason: Reason
    points: Float[np.ndarray, "2 variables+1"] | None = None  # None if the reason only says why the search has failed


class Ratios(NamedTuple):
    """One instance's weighted ratios in the small space, as minimised. Constants are the last column."""

    num: Float[np.ndarray, "ratios forms+1"]
    den: Float[np.ndarray, "ratios forms+1"]
    is_worst: bool

    def falling(
        self, edges: Float[np.ndarray, "edges forms+1"], inner: Homogeneous
    ) -> Bool[np.ndarray, "edges ratios"]:
        """Return, for each edge toward which the objective falls without limit, the ratios that do.

        On the way from an inner point, a ratio whose denominator vanishes at the edge grows like N(edge) / D(inner).
        """
        bottoms = self.den @ inner
        vanishes = np.abs(edges @ self.den.T) <= ZERO_NOISE * np.abs(edges) @ np.abs(self.den).T
        noise = FEASIBLE * np.abs(edges) @ np.abs(self.num).T
        rates = np.where(vanishes, edges @ self.num.T / bottoms + noise / np.abs(bottoms), 0)
        total = rates.max(1) if self.is_worst else rates.sum(1)
        return (rates < 0) & (total < 0)[:, None] & bottoms.all()


def known_pole(shadow: Shadow, ratios: Ratios) -> Witness | None:
    """Return a known vertex toward which the objective falls without limit, if there is one. Then no bound can hold."""
    vertices = np.flatnonzero(shadow.is_vertex)
    centre = np.where(shadow.is_vertex, 1 / len(vertices), np.arange(len(shadow.images)) >= shadow.slacks)
    falls = ratios.falling(shadow.images[vertices], centre @ shadow.images)
    if not falls.any():
        return None
    edge = falls.any(1).argmax()
    points = [centre @ np.array(shadow.generators), shadow.generators[vertices[edge]]]
    why = Reason(Cause.POLE, (Places("ratio", tuple(np.flatnonzero(falls[edge]).tolist())),))
    return Witness(why, np.column_stack([points, np.ones(2)]))


def followed_up(shadow: Shadow, ratios: Ratios, outer: Findings) -> Witness | Progress:
    """Return the real points that bear out what the cuts suggest for one instance, or whether a cut rules it out."""
    [why] = outer.reason
    if why is not None and why.cause == Cause.UNDECIDED and not shadow.is_vertex.all():
        return Witness(_along(shadow, Cause.UNDECIDED, np.flatnonzero(~shadow.is_vertex)))
    if why is None or why.cause not in WITNESSED or not outer.has_witness[0]:
        return Progress.NONE

    is_noise = np.abs(outer.witness[0]) <= PRIMAL_FEASIBILITY * np.append(outer.unit[0], 0)
    targets = np.where(is_noise, 0, outer.witness[0])
    mixtures = []
    for target in targets:
        nearest = shadow.nearest(target)
        while not _reaches(shadow, nearest, target):
            progress = shadow.separate(target, nearest)
            if progress != Progress.NEARER:
                return progress
            nearest = shadow.nearest(target)
        mixtures.append(nearest)

    inner, edge = (each.weights @ shadow.images[each.support] for each in mixtures)
    if why.cause == Cause.POLE and not ratios.falling(edge[None], inner).any():
        return Witness(Reason(Cause.UNDECIDED_POLE, why.details))
    if why.cause == Cause.RUNAWAY:
        why = _along(shadow, Cause.RUNAWAY, mixtures[1].support)
    points = [each.weights @ np.array([shadow.generators[k] for k in each.support]) for each in mixtures]
    return Witness(why, np.column_stack([points, targets[:, -1]]))


def limit(shadow: Shadow, why: Reason, support: Index) -> Reason | None:
    """Return why a mixture is only a limit, given why its target is one. Without a ray, it is not at infinity."""
    if why.cause != Cause.UNATTAINED:
        return why
    rays = support[~shadow.is_vertex[support]]
    return _along(shadow, Cause.UNATTAINED, rays) if len(rays) else None


def _along(shadow: Shadow, cause: Cause, rays: Index) -> Reason:
    """Return a reason that names the variables which move along these generators."""
    moves = np.any([shadow.generators[k] != 0 for k in rays], axis=0)
    return Reason(cause, (Places("x", tuple(np.flatnonzero(moves).tolist())),))


def _reaches(shadow: Shadow, nearest: Nearest, target: Homogeneous) -> bool:
    """Return whether a mixture is its target, but for rounding and the margins of the cuts."""
    images = shadow.images[nearest.support]
    miss = np.abs(nearest.weights @ images - target)[:-1]
    terms = (nearest.weights @ np.abs(images))[:-1]
    allowed = FEASIBLE * (terms + nearest.unit) if target[-1] else LEVEL * terms
    return bool((miss <= allowed).all())
