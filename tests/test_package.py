"""The layers, and the public interface that every later release must keep."""

import ast
import dataclasses
import inspect
from pathlib import Path

import pytest

import boxopt_jax as bx

pytestmark = pytest.mark.quick
ROOT = Path(bx.__file__).parent
LAYERS = ["_tracing", "_core", "_numerics", "_methods", "_engine"]  # all else is above them


def layer(part):
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def test_imports_point_down_the_layers():
    edges = []
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                edges += [(path, f"{node.module}.{alias.name}") for alias in node.names]
            elif isinstance(node, ast.Import):
                edges += [(path, f"{alias.name}.") for alias in node.names]
    own = [(path, name.split(".")[1]) for path, name in edges if name.startswith("boxopt_jax.")]
    assert len(own) > 100
    assert not [(p, part) for p, part in own if layer(part) > layer(p.relative_to(ROOT).parts[0])]


def signature(function):
    """The parameters with their defaults, without annotations."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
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
