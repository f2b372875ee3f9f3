"""The objective in the solver's own terms, on the host or on a device."""

from typing import Any, NamedTuple

from jaxtyping import Float


class Objective(NamedTuple):
    """sum_i num[i].z / den[i].z + linear.z + offset, to be minimised.

    The last entry of z is tau, and the variables are z / tau, so every affine form is a plain vector.
    """

    num: Float[Any, "*batch ratios columns"]
    den: Float[Any, "*batch ratios columns"]
    linear: Float[Any, "*batch columns"]
    offset: Float[Any, "*batch"]

    def at(self, z: Float[Any, "*batch columns"]) -> Float[Any, "*batch"]:
        """The value, or +inf where a denominator is not positive."""
        xp = z.__array_namespace__()
        bottom = apply(self.den, z)
        ratios = xp.where(bottom > 0, apply(self.num, z) / bottom, xp.inf)
        return self.combined(ratios) + (self.linear * z).sum(-1) + self.offset

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        return ratios.sum(-1)


class Largest(Objective):
    """max_i num[i].z / den[i].z + linear.z + offset, to be minimised."""

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        return ratios.max(-1)


def apply(forms: Float[Any, "*batch forms columns"], z: Float[Any, "*batch columns"]) -> Float[Any, "*batch forms"]:
    """The value of each form at z."""
    return forms.__array_namespace__().einsum("...fc,...c->...f", forms, z)
