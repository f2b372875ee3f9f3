"""A large region's shadow in the space of a few linear forms, as far as HiGHS has shown it.

Minimising one direction over the region gives a cut, which is safe, and a vertex or a ray, which is real. The cuts
enclose the shadow. The mixtures of vertices and rays, its generators, lie within it. Points of the small space are
homogeneous: their last coordinate is 1 for a point and 0 for a ray.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.large.highs import Duals, Form, Least, Outcome, Solver, Vector
from jaxslr.tolerances import ACTIVE, CANCELLED, SPREAD, TOUCHING

RECENT = 16  # generators that set the units of distance
SHORTLIST = 48  # generators that join a least-squares fit at a time
DEEP = 0.1  # a cut that takes this share of a target's distance is worth a new round

Homogeneous = Float[np.ndarray, " forms+1"]


class EmptyRegion(Exception):
    """The region has no point. The argument is Farkas's ray."""


class OutOfCuts(Exception):
    """The shadow has had as many LPs as it may."""


class Progress(Enum):
    """What an LP toward a target has given."""

    CUT_OFF = 0  # a cut that the target breaks
    NEARER = 1  # a generator that brings the mixtures nearer to it
    NONE = 2


class Nearest(NamedTuple):
    """The mixture of generators that is nearest to a target."""

    support: Int[np.ndarray, " support"]  # its generators, the heaviest vertex first
    weights: Float[np.ndarray, " support"]
    unit: Float[np.ndarray, " forms"]  # in which distance was measured
    direction: Float[np.ndarray, " forms"]  # along which the target is lower than every mixture
    distance: float  # by how much


class Shadow:
    """The cuts and the generators that are known.

    Attributes:
        cuts: One row for each, with cuts @ (y, 1) >= 0 on the shadow.
        multipliers: Those of the region's rows, which prove each cut.
        images: One row for each generator, in the small space.
        generators: Each generator in the region's own variables.
    """

    def __init__(
        self,
        solver: Solver,
        forms: Float[np.ndarray, "forms variables"],
        slacks: Float[np.ndarray, "slacks forms"],
        most_programs: int,
    ) -> None:
        """`slacks` are directions in which a target may be missed at no loss, as a limit may be left unused."""
        self.solver = solver
        self._forms = np.pad(forms, ((0, 0), (0, 1)))
        self.cuts = np.zeros((0, len(forms) + 1))
        self.multipliers: list[Duals] = []
        self.images = np.pad(slacks, ((0, 0), (0, 1)))
        self.generators: list[Vector] = [np.zeros(forms.shape[1])] * len(slacks)
        self.slacks = len(slacks)
        self.programs = 0  # LPs so far
        self.most_programs = most_programs
        self._poles: list[Homogeneous] = []  # denominators that touch zero, turned to be positive

    @property
    def is_vertex(self) -> Bool[np.ndarray, " generators"]:
        return self.images[:, -1] == 1

    def probe(self, direction: Float[np.ndarray, " forms"]) -> Least:
        """Minimise a direction over the region, and keep what that shows. Raises EmptyRegion."""
        form = Form.of(direction, self._forms)
        least = self.solver.least(form)
        self.programs += 1
        if least.outcome == Outcome.EMPTY:
            raise EmptyRegion(least.duals)

        terms = self._forms[:, :-1] * least.x
        image = terms.sum(1)
        image[np.abs(image) <= CANCELLED / 100 * np.abs(terms).sum(1)] = 0
        image = np.append(image, least.outcome == Outcome.VERTEX)
        self.images = np.vstack([self.images, image])
        self.generators.append(least.x)
        if least.bound > -np.inf and direction.any():
            self.cuts = np.vstack([self.cuts, self._cut(direction, form, least)])
            self.multipliers.append(least.duals.astype(float))
        return least

    def separate(self, target: Homogeneous, nearest: Nearest) -> Progress:
        """Solve the LP from the nearest mixture toward a target. Raises OutOfCuts."""
        if not nearest.distance > 0:
            return Progress.NONE
        if self.programs >= self.most_programs:
            raise OutOfCuts
        known = len(self.cuts)
        least = self.probe(nearest.direction)
        cuts = self.cuts[known:]
        if broken(cuts, target[None]).any() and -(cuts[0] @ target) >= DEEP * nearest.distance:
            return Progress.CUT_OFF
        image = self.images[-1]
        is_new = not (self.images[:-1] == image).all(1).any()
        height = nearest.direction @ (image[:-1] - image[-1] * target[:-1])
        is_nearer = height < 0 if least.outcome == Outcome.RAY else target[-1] == 1 and height < nearest.distance / 2
        return Progress.NEARER if is_new and is_nearer else Progress.NONE

    def find_side(self, den: Homogeneous, least_on_box: float) -> bool:
        """Return whether a denominator is proven not to be negative, and note it if it touches zero."""
        if least_on_box > 0:
            return True
        least = self.probe(den[:-1])
        form = Form.of(den[:-1], self._forms)._replace(constants=den[-1:])
        bound = least.bound + den[-1]
        if bound > 0 or least.outcome == Outcome.RAY:
            return bound > 0
        if not self.solver.touches_zero(form, least._replace(bound=bound)):
            return False
        self.cuts[-1] = den
        self._poles.append(den)
        return True

    def _cut(self, direction: Float[np.ndarray, " forms"], form: Form, least: Least) -> Homogeneous:
        """Return the cut that an LP proves.

        Its margin for rounding would let it pass just beside a 0/0, where a ratio then has any value. So at a zero
        denominator the margin is dropped, and it is whole again from a steady one on.
        """
        cut = np.append(direction, -least.bound)
        vertices = self.images[self.is_vertex]
        margin = form.at(least.x) - least.bound
        if margin > self.solver.noise(form, least.x):
            return cut
        for den in self._poles:
            bottoms = vertices @ den
            at_pole = bottoms <= TOUCHING * (np.abs(vertices) @ np.abs(den))
            clearance = (vertices[at_pole] @ cut).min(initial=np.inf)
            steady = (self.images @ den).max()
            if 0 < clearance <= 2 * margin and steady > 0:
                cut = cut + clearance * SPREAD / steady * den
                cut[-1] -= clearance
        return cut

    def nearest(self, target: Homogeneous) -> Nearest:
        """Return the nearest mixture, by nonnegative least squares (Lawson and Hanson, 1974).

        Each form is measured by how far the recent generators typically lie from the target. As they gather around the
        optimum, that becomes the size of the part that matters.
        """
        is_point = target[-1] == 1
        usable = np.flatnonzero(is_point | ~self.is_vertex)
        images = self.images[usable]
        offsets = images[:, :-1] - images[:, -1:] * target[:-1]
        unit = _typical_sizes((offsets[self.is_vertex] if is_point else self.images[:, :-1])[-RECENT:], target[:-1])
        columns = np.column_stack([offsets / unit, images[:, -1]])
        lengths = np.sqrt(np.einsum("gf,gf->g", columns, columns)).clip(np.finfo(float).tiny)
        columns /= lengths[:, None]
        wanted = np.append(np.zeros(len(unit)), 1) if is_point else np.append(target[:-1] / unit, 0)
        amounts = _nonnegative_fit(columns, wanted)

        chosen = np.flatnonzero(amounts > CANCELLED / 1000 * amounts.max(initial=0))
        weights = amounts[chosen] / lengths[chosen]
        is_vertex = images[chosen, -1] == 1
        if is_point:
            weights /= weights[is_vertex].sum()
        order = np.argsort(-weights * is_vertex, kind="stable")
        chosen = chosen[order]
        weights = weights[order]

        # The residual is short, and so its direction is blurred. That must be level along the mixture's face.
        steps = offsets[chosen] / unit
        residual = weights @ steps - (0 if is_point else wanted[:-1])
        edges = steps[1:] - images[chosen[1:], -1:] * steps[:1] if is_point else steps
        normal = _orthogonal(residual, edges)
        direction = np.where(np.abs(normal) > CANCELLED, normal, 0) / unit
        return Nearest(usable[chosen], weights, unit, direction, float(normal @ residual))

    def weights_on(
        self,
        support: Int[np.ndarray, " support"],
        targets: Float[np.ndarray, "batch forms"],
        unit: Float[np.ndarray, " forms"],
    ) -> Float[np.ndarray, "batch support"]:
        """Return for each target the mixture of these generators that least squares puts nearest, made convex."""
        images = self.images[support]
        is_vertex = images[:, -1]
        edges = (images[1:, :-1] - is_vertex[1:, None] * images[0, :-1]) / unit
        lengths = np.linalg.norm(edges, axis=1).clip(np.finfo(float).tiny)
        inverse = np.linalg.pinv(edges / lengths[:, None], rtol=CANCELLED / 100)
        others = np.einsum("bf,fs->bs", (targets - images[0, :-1]) / unit, inverse) / lengths
        weights = np.column_stack([1 - (others * is_vertex[1:]).sum(1), others])
        weights[weights * np.append(1, np.where(is_vertex[1:], 1, lengths)) < CANCELLED / 10] = 0
        return weights / (weights * is_vertex).sum(1, keepdims=True)


def broken(
    cuts: Float[np.ndarray, "cuts forms+1"], targets: Float[np.ndarray, "batch forms+1"]
) -> Bool[np.ndarray, "batch cuts"]:
    """Return which cuts each target breaks by more than the kernels' tolerance."""
    room = np.einsum("bf,cf->bc", targets, cuts)
    return room < -ACTIVE * np.einsum("bf,cf->bc", np.abs(targets), np.abs(cuts))


def _nonnegative_fit(
    columns: Float[np.ndarray, "generators forms+1"], wanted: Homogeneous
) -> Float[np.ndarray, " generators"]:
    """Return the amounts >= 0 of the columns whose sum is nearest to what is wanted.

    It needs only a few of them, so it starts with those that point most that way, and adds any that would help.
    """
    from scipy.optimize import nnls

    amounts = np.zeros(len(columns))
    is_listed = np.zeros(len(columns), bool)
    gains = np.einsum("gf,f->g", columns, wanted) + 2 * np.abs(wanted).sum()
    while (gains > 0).any():
        best = np.argpartition(-gains, min(SHORTLIST, len(gains) - 1))[:SHORTLIST]
        is_listed[best[gains[best] > 0]] = True
        listed = columns[is_listed]
        amounts[is_listed], _ = nnls(listed.T, wanted, maxiter=100 * len(wanted))
        gains = np.where(is_listed, 0, np.einsum("gf,f->g", columns, wanted - amounts[is_listed] @ listed))
    return amounts


def _typical_sizes(
    offsets: Float[np.ndarray, "generators forms"], target: Float[np.ndarray, " forms"]
) -> Float[np.ndarray, " forms"]:
    """Return the median size of each column, without the entries that are zero but for rounding."""
    sizes = np.abs(offsets)
    counts = sizes > SPREAD * CANCELLED * np.maximum(np.abs(target), sizes.max(0, initial=0))
    ordered = np.sort(np.vstack([np.where(counts, sizes, np.inf), np.full_like(target, np.inf)]), axis=0)
    median = ordered[counts.sum(0) // 2, np.arange(len(target))]
    return np.where(median < np.inf, median, np.where(target != 0, np.abs(target), 1))


def _orthogonal(
    vector: Float[np.ndarray, " forms"], edges: Float[np.ndarray, "edges forms"]
) -> Float[np.ndarray, " forms"]:
    """Return the part of a vector that is orthogonal to the edges, with length 1; or zero, if there is none."""
    lengths = np.linalg.norm(edges, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    _, singular, axes = np.linalg.svd(np.vstack([edges / lengths, np.zeros_like(vector)]))
    complement = axes[np.count_nonzero(singular > CANCELLED) :]
    part = complement @ vector @ complement
    length = np.linalg.norm(part)
    return part / length if length > 0 else part
