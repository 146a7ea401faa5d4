"""Recognises a weighted sum of squares in a jaxpr, however it is spelled.

Going back from the value, every operation must be linear until a square is met. What is squared is
a residual. The slopes and the weights then come from differentiating that last part alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from boxopt_jax._compat import meshes
from boxopt_jax._tracing import structure

_SCALINGS = frozenset({"convert_element_type", "copy", "div", "mul", "neg"})
_PRODUCTS = frozenset({"dot_general", "mul"})
# Of a vector or a complex number, these are lengths, which hide the true residuals.
_LENGTHS = frozenset({"abs", "sqrt"})


class _Tail:
    """The equations between the residuals and the value."""

    def __init__(self, jaxpr: Any) -> None:
        self.makers: dict[Any, Any] = {jaxpr.invars[0]: None}  # of all that depends on x
        for eqn in jaxpr.eqns:
            if self.varying(eqn):
                self.makers.update(dict.fromkeys(eqn.outvars, eqn))
        self.members: dict[int, Any] = {}  # each by the id of the equation that it stands for
        self.residuals: dict[Any, None] = {}

    def varying(self, eqn: Any) -> list[Any]:
        return [atom for atom in eqn.invars if isinstance(atom, core.Var) and atom in self.makers]

    def collect(self, value: Any) -> bool:
        """Gather the tail. False if the value is anything but a sum of squares."""
        waiting = [value]
        while waiting:
            eqn = self.makers[waiting.pop()]
            if eqn is None or not all(atom.aval.dtype.kind == "f" for atom in self.varying(eqn)):
                return False
            if id(eqn) in self.members:
                continue
            self.members[id(eqn)] = eqn
            residual = self._squared(eqn)
            maker = self.makers.get(residual)
            if residual is None and not self._is_linear(eqn):
                return False
            if residual is None:
                waiting += self.varying(eqn)
            elif maker is None or maker.primitive.name not in _LENGTHS or _is_real_abs(maker):
                self.residuals[residual] = None
            elif maker.primitive.name == "sqrt" and len(eqn.invars) == 1:  # a squared norm
                self.members[id(eqn)] = eqn.replace(
                    maker.invars, primitive=jax.lax.copy_p, params={}
                )
                waiting += maker.invars
            else:
                return False
        return not any(id(self.makers[residual]) in self.members for residual in self.residuals)

    def _is_linear(self, eqn: Any) -> bool:
        name, varying = eqn.primitive.name, self.varying(eqn)
        if name == "div":
            return varying == [eqn.invars[0]]
        is_linear = name in structure.LINEAR and name != "stop_gradient"
        return is_linear or (name in _PRODUCTS and len(varying) == 1)

    def _squared(self, eqn: Any) -> Any:
        """The residual of which the equation is a weighted square, if it is one."""
        name, varying = eqn.primitive.name, self.varying(eqn)
        if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
            return eqn.invars[0]
        if name == "pow" and isinstance(eqn.invars[1], core.Literal) and eqn.invars[1].val == 2:
            return eqn.invars[0]
        if name not in _PRODUCTS or len(varying) != 2 or not _pairs_equal_places(eqn):
            return None
        left, right = map(self._unscaled, varying)
        common = next((atom for atom in left if atom in right), None)
        for chain in (left, right) if common is not None else ():
            for atom in chain[: chain.index(common)]:
                self.members[id(self.makers[atom])] = self.makers[atom]
        return common

    def _unscaled(self, atom: Any) -> list[Any]:
        """The array, and those of which it is an elementwise multiple."""
        chain = [atom]
        while (eqn := self.makers[chain[-1]]) is not None and eqn.primitive.name in _SCALINGS:
            source = self.varying(eqn)[0]
            is_alike = source.aval.shape == atom.aval.shape and source.aval.dtype.kind == "f"
            if not (self._is_linear(eqn) and is_alike):
                break
            chain.append(source)
        return chain


def _is_real_abs(eqn: Any) -> bool:
    return eqn.primitive.name == "abs" and eqn.invars[0].aval.dtype.kind == "f"


def _pairs_equal_places(eqn: Any) -> bool:
    if eqn.primitive.name == "mul":
        return True
    summed, batch = eqn.params["dimension_numbers"]
    is_whole = len(summed[0]) + len(batch[0]) == eqn.invars[0].aval.ndim
    return is_whole and tuple(summed[0]) == tuple(summed[1]) and tuple(batch[0]) == tuple(batch[1])


def recognise(closed: Any) -> Callable[..., Any] | None:
    """None unless the first output is visibly a sum of squares of functions of the first input.

    The function has the same inputs, and returns the value, the other outputs, and the residuals
    with their slopes and weights. A negative weight is given as zero.
    """
    closed = structure.inlined(closed)
    jaxpr, tail = closed.jaxpr, _Tail(closed.jaxpr)
    value = jaxpr.outvars[0]
    if jaxpr.effects or isinstance(value, core.Literal) or value not in tail.makers:
        return None
    if not tail.collect(value):
        return None
    eqns = [tail.members[id(eqn)] for eqn in jaxpr.eqns if id(eqn) in tail.members]
    read = (atom for eqn in eqns for atom in eqn.invars if isinstance(atom, core.Var))
    cut = [*tail.residuals, *dict.fromkeys(atom for atom in read if atom not in tail.makers)]
    last = structure.with_inputs(jaxpr, cut, eqns, [value])
    inputs, count = [*jaxpr.constvars, *jaxpr.invars], len(tail.residuals)
    whole = structure.with_inputs(jaxpr, inputs, outputs=[*cut, *jaxpr.outvars])

    def evaluate(*inputs: Any) -> Any:
        outputs = meshes.evaluate(whole, *closed.consts, *inputs)
        residuals, constants = outputs[:count], outputs[count : len(cut)]
        slope = jax.grad(lambda residuals: meshes.evaluate(last, *residuals, *constants)[0])
        fixed = jax.lax.stop_gradient(residuals)
        slopes, weights = jax.jvp(slope, (fixed,), (list(map(jnp.ones_like, fixed)),))
        parts = (residuals, slopes, [jnp.maximum(weight, 0) for weight in weights])
        vectors = [jnp.concatenate(list(map(jnp.ravel, part))) for part in parts]
        return outputs[len(cut)], outputs[len(cut) + 1 :], vectors

    return evaluate
