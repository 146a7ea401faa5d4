"""How an optimiser's update depends on each leaf of the gradient, read from its jaxpr.

An Optax transformation is a pair of opaque functions, so its trace is all that tells Adam, which
scales each coordinate alone, from Muon, which mixes them. One forward pass follows the gradient
and the parameters through the equations, with the sign that each value has for a positive gradient.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from boxopt_jax._tracing.leaves import is_traced

_MIXING = {"dot_general", "conv_general_dilated", "fft", "scan", "while"}
_MIXING |= {"cholesky", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve"}
_REDUCING = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod"}
_POSITIVE = {"abs", "square", "sqrt", "rsqrt", "exp", "pow", "cos"}


class Coupling(NamedTuple):
    """What the optimiser does with one leaf."""

    shares: bool = False  # its gradient enters a norm or another sum
    mixes: bool = False  # or a product of matrices, a factorisation or a loop
    ascends: bool = False  # its update has the sign of its gradient,
    factors: tuple[int, ...] = ()  # times those of these numbers in the state, such as a rate
    decays: bool = False  # its update has a term in the parameter itself


class _Value(NamedTuple):
    leaves: int = 0  # one bit for each leaf of the gradient that it holds entry by entry
    has_params: bool = False
    sign: float = 1  # 0 for an exact zero, NaN if it is not known
    factors: int = 0  # one bit for each number of the state whose sign multiplies that


def couplings(update: Callable[..., Any], grads: list, params: list, rest: list) -> list[Coupling]:
    """The coupling of each leaf, where `update(grads, params, rest)` gives an array for each."""
    jaxpr = jax.make_jaxpr(update)(grads, params, rest)
    inputs = [_Value(leaves=1 << index) for index in range(len(grads))]
    inputs += [_Value(has_params=True)] * len(params)
    inputs += [_Value(factors=(np.ndim(leaf) == 0) << index) for index, leaf in enumerate(rest)]
    reader = _Reader()
    return [
        Coupling(
            shares=bool(reader.shared >> index & 1),
            mixes=bool(reader.mixed >> index & 1),
            ascends=output.leaves > 0 and output.sign > 0,
            factors=tuple(i for i in range(output.factors.bit_length()) if output.factors >> i & 1),
            decays=output.has_params,
        )
        for index, output in enumerate(reader.read(jaxpr, inputs))
    ]


@dataclasses.dataclass
class _Reader:
    shared: int = 0
    mixed: int = 0

    def read(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = map(_constant, getattr(closed, "consts", ()))
        known |= dict(zip(jaxpr.constvars, constants, strict=False))

        def value(atom: Any) -> _Value:
            is_literal = isinstance(atom, core.Literal)
            return _constant(atom.val) if is_literal else known.get(atom, _Value())

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, list(map(value, equation.invars)))
            for var, output in zip(equation.outvars, outputs, strict=True):
                if jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact):
                    known[var] = output
        return list(map(value, jaxpr.outvars))

    def _apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, options = equation.primitive.name, equation.params
        if name == "cond":
            branches = [self.read(branch, inputs[1:]) for branch in options["branches"]]
            return list(map(_sum, zip(*branches, strict=True)))
        if name in _REDUCING or (name == "dot_general" and not equation.outvars[0].aval.shape):
            self.shared |= _sum(inputs).leaves
            return [_Value()]
        inner = options.get("jaxpr", options.get("call_jaxpr"))
        if name in _MIXING:
            self.mixed |= _sum(inputs).leaves
        elif inner is not None and len(getattr(inner, "jaxpr", inner).invars) == len(inputs):
            return self.read(inner, inputs)
        return [_entrywise(name, options, inputs)] * len(equation.outvars)


def _constant(value: Any) -> _Value:
    """Numbers that are not known while tracing, such as a traced rate, count as positive."""
    is_known = not is_traced(value) and not np.ndim(value)
    is_float = is_known and jnp.issubdtype(jnp.result_type(value), jnp.floating)
    return _Value(sign=float(np.sign(float(value)))) if is_float else _Value()


def _entrywise(name: str, options: dict[str, Any], inputs: list[_Value]) -> _Value:
    if name in ("neg", "sub"):
        inputs = [*inputs[:-1], inputs[-1]._replace(sign=-inputs[-1].sign)]
    if name == "select_n":
        inputs = inputs[1:]
    if name in ("mul", "div"):
        sign, factors = inputs[0].sign * inputs[1].sign, inputs[0].factors ^ inputs[1].factors
        is_zero = inputs[0].sign == 0 or (name == "mul" and inputs[1].sign == 0)
        return _Value(sign=0) if is_zero else _sum(inputs)._replace(sign=sign, factors=factors)
    if name in _POSITIVE or (name == "integer_pow" and options["y"] % 2 == 0):
        return _sum(inputs)._replace(sign=1, factors=0)
    return _sum(inputs)


def _sum(terms: Sequence[_Value]) -> _Value:
    """The terms that hold the gradient decide the sign. Without any, a doubt counts as positive."""
    leaves = functools.reduce(operator.or_, (term.leaves for term in terms), 0)
    deciding = [term for term in terms if term.leaves or not leaves]
    deciding = [term for term in deciding if term.sign != 0] or deciding
    signs, factors = {term.sign for term in deciding}, {term.factors for term in deciding}
    sign = signs.pop() if len(signs) == 1 else math.nan if leaves else 1
    common = functools.reduce(operator.and_, factors) if factors else 0
    return _Value(leaves, any(term.has_params for term in terms), sign, common)
