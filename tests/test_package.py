"""The layers, and the public interface that every later release must keep."""

import ast
import dataclasses
import graphlib
import inspect
from pathlib import Path

import pytest

import boxopt_jax as bx

pytestmark = pytest.mark.quick
ROOT = Path(bx.__file__).parent
LAYERS = [  # from the bottom, as in docs/contributing.md
    *["_compat", "_tracing", "_core", "_linalg", "_numerics", "_methods", "_engine", "_fit"],
    "_api _scipy _training",
    "__init__ plot scipy training",
]


def imports(path):
    """The full name of all that a file imports, other than for annotations alone."""
    waiting = [ast.parse(path.read_text("utf-8"))]
    for node in waiting:
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            waiting += ast.iter_child_nodes(node)


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


IMPORTS = {name_of(path): list(imports(path)) for path in ROOT.rglob("*.py")}
GRAPH = {
    module: {n if n in IMPORTS else n.rpartition(".")[0] for n in names} & set(IMPORTS)
    for module, names in IMPORTS.items()
}


def layer(module):
    """Raises for a folder that has no place among the layers."""
    part = [*module.split("."), "__init__"][1]
    return [part in names.split() for names in LAYERS].index(True)


def test_imports_point_down_the_layers():
    edges = [(module, used) for module in GRAPH for used in GRAPH[module]]
    assert len(edges) > 100
    assert not [(module, used) for module, used in edges if layer(used) > layer(module)]


def test_no_imports_form_a_cycle():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_only_compat_imports_the_internals_of_jax():
    unstable = ("jax._src", "jax.interpreters", "jaxlib", "jax.experimental.scheduling_groups")
    users = [m for m, names in IMPORTS.items() if any(n.startswith(unstable) for n in names)]
    assert {layer(module) for module in users} == {0}


def signature(function):
    """The parameters with their defaults, without annotations."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    bare = [p for p in bare if not p.name.startswith("_")]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def interface():
    solver = bx.solver(abs)
    public = {name: getattr(bx, name) for name in bx.__all__}
    for module in ("plot", "scipy", "training"):
        names = getattr(bx, module).__all__
        public |= {f"{module}.{name}": getattr(getattr(bx, module), name) for name in names}
    public |= {
        f"Box.{name}": getattr(bx.Box, name) for name in ("project", "contains", "from_pairs")
    }
    return public | {
        f"solver().{name}": getattr(solver, name) for name in ("init", "step", "run", "result")
    }


def test_names_and_signatures_are_those_released():
    """Lines of `public_interface.txt` may be added or extended, never taken back."""
    lines = [name + signature(item) for name, item in interface().items() if name != "Status"]
    lines += [f"Status.{status.name} = {status.value}" for status in bx.Status]
    assert lines == (Path(__file__).parent / "public_interface.txt").read_text("utf-8").splitlines()


def test_every_public_name_has_a_docstring_of_its_own():
    for name, item in interface().items():
        assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name


def test_methods_are_frozen_options():
    for name in ("AUGLAG", "GENCAN", "LBFGSB", "LMBOPT", "NOONTIME", "NOPTIQ", "SPG", "TRDC"):
        options = getattr(bx, name)()
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(options, dataclasses.fields(options)[0].name, 1)
