"""Imports run one way, as docs/architecture.md draws them."""

import ast
from pathlib import Path

import jaxslr

PACKAGE = Path(jaxslr.__file__).parent
LAYERS = [
    *(
        "version",
        "lazy_jax",
        "tolerances",
        "sizes",
        "sparse",
        "batches",
        "epigraphs",
        "fields",
        "options",
        "result",
        "problem",
    ),
    *("reasons", "answers", "subproblems"),
    *("runtime", "lp", "regions", "exact", "relaxations", "search", "reductions", "direct", "large", "judge"),
    *("float32", "agenda", "turn", "solver", "precision"),
    *("io", "bases", "derivatives", "what_if", "proof", "model", "examples", "cli", "__main__"),
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {path: [*imported(path)] for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"}


def test_each_layer_uses_only_those_below_it_and_never_the_package_itself():
    for path, names in MODULES.items():
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in (name.split(".") for name in names if name.split(".")[0] == "jaxslr"):
            assert name[1:2] and name[1] in LAYERS[: own + 1], (path, name)


def test_only_relaxations_and_the_direct_programs_know_which_relaxations_there_are():
    methods = tuple(f"jaxslr.relaxations.{name}" for name in ("outcome", "singular", "variable", "paper"))
    for path, names in MODULES.items():
        assert path.parent.name in ("relaxations", "direct") or not any(name.startswith(methods) for name in names), (
            path
        )


def test_nothing_imports_what_jax_does_not_promise():
    assert not [
        name for names in MODULES.values() for name in names if name.startswith(("jaxlib", "jax.experimental", "jax._"))
    ]
