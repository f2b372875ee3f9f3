"""The only place where a status is given. It takes nothing on trust that it can check against the user's own data.

- `screen` looks at the data before any search.
- `examine` checks what the search has found, and keeps the points and the proofs that pass.
- `sound_bounds` drops every bound that a point has refuted.
- `verdicts` re-checks each optimum in exact arithmetic, which has the last word, and gives the answers.
"""

import numpy as np

from jaxslr import reasons
from jaxslr.judge import points, proofs
from jaxslr.judge.case import Case, Standing, screen
from jaxslr.judge.points import sound_bounds
from jaxslr.judge.verdicts import is_too_fine, verdicts
from jaxslr.reasons import Cause
from jaxslr.subproblems import Findings, Subproblems
from jaxslr.tolerances import EPS

__all__ = ["Case", "Standing", "examine", "screen", "sound_bounds", "verdicts"]


def examine(case: Case, standing: Standing, subproblems: Subproblems, findings: Findings) -> Findings:
    """Add to the standing whatever passes the checks, and return the findings without the claims that fail."""
    owner = subproblems.owner
    # A piece counts even if it needs no search, so that a node limit ends every split.
    np.add.at(standing.nodes, owner, np.maximum(findings.nodes, ~subproblems.is_root))
    standing.rests_on_highs[owner[findings.rests_on_highs]] = True

    points.examine(case, standing, subproblems, findings)
    # Weights and constants were multiplied and added in floating point before the search saw them.
    findings = findings._replace(bound=findings.bound - 16 * EPS * standing.best.size[owner])
    if not reasons.present(findings.reason).any():
        return findings

    findings = proofs.examine(case, standing, subproblems, findings)
    # More nodes would not help a search that stands still because rounding hides the tolerance.
    not_slow = reasons.caused_by(findings.reason, Cause.SLOW) & is_too_fine(case, standing.best)[owner]
    return findings._replace(reason=reasons.only(~not_slow, findings.reason))
