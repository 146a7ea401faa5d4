"""The table of methods. A new method is one module and one line here."""

from boxopt_jax._core.run import Method
from boxopt_jax._methods.auglag import AUGLAG
from boxopt_jax._methods.auto import Auto
from boxopt_jax._methods.gencan import GENCAN
from boxopt_jax._methods.lbfgsb import LBFGSB
from boxopt_jax._methods.lmbopt import LMBOPT
from boxopt_jax._methods.noontime import NOONTIME
from boxopt_jax._methods.noptiq import NOPTIQ
from boxopt_jax._methods.quadratic import AutoConstrained
from boxopt_jax._methods.spg import SPG
from boxopt_jax._methods.trdc import TRDC

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "lmbopt": LMBOPT,
    "trdc": TRDC,
    "gencan": GENCAN,
    "spg": SPG,
    "lbfgsb": LBFGSB,
    "noontime": NOONTIME,
    "noptiq": NOPTIQ,
    "auglag": AUGLAG,
}


def resolve(method: str | Method, constrained: bool) -> Method:
    """The method that a name or a set of options stands for."""
    if isinstance(method, str):
        name = method.lower().replace("-", "").replace("_", "")
        if name not in METHODS:
            raise ValueError(f"method: {method!r} is unknown. Use one of {', '.join(METHODS)}.")
        method = AutoConstrained() if constrained and name == "auto" else METHODS[name]()
    if not isinstance(method, Method):
        raise TypeError(
            f'method must be a name such as "auto", or options such as bx.SPG(), not {method!r}.'
        )
    if constrained and not method.takes_constraints:
        raise ValueError(
            f"method: {type(method).__name__} handles bounds only. With `constraints` or "
            '`equalities`, use method="auto", "auglag" (AUGLAG) or "noptiq" (NOPTIQ).'
        )
    if isinstance(method, AUGLAG) and not constrained:
        return Auto()  # the augmented Lagrangian is then f itself
    return method


def planned_work(method: Method, size: int) -> int:
    """What a method whose every iteration takes many products adds to the default `max_evals`."""
    return method._planned_work(size) if isinstance(method, AUGLAG | NOONTIME | TRDC) else 0
