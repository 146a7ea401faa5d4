"""A call answers for the data as they are now, compiles nothing for them, and keeps none alive."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import boxopt_jax as bx
from boxopt_jax._api.request import Request
from tests.compilations import compilations

pytestmark = pytest.mark.quick
TARGET = 1.0


@dataclasses.dataclass
class Config:
    target: float


class Model:
    def __init__(self):
        self.config = Config(1.0)
        self.loss = lambda x: (x - self.config.target) ** 2  # a closure over itself


def read_target():
    return TARGET


def homes():
    """For each place where a number may live: fun, args, and a function that changes it."""
    config, items, nested, model = Config(1.0), [1.0], {"a": {"b": 1.0}}, Model()
    array, space = np.ones(3), types.SimpleNamespace(k=1)
    table = jnp.arange(4.0)
    helper = lambda: read_target()
    set_global = lambda value: globals().update(TARGET=value)
    return {
        "dataclass": (
            lambda x, c: (x - c.target) ** 2,
            (config,),
            lambda v: setattr(config, "target", v),
        ),
        "list": (lambda x: (x - items[0]) ** 2, (), lambda v: items.insert(0, v)),
        "nested dict": (
            lambda x: (x - nested["a"]["b"]) ** 2,
            (),
            lambda v: nested["a"].update(b=v),
        ),
        "attribute": (model.loss, (), lambda v: setattr(model.config, "target", v)),
        "comprehension": (lambda x: [(x - TARGET) ** 2 for _ in "a"].pop(), (), set_global),
        "inner lambda": (lambda x: (lambda: (x - TARGET) ** 2)(), (), set_global),
        "helper's helper": (lambda x: (x - helper()) ** 2, (), set_global),
        "array": (lambda x: jnp.sum((x - array) ** 2), (), array.fill),
        "index": (lambda x: (x - table[space.k]) ** 2, (), lambda v: setattr(space, "k", int(v))),
    }


@pytest.mark.parametrize("home", list(homes()))
def test_a_changed_target_is_seen_and_compiles_nothing(home, dtype):
    fun, args, change = homes()[home]
    change(1.0)
    first = bx.minimize(fun, 0.0, args, tol=1e-4).x
    change(2.0)
    with compilations() as compiled:
        second = bx.minimize(fun, 0.0, args, tol=1e-4).x
    np.testing.assert_allclose([first, second], [1, 2], atol=1e-4)
    assert compiled == []


def test_an_array_that_an_inner_jit_closes_over_is_seen(dtype):
    array = np.ones(3)
    fun = lambda x: jax.jit(lambda x: jnp.sum((x - array) ** 2))(x)
    for target in (1, 2):
        array.fill(target)
        assert bx.minimize(fun, 0.0, tol=1e-4).x == pytest.approx(target, abs=1e-4)


def test_a_model_is_freed_after_a_solve():
    model = Model()
    alive = weakref.ref(model)
    assert bx.minimize(model.loss, 0.0, tol=1e-4).success
    assert bx.minimize(lambda x, m: m.loss(x), 0.0, (model,), tol=1e-4).success
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("term", "k", "expected"),
    [(lambda k: 10**k, -1, 0.1), (lambda k: k**70 / 2**70, 2, 1), (lambda k: len("a" * k), 3, 3)],
)
def test_an_integer_in_args_means_what_it_means_in_python(term, k, expected):
    result = bx.minimize(lambda x, k: (x - term(k)) ** 2, 0.0, (k,), tol=1e-4)
    assert result.x == pytest.approx(expected, abs=1e-4)


def objective(fun):
    request = Request(fun)
    return request.translate(np.ones(3), (), None)[0]


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: jnp.sin(x))
    function.defjvp(lambda p, t: (function(*p), slope * t[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: jnp.sin(x))
    function.defvjp(lambda x: (function(x), None), lambda _, g: (slope * g,))
    return function


def with_callback(slope):
    return lambda x: jax.pure_callback(lambda x: slope * x, x, x)


def with_debug_callback(slope):
    return lambda x: jax.debug.callback(lambda x: print(slope), x) or x


def with_constant(slope):
    return jax.jit(lambda x: np.full(3, slope) * x)


@pytest.mark.parametrize(
    "make", [with_jvp, with_vjp, with_callback, with_debug_callback, with_constant]
)
def test_functions_that_each_trace_wraps_anew_are_compared_by_what_they_do(make):
    traced = lambda slope: objective(lambda x: jnp.sum(jax.nn.relu(make(slope)(x))))
    assert traced(2.0) == traced(2.0) != traced(3.0)


@pytest.mark.usefixtures("any_method")
def test_another_stream_of_random_numbers_gives_another_minimum():
    draw = lambda: jax.random.normal(jax.random.key(0), (3,))
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            result = bx.minimize(lambda x: jnp.sum((x - draw()) ** 2), np.zeros(3))
            np.testing.assert_allclose(result.x, draw())


def with_root(slope):
    def root(x):
        equation = lambda y, x: y**3 + slope * y - x
        return optimistix.root_find(equation, optimistix.Newton(1e-9, 1e-9), x, x).value

    return root


def with_sequential_vmap(slope):
    return jax.custom_batching.sequential_vmap(lambda x: slope * x)


@pytest.mark.parametrize("make", [with_root, with_sequential_vmap])
def test_so_are_the_wrappers_of_other_libraries(make):
    traced = lambda slope: objective(lambda x: jnp.sum(make(slope)(x)))
    assert traced(2.0) == traced(2.0) != traced(3.0)


@pytest.mark.parametrize(
    "writer", [lambda log: lambda x: log.append(x), lambda log: functools.partial(list.append, log)]
)
def test_a_callback_that_writes_to_another_list_is_another_function(writer):
    def traced(log):
        return objective(lambda x: jax.debug.callback(writer(log), x) or jnp.sum(x))

    log = []
    assert traced(log) == traced(log) != traced([])
