"""Naming the likely cause when rounding has kept a gap open."""

import numpy as np
from jaxtyping import Float

from jaxslr.fields import Instances
from jaxslr.options import Options
from jaxslr.result import Result
from jaxslr.steps.prepare.balance import balance
from jaxslr.tolerances import EPS, SPREAD, VAST_EDGE

STUCK = "Rounding errors kept the gap from closing. The likely cause: {}."
TOO_FINE = "the tolerance is too fine for terms of size {:.1g}. Loosen atol or rtol"
AT_POLE = "the denominator of ratio {} is all but zero at the best point. Keep it farther from zero"
VAST_VALUE = "x[{}] is {:.1g} at the best point. Give it a realistic bound, or a larger unit"
OUT_OF_SCALE = "{} is {:.3g}, which fits the scale of its neighbours worst. Check it, or loosen atol"


def diagnosis(instance: Instances, result: Result, options: Options) -> str:
    """The message for a NUMERICAL_ERROR. Both `instance` and `result` are of one instance, without a batch axis."""
    x = result.x
    den = np.column_stack([instance.den, instance.den0])
    z = np.append(x, 1)
    size = np.abs(instance.weights * (instance.num @ x + instance.num0) / (den @ z)).sum() + np.abs(
        instance.c
    ) @ np.abs(x)
    clearance = np.abs(den @ z) / (np.abs(den) @ np.maximum(np.abs(z), 1))
    if 1000 * EPS * size > options.tolerance(result.value):
        return STUCK.format(TOO_FINE.format(size))
    if clearance.min() < 1 / SPREAD:
        return STUCK.format(AT_POLE.format(clearance.argmin()))
    if np.abs(x).max() > VAST_EDGE:
        return STUCK.format(VAST_VALUE.format(np.abs(x).argmax(), x[np.abs(x).argmax()]))
    return STUCK.format(OUT_OF_SCALE.format(*_outlier(instance)))


def _outlier(instance: Instances) -> tuple[str, float]:
    """The name and the value of the coefficient that is farthest from the others once all are scaled."""
    groups = ("num", "num0"), ("den", "den0"), ("A_ub", "b_ub"), ("A_eq", "b_eq")
    names = [(*group, k) for group in groups for k in range(len(getattr(instance, group[1])))]
    forms = np.concatenate([np.column_stack([getattr(instance, name) for name in group]) for group in groups])
    sizes = np.where(np.isfinite(forms), np.abs(forms), 0)
    variables = forms.shape[1] - 1
    logs: Float[np.ndarray, "forms columns"] = np.log2(np.where(sizes > 0, sizes, 1))
    logs[:, :-1] += balance(sizes[None], None, *np.zeros((2, 1, variables)))[0]
    mean = (logs * (sizes > 0)).sum(1, keepdims=True) / np.maximum((sizes > 0).sum(1, keepdims=True), 1)
    form, column = np.unravel_index((np.abs(logs - mean) * (sizes > 0)).argmax(), forms.shape)
    matrix, constants, row = names[form]
    return f"{matrix}[{row}, {column}]" if column < variables else f"{constants}[{row}]", float(forms[form, column])
