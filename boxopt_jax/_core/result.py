"""What a solve returns."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from boxopt_jax._core.status import Status, explain
from boxopt_jax._core.trees import exportable
from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced


class _Signed(NamedTuple):
    lower: PyTree  # shaped like x
    upper: PyTree  # shaped like x
    constraints: PyTree  # shaped like the value of `constraints`, or None


class Multipliers(_Signed):
    """At a solution, jac = lower − upper + ∇cᵀ constraints + ∇hᵀ equalities.

    It unpacks into the first three, which are ≥ 0. `equalities` is an attribute only.
    """

    equalities: PyTree = None  # shaped like the value of `equalities`, or None

    def __new__(
        cls, lower: PyTree, upper: PyTree, constraints: PyTree, equalities: PyTree = None
    ) -> "Multipliers":
        self = super().__new__(cls, lower, upper, constraints)
        self.equalities = equalities
        return self

    def _replace(self, /, **changes: PyTree) -> "Multipliers":  # type: ignore[misc]
        return Multipliers(**{**self._asdict(), "equalities": self.equalities, **changes})

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, equalities={self.equalities!r})"


_MULTIPLIERS = (*Multipliers._fields, "equalities")
jax.tree_util.register_pytree_with_keys(
    Multipliers,
    lambda node: ([(jax.tree_util.GetAttrKey(n), getattr(node, n)) for n in _MULTIPLIERS], None),
    lambda _, children: Multipliers(*children),
)


class History(NamedTuple):
    """Entry k belongs to the point after k iterations. Entries past the end of a run are NaN."""

    fun: Array
    optimality: Array


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve: a pytree, whose arrays gain a leading axis under `jax.vmap`.

    Attributes:
        x: The solution, shaped like `x0`. After a failure, the best point that was accepted.
        fun: The objective at `x`.
        jac: The gradient at `x`, shaped like it, with None for leaves that are not optimised.
        success: Whether `status` is `Status.CONVERGED`.
        status: A `Status`, as an integer array.
        optimality: max |clip(x − jac) − x|. With constraints it uses the Lagrangian's gradient,
            and also covers feasibility and complementarity.
        nit: Iterations.
        nfev: Evaluations of the objective.
        njev: Those of them that included the gradient.
        nhev: Hessian-vector products. A dense Hessian counts n.
        active_mask: −1 at a lower bound, +1 at an upper bound, else 0; shaped like `jac`.
        multipliers: Lagrange multipliers, as `.lower`, `.upper`, `.constraints` and `.equalities`.
        aux: The objective's second output at `x` with `has_aux`, else None.
        history: With `history=k`, arrays `.fun` and `.optimality` of length k, else None.
    """

    x: PyTree
    fun: Array
    jac: PyTree
    success: Array
    status: Array
    optimality: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    active_mask: PyTree
    multipliers: Multipliers
    aux: PyTree
    history: History | None

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a count of each status. Host only."""
        if is_traced(self.status):
            raise TypeError(
                "`result.message` is text, so it exists only outside jit and vmap. Return the "
                "result and read its message there, or use `result.status` inside."
            )
        return explain(np.asarray(self.status), *self._gradient_faults(), self._name)

    def _name(self, index: tuple[int, ...]) -> str:
        return str(index[0] if len(index) == 1 else index)

    def _gradient_faults(self) -> tuple[np.ndarray, list[str]]:
        """The problems that ended with a finite f but no such gradient, and the bad entries."""
        suspect = (np.asarray(self.status) == Status.NONFINITE) & np.isfinite(self.fun)
        found, names = np.zeros_like(suspect), []
        pairs = zip(
            jax.tree.leaves_with_path(self.jac), jax.tree.leaves(self.active_mask), strict=True
        )
        for (path, slopes), sides in pairs if suspect.any() else ():
            slopes = np.asarray(slopes)
            held = np.asarray(sides) * np.sign(slopes) < 0
            faults = ~np.isfinite(slopes) & ~held
            found |= suspect & faults.reshape(*suspect.shape, -1).any(axis=-1)
            places = np.argwhere(faults[suspect].any(axis=0)).tolist()
            names += [f"x{jax.tree_util.keystr(path)}{place or ''}" for place in places]
        return found, names

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in _SHOWN}
        if holds_statuses(self.status):
            shown = {"message": self.message, **shown}
        with np.printoptions(threshold=12, edgeitems=2):
            rows = [
                f"{name:>12}: " + str(jax.tree.map(_Plain, value)).replace("\n", "\n" + " " * 14)
                for name, value in shown.items()
            ]
        return f"{type(self).__name__}(\n" + "\n".join(rows) + "\n)"


_SHOWN = ("success", "fun", "x", "optimality", "nit", "nfev", "njev", "nhev")


def holds_statuses(status: Any) -> bool:
    """False for the results that transformations make, such as a gradient or a tree of shapes."""
    if not is_array(status) or is_traced(status) or status.dtype.kind != "i":
        return False
    is_local = getattr(status, "is_fully_addressable", True)
    return is_local and bool(np.isin(status, list(Status)).all())


class _Plain:
    """Prints a leaf without its type's wrapping."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __repr__(self) -> str:
        return str(self.leaf)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Hidden:
    """A function or string among the parameters, kept out of the leaves so that jit can return."""

    leaf: Any


def _flatten(result: Result) -> tuple[list[tuple[Any, PyTree]], None]:
    def hide(leaf: Any) -> Any:
        return _Hidden(leaf) if callable(leaf) or isinstance(leaf, str | bytes) else leaf

    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    for name in ("x", "aux"):
        if any(hide(leaf) is not leaf for leaf in jax.tree.leaves(fields[name])):
            fields[name] = jax.tree.map(hide, fields[name])
    return [(jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()], None


R = TypeVar("R", bound=Result)


def _unflatten(kind: type[R], _: None, children: Any) -> R:
    def is_hidden(node: Any) -> bool:
        return isinstance(node, _Hidden)

    fields = dict(zip((field.name for field in dataclasses.fields(kind)), children, strict=True))
    for name in ("x", "aux"):
        leaves, treedef = jax.tree.flatten(fields[name], is_leaf=is_hidden)
        if any(map(is_hidden, leaves)):
            fields[name] = jax.tree.unflatten(
                treedef, [n.leaf if is_hidden(n) else n for n in leaves]
            )
    return kind(**fields)


def register(kind: type[R]) -> type[R]:
    """Make a class of results a pytree."""
    jax.tree_util.register_pytree_with_keys(kind, _flatten, functools.partial(_unflatten, kind))
    return exportable(kind)


register(Result)
exportable(Multipliers)
jax.export.register_namedtuple_serialization(History, serialized_name="boxopt_jax.History")
