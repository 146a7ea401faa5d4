"""Recognises a weighted sum of squares in a jaxpr, or of the logarithms of many densities.

Going back from the value, every operation must be linear until a square is met. What is squared is
a residual. The slopes and the weights then come from differentiating that last part alone.

In −Σ ln dᵢ the logarithms take the place of residuals. The Gauss-Newton matrix is then the outer
product of the scores, which stands in for the Hessian (Berndt, Hall, Hall and Hausman, 1974).
In Poisson's Σ (μᵢ − yᵢ ln μᵢ) the expected counts do.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from boxopt_jax._compat import meshes
from boxopt_jax._tracing import structure

_SCALINGS = frozenset({"convert_element_type", "copy", "div", "mul", "neg"})
_PRODUCTS = frozenset({"dot_general", "mul"})
# Of a vector or a complex number, these are lengths, which hide the true residuals.
_LENGTHS = frozenset({"abs", "sqrt"})
# For each variable. The scores miss the Hessian by some multiple of √(n / events). With 54 on a
# mixture of two normals, the slowest runs were as slow as BFGS, and needed the probe too.
_EVENTS = 150


class Sum(NamedTuple):
    """What was recognised."""

    evaluate: Callable[..., Any]
    """From the same inputs: the value, the other outputs, and the residuals, slopes and weights."""
    is_likelihood: bool


class _Tail:
    """The equations between the residuals and the value."""

    def __init__(self, jaxpr: Any) -> None:
        self.makers: dict[Any, Any] = {jaxpr.invars[0]: None}  # of all that depends on x
        for eqn in jaxpr.eqns:
            if self.varying(eqn) and eqn.primitive.name != "stop_gradient":
                self.makers.update(dict.fromkeys(eqn.outvars, eqn))
        self.members: dict[int, Any] = {}  # each by the id of the equation that it stands for
        self.residuals: dict[Any, bool] = {}  # with whether each is a logarithm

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
                self.residuals[residual] = False
            elif maker.primitive.name == "sqrt" and len(eqn.invars) == 1:  # a squared norm
                self.members[id(eqn)] = eqn.replace(
                    maker.invars, primitive=jax.lax.copy_p, params={}
                )
                waiting += maker.invars
            else:
                return False
        return self._is_cut()

    def collect_logarithms(self, jaxpr: Any) -> bool:
        """The same for −Σ ln dᵢ over many events, or Σ (μᵢ − yᵢ ln μᵢ), plus a few other terms.

        Those get no weight unless they are squares. That suits an extended likelihood's integral,
        whose curvature cancels what the scores leave out. It does not suit its logarithm.
        """
        x, signs = jaxpr.invars[0], collections.defaultdict(set, {jaxpr.outvars[0]: {1}})
        logarithms: dict[Any, Any] = {}  # each by its operand
        for eqn in reversed(jaxpr.eqns):
            term, found = eqn.outvars[0], set().union(*(signs[v] for v in eqn.outvars))
            if not found or (term in logarithms and len(eqn.outvars) == 1):
                continue
            if term.aval.dtype.kind != "f":
                return False
            if self._is_linear(eqn):
                self.members[id(eqn)] = eqn
                for atom in self.varying(eqn):
                    signs[atom] |= {sign * _sign(eqn, atom) for sign in found}
            elif _is_logarithm(eqn):
                if found != {-1} or logarithms.setdefault(self.varying(eqn)[-1], eqn) is not eqn:
                    return False
            elif term.aval.size > x.aval.size or len(eqn.outvars) > 1:
                return False
            elif (residual := self._squared(eqn)) is not None:
                self.members[id(eqn)], self.residuals[residual] = eqn, False
            else:
                self.residuals[term] = False
        for operand, eqn in logarithms.items():
            if signs[operand] and len(self.varying(eqn)) == 1:  # an expected count
                self.members[id(eqn)], self.residuals[operand] = eqn, False
            elif not signs[operand] and eqn.outvars[0].aval.size >= _EVENTS * x.aval.size:
                self.residuals[eqn.outvars[0]] = True
            else:
                return False
        self.residuals |= dict.fromkeys([x] if signs[x] else [], False)
        return bool(logarithms) and self._is_cut()

    def _is_cut(self) -> bool:
        """Whether the residuals part the tail from all else."""
        return not any(id(self.makers[residual]) in self.members for residual in self.residuals)

    def _is_linear(self, eqn: Any) -> bool:
        name, varying = eqn.primitive.name, self.varying(eqn)
        if name == "div":
            return varying == [eqn.invars[0]]
        return name in structure.LINEAR or (name in _PRODUCTS and len(varying) == 1)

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


def _is_logarithm(eqn: Any) -> bool:
    """By its name. A mistake would cost only steps, since a Hessian has the last word."""
    name = structure.operation(eqn)
    return name in ("log", "xlogy") or "logaddexp" in name or "logsumexp" in name


def _sign(eqn: Any, operand: Any) -> int:
    """That with which an operand enters a linear equation. In an eager call no number shows one."""
    name = eqn.primitive.name
    if name in ("div", "mul"):
        numbers = (atom.val for atom in eqn.invars if isinstance(atom, core.Literal))
        return -1 if any(np.all(number < 0) for number in numbers) else 1
    return -1 if name == "neg" or (name == "sub" and operand is eqn.invars[1]) else 1


def _is_real_abs(eqn: Any) -> bool:
    return eqn.primitive.name == "abs" and eqn.invars[0].aval.dtype.kind == "f"


def _pairs_equal_places(eqn: Any) -> bool:
    if eqn.primitive.name == "mul":
        return True
    summed, batch = eqn.params["dimension_numbers"]
    is_whole = len(summed[0]) + len(batch[0]) == eqn.invars[0].aval.ndim
    return is_whole and tuple(summed[0]) == tuple(summed[1]) and tuple(batch[0]) == tuple(batch[1])


def recognise(closed: Any) -> Sum | None:
    """None unless the first output is visibly such a sum of functions of the first input.

    A negative weight is given as zero.
    """
    closed = structure.inlined(closed)
    jaxpr, tail = closed.jaxpr, _Tail(closed.jaxpr)
    value = jaxpr.outvars[0]
    if jaxpr.effects or isinstance(value, core.Literal) or value not in tail.makers:
        return None
    is_likelihood = not tail.collect(value)
    if is_likelihood and not (tail := _Tail(jaxpr)).collect_logarithms(jaxpr):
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
        kinds = zip(tail.residuals.values(), slopes, weights, strict=True)
        weights = [abs(slope) if is_log else jnp.maximum(own, 0) for is_log, slope, own in kinds]
        parts = (residuals, slopes, weights)
        vectors = [jnp.concatenate(list(map(jnp.ravel, part))) for part in parts]
        return outputs[len(cut)], outputs[len(cut) + 1 :], vectors

    return Sum(evaluate, is_likelihood)
