"""Formulas as data, so that one short program evaluates any of them, with its own rounding."""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

_OPERATIONS = (operator.add, operator.sub, operator.mul, operator.truediv, lambda a, _: jnp.sqrt(a))


@dataclasses.dataclass
class _Register:
    """A value in a formula. Arithmetic appends (operation, left, right, constant) to `lines`."""

    lines: list
    index: int

    def constant(self, value):
        if isinstance(value, _Register):
            return value
        return self.write(0, 0, 0, value)  # register 0 holds zero

    def write(self, *line):
        self.lines.append(line)
        return _Register(self.lines, len(self.lines) - 1)

    def apply(self, other, operation, swap):
        pair = self.index, self.constant(other).index
        return self.write(operation, *(pair[::-1] if swap else pair), 0)

    def __neg__(self):
        return 0 - self

    def __pow__(self, power):
        if power == 0.5:
            return self.write(4, self.index, 0, 0)
        return functools.reduce(operator.mul, [self] * power)


for _number, _name in enumerate(("add", "sub", "mul", "truediv")):
    setattr(
        _Register,
        f"__{_name}__",
        functools.partialmethod(_Register.apply, operation=_number, swap=False),
    )
    setattr(
        _Register,
        f"__r{_name}__",
        functools.partialmethod(_Register.apply, operation=_number, swap=True),
    )


def record(formulas, size):
    """A tape for each formula, all of one shape. A formula maps `size` values to a list."""
    recorded = []
    for formula in formulas:
        lines = [None] * (1 + size)
        zero, *x = (_Register(lines, index) for index in range(1 + size))
        outputs = [zero.constant(value).index for value in formula(*x)]
        recorded.append((lines[1 + size :], outputs))
    length = max(len(lines) for lines, _ in recorded)
    tables = [np.array(lines + [(0,) * 4] * (length - len(lines)), float) for lines, _ in recorded]
    return [
        (table[:, :3].astype(np.int32), table[:, 3], np.int32(outputs))
        for table, (_, outputs) in zip(tables, recorded, strict=True)
    ]


@jax.jit
def play(tape, x):
    """The formula's values at x."""
    codes, constants, outputs = tape

    def execute(registers, line):
        (operation, left, right), constant, target = line
        value = jax.lax.switch(operation, _OPERATIONS, registers[left], registers[right])
        return registers.at[target].set(value + constant), None

    lines = codes, constants.astype(x.dtype), 1 + len(x) + jnp.arange(len(codes))
    return jax.lax.scan(execute, jnp.pad(x, (1, len(codes))), lines)[0][outputs]
