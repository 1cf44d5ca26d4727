"""Rules of the source that no linter has."""

import ast
import inspect
from pathlib import Path

import gpustab as gs

SOURCES = {
    path: ast.parse(path.read_text("utf-8")) for path in Path(gs.__file__).parent.rglob("*.py")
}
# Those of named tuples, and hooks that other libraries offer under no other name.
NOT_OURS = {"_replace", "_asdict", "_fields", "_make", "_cache", "_exit", "_getframe"}


def test_no_module_reads_anothers_private_members():
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        names = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        names |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        for node in attributes:
            if getattr(node.value, "id", None) != "self":
                is_private = node.attr.startswith("_") and not node.attr.startswith("__")
                assert not is_private or node.attr in names | NOT_OURS, (path, node.lineno)


def test_every_public_function_says_what_it_returns():
    for module in (gs, gs.plots, gs.datasets):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                assert "return" in function.__doc__.lower(), name


def test_every_plot_has_an_example():
    """pytest runs them, as it does all examples in docstrings."""
    for name in gs.plots.__all__:
        assert f">>> ax = gs.plots.{name}(" in getattr(gs.plots, name).__doc__
