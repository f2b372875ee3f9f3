"""The checker: what it passes is true, and what it cannot read gets one line."""

import ast
import copy
import itertools
import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from jaxslr import Problem, prove
from jaxslr.proof import checker
from jaxslr.proof.checker import ProofError, check

VERSION_1 = Path(__file__).with_name("version_1.json")


def test_a_proof_of_version_1_is_checked_by_the_bare_file():
    done = subprocess.run([sys.executable, "-I", "-S", checker.__file__, VERSION_1], capture_output=True, text=True)
    assert (
        done.returncode == 0 and "ratios 2, variables 3, whole 2" in done.stdout and "maximum is below" in done.stdout
    )
    assert {step["rule"] for step in json.loads(VERSION_1.read_text())["steps"]} == {
        *("combine", "split", "assume", "shift", "plane")
    }
    nodes = list(ast.walk(ast.parse(Path(checker.__file__).read_text())))
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert modules <= sys.stdlib_module_names


# Changing one thing at a time


def is_true(proof):
    """Tell by enumeration whether a proof's claim holds. The problem must be whole, and within -9 and 9."""
    q = {
        name: np.vectorize(Fraction, [object])(np.array(field))
        for name, field in proof["problem"].items()
        if name != "sense"
    }
    sign = 1 if proof["problem"]["sense"] == "min" else -1
    assert all(q["integrality"]) and min(q["lb"]) >= -9 and max(q["ub"]) <= 9
    values = {}
    for x in itertools.product(*(range(-(-low // 1), high // 1 + 1) for low, high in zip(q["lb"], q["ub"]))):
        if all(q["A_ub"] @ x <= q["b_ub"]):
            bottom = q["den"] @ x + q["den0"]
            if not all(bottom):
                return False
            values[x] = sign * (q["weights"] @ ((q["num"] @ x + q["num0"]) / bottom) + q["c"] @ x + q["c0"][()])
    return tuple(map(Fraction, proof["point"])) in values and min(values.values()) > sign * Fraction(proof["bound"])


def numbers_in(node):
    """Yield the container and the key of each number."""
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(child, dict | list) and key != "integrality":
            yield from numbers_in(child)
        elif isinstance(child, str) and checker.NUMBER.fullmatch(child):
            yield node, key


def changed(proof, rng):
    proof = copy.deepcopy(proof)
    steps = proof["steps"]
    k = rng.integers(len(steps))
    kind = rng.choice(["problem", "claim", "step", "drop", "move"], p=[0.5, 0.1, 0.2, 0.1, 0.1])
    if kind == "drop":
        del steps[k]
    elif kind == "move":
        steps.insert(rng.integers(len(steps)), steps.pop(k))
    else:
        places = {"problem": numbers_in(proof["problem"]), "claim": [(proof, "bound"), *numbers_in(proof["point"])]}
        places = list(places.get(kind) or numbers_in(steps))
        node, key = places[rng.integers(len(places))]
        node[key] = str(
            Fraction(node[key]) + int(rng.choice([-1, 1])) * Fraction(10) ** int(rng.choice([-9, -5, -2, 0]))
        )
    return proof


@pytest.mark.parametrize("seed", range(3))
def test_whatever_still_passes_after_a_change_is_true(seed, numpy_engine):
    rng = np.random.default_rng(seed)
    num, den, rows = rng.integers(-3, 4, (3, 2, 3))
    given = dict(weights=[1, -2], c=[0.25, 0, -0.125], A_ub=abs(rows), b_ub=[7, 8], ub=3, integrality=1)
    proof = prove(Problem(num, 1, abs(den) * [[1], [-1]], [1, -2], **given, sense=["min", "max"][seed % 2]))
    outcomes = []
    for _ in range(150):
        spoilt = changed(proof, rng)
        try:
            passes = bool(check(spoilt))
        except ProofError:
            passes = False
        outcomes.append((passes, is_true(spoilt)))
    assert set(outcomes) == {(True, True), (False, True), (False, False)}


# Each rule's conditions. The problem is to minimise 4 / (1 + x) + x, whose optimum is 3.


def attempt(*steps, bound="2.9", point=("1",), **changes):
    problem = dict(num=[["0"]], num0=["4"], den=[["1"]], den0=["1"], weights=["1"], c=["1"], c0="0", sense="min")
    problem |= dict(A_ub=[], b_ub=[], A_eq=[], b_eq=[], lb=["0"], ub=["2"], integrality=["0"])
    return check(
        dict(version=1, problem=problem | changes, point=point and list(point), bound=bound, steps=list(steps))
    )


def combine(of, relation, value, **by):
    return {"rule": "combine", "of": of, "is": relation, "value": value, "by": by}


def plane(a="2", b="2", of="M", name="P"):
    return dict(rule="plane", name=name, of=of, a=a, b=b, k="1")


SIGN = combine("D0", ">=", "1")
ASSUME = dict(rule="assume")
SHIFT = [dict(rule="shift", name="M", ratio=0, s="0"), combine("M", ">=", "4"), combine("M", "<=", "4")]
END = combine("f", ">=", "3", P="1")
GOOD = [SIGN, ASSUME, *SHIFT, plane(), END]


def test_a_proof_by_hand():
    assert "minimum is above 2.9" in attempt(*GOOD)


@pytest.mark.parametrize(
    ("steps", "changes", "cause"),
    [
        (GOOD[:-1], {}, "a case is still open"),
        ([*GOOD, SIGN], {}, "step 8 fails: every case is closed already"),
        (GOOD[1:], {}, "step 1 fails: D0 is not known to keep clear of zero"),
        (GOOD, dict(ub=[None]), "step 2 fails: x0 is not known to be bounded"),
        (GOOD, dict(bound="3"), "the point is as good as the bound"),
        (GOOD, dict(point=["3"]), "the point violates x0"),
        (GOOD, dict(point=["1/2"], integrality=["1"]), "is not whole"),
        (GOOD, dict(point=None, bound=None), "there is no bound to assume"),
        (GOOD, dict(point=None), "a point and a bound, or neither"),
        (GOOD, dict(reduce="max"), "a problem has"),
        (GOOD, dict(c0=0), "not a number in quotes"),
        (GOOD, dict(c0="1e999999999"), "not a number in quotes"),
        ([combine("D0", ">=", "1.0000000000000000001")], {}, "do not prove that much"),
        ([combine("f", ">=", "3", t0="1")], {}, "range of 't0', which is infinite"),
        ([*GOOD[:5], plane(a="2.001")], {}, "between a^2 and b^2"),
        ([*GOOD[:5], plane(b="1.999")], {}, "between a^2 and b^2"),
        ([*GOOD[:5], plane(a="-1")], {}, "a >= 0"),
        ([*GOOD[:5], plane(of="D0")], {}, "no shifted numerator"),
        ([*GOOD[:5], plane(name="x0")], {}, "is taken"),
        ([*GOOD[:5], dict(rule="split", of="x0", at="1"), plane(), END], {}, "a case is still open"),
        (
            [*GOOD[:5], dict(rule="split", of="x0", at="1"), plane(), END, END],
            {},
            "step 9 fails: there is no quantity 'P'",
        ),
        ([dict(rule="split", of="x0", at="1")] * 1001, {}, "more than 1000 cases open"),
    ],
)
def test_a_step_that_does_not_hold_is_named(steps, changes, cause):
    with pytest.raises(ProofError) as error:
        attempt(*steps, **changes)
    assert cause in str(error.value)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"[1]",
        b"\xff\xfe\xfd",
        b"[" * 200_000,
        b" " * 300_001,
        b'{"version": 2}',
        b'{"version": 1, "version": 1}',
        b'{"version": 1, "problem": ' + b"9" * 5000 + b"}",
        VERSION_1.read_bytes()[:-40],
        VERSION_1.read_bytes().replace(b'"by": {}', b'"by": [[]]'),
        VERSION_1.read_bytes().replace(b'"rule": "assume"', b'"rule": ["a\\nb"]'),
        VERSION_1.read_bytes().replace(
            b'"rule": "assume"',
            b'"rule": "shift", "name": "\\u001b[2K", "ratio": 0, "s": "0"},'
            b' {"rule": "plane", "of": "\\u001b[2K", "a": "0", "b": "1", "k": "0"',
        ),
        None,
    ],
    ids=range(13),
)
def test_a_bad_file_gets_one_line(content, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(checker, "MOST_BYTES", 300_000)
    if content is not None:
        (tmp_path / "proof.json").write_bytes(content)
    assert checker.main(str(tmp_path / "proof.json")) == 1
    out, err = capsys.readouterr()
    assert not out and err.startswith("not proven: ") and err.count("\n") == 1 and len(err) < 300
    assert err[:-1].isprintable()
