"""Reads and replaces a constant in the text of its module.

Many constants are used at import time to build other objects. Setting the attribute afterwards would miss those.
"""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]


def path_of(name, root=ROOT):
    *module, _ = name.split(".")
    return root.joinpath("odhaq_jax", *module).with_suffix(".py")


def value_of(name):
    """Today's value, as it is written."""
    text = path_of(name).read_text()
    return ast.get_source_segment(text, _expression(ast.parse(text), name))


def module_with(name, value):
    """The source of the constant's module, with another value for it."""
    tree = ast.parse(path_of(name).read_text())
    old, new = _expression(tree, name), ast.parse(str(value), mode="eval").body

    class Swap(ast.NodeTransformer):
        def visit(self, node):
            return new if node is old else self.generic_visit(node)

    return ast.unparse(Swap().visit(tree))


def _expression(tree, name):
    """The expression that the module assigns to the constant, alone or as in `A, B = 1, 2`."""
    constant = name.rpartition(".")[2]
    for statement in tree.body:
        match statement:
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                pairs = zip(targets, values, strict=True)
            case ast.Assign(targets=[target], value=value):
                pairs = [(target, value)]
            case _:
                continue
        for target, value in pairs:
            if isinstance(target, ast.Name) and target.id == constant:
                return value
    raise LookupError(f"{path_of(name)} does not define {constant}")
