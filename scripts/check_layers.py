"""Fail if an import goes up the layers, into the engine, or round jqmc/_jax."""

import ast
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent / "jqmc"

# Lowest first. The private modules at the top of the package stand below all of these.
LAYERS = [
    ["dist"],
    ["pointsets"],
    ["paths"],
    ["randomize"],
    ["quality", "io"],
    ["construct"],
    ["_engine"],
    ["estimators"],
    ["adapters"],
    ["variance"],
    ["chains"],
    ["optimize"],
    ["models"],
    ["plot"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}

# The parts of JAX that change between releases. Only jqmc/_jax may name them.
UNSTABLE = {"core", "custom_derivatives", "experimental", "extend", "interpreters"}


def engine_interface():
    tree = ast.parse((PACKAGE / "_engine" / "__init__.py").read_text(encoding="utf-8"))
    return next(ast.literal_eval(node.value) for node in tree.body if isinstance(node, ast.Assign))


def height(part):
    """Names that are no layer come from `jqmc` itself, which stands above everything."""
    return HEIGHT.get(part, -1 if part.startswith("_") else len(LAYERS))


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "jax":
            yield node.lineno, ["jax", node.attr]
        elif isinstance(node, ast.ImportFrom):
            folder = ["jqmc", *path.relative_to(PACKAGE).parts[:-1]]
            base = folder[: len(folder) + 1 - node.level] if node.level else []
            module = base + (node.module.split(".") if node.module else [])
            yield from ((node.lineno, [*module, alias.name]) for alias in node.names)


def faults():
    interface = engine_interface()
    for path in sorted(PACKAGE.rglob("*.py")):
        owner = path.relative_to(PACKAGE).parts[0]
        if owner == "__init__.py":
            continue
        if not owner.startswith("_") and owner not in HEIGHT:
            yield f"{path}: {owner} is not in LAYERS"
        for line, (root, *rest) in imported_modules(path):
            target = rest[0] if rest else "jqmc"
            if root == "jqmc" and target != owner and height(target) >= max(height(owner), 0):
                yield f"{path}:{line}: {owner} may not import {target}"
            if (
                root == "jqmc"
                and target == "_engine" != owner
                and "".join(rest[1:]) not in interface
            ):
                yield f"{path}:{line}: only the names in jqmc._engine.__all__ may be imported"
            if root == "jax" and target in UNSTABLE and owner != "_jax":
                yield f"{path}:{line}: jax.{target} may be used only in jqmc/_jax"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or print("Imports follow the layers."))
