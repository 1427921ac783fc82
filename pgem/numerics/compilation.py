"""Compiling pure functions: in parts for a call on concrete values, whole under a transformation.

Positional arguments are pytrees of arrays, and keyword arguments are static. Only the most recently
used programs are kept.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from pgem.numerics import disk_cache, tuning
from pgem.numerics.control import is_eager, is_traced
from pgem.numerics.meshes import traced_with_automatic_axes, with_automatic_axes
from pgem.numerics.platforms import is_cpu, is_forced, tracing_for
from pgem.numerics.settings import own_settings

P = ParamSpec("P")
T = TypeVar("T")

CONFIG: Any = jax.config  # whose options are attributes that no type checker sees


_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_INSIDE = contextvars.ContextVar("inside a program of pgem's", default=False)


def _recall(key: Hashable) -> Any:
    with _lock:
        if (found := _kept.get(key)) is not None:
            _kept.move_to_end(key)
        return found


def _keep(key: Hashable, program: T) -> T:
    with _lock:
        _kept[key] = program
        while len(_kept) > tuning.MOST_KEPT_PROGRAMS:
            _kept.popitem(last=False)
    return program


def _type_of(leaf: Any) -> Hashable:
    """`jax.typeof` would take a third of a small fit's time."""
    if isinstance(leaf, np.ndarray | np.generic):  # which JAX may narrow, unlike its own arrays
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    if isinstance(leaf, int | float):
        return type(leaf).__name__
    return leaf.aval.shape, leaf.aval.dtype, leaf.aval.weak_type


class _Call(NamedTuple):
    """All that decides which program a call needs."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]
    structure: Any
    types: tuple[Hashable, ...]
    settings: tuple[Hashable, ...]

    @classmethod
    def of(
        cls, function: Callable[..., Any], args: Sequence[object], static: dict[str, Any]
    ) -> tuple["_Call", list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        settings = (
            CONFIG.jax_enable_x64,
            CONFIG.jax_threefry_partitionable,
            CONFIG.jax_default_device,
            CONFIG.jax_default_prng_impl,
            is_forced(),
            _has_mesh() and jax.sharding.get_abstract_mesh(),
        )
        types = tuple(map(_type_of if is_eager() else jax.typeof, leaves))
        return cls(function, tuple(static.items()), structure, types, settings), leaves

    def apply(self, *leaves: object) -> Any:
        with traced_inline(), own_settings(self.structure.unflatten(leaves)) as args:
            return self.function(*args, **dict(self.static))


@contextlib.contextmanager
def traced_inline() -> Iterator[None]:
    """Within a program, executables are plain functions."""
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)


class _Layout(NamedTuple):
    """How an executable's flat outputs become its result."""

    structure: Any
    sources: tuple[int, ...]  # each leaf's place among the inputs followed by the outputs

    def result(self, inputs: list[Any], outputs: list[Any]) -> Any:
        values = inputs + outputs
        return self.structure.unflatten([values[i] for i in self.sources])


class _Executable(NamedTuple):
    compiled: jax.stages.Compiled
    layout: _Layout


def _compile(call: _Call, leaves: list[Any], options: dict[str, Any]) -> _Executable:
    layouts = []

    def flat(*inputs: object) -> list[Any]:
        results, structure = jax.tree.flatten(call.apply(*inputs))
        # An input that is returned as it came, such as X, would otherwise be copied.
        given = {id(leaf): leaf for leaf in inputs}
        outputs = list({id(leaf): leaf for leaf in results if id(leaf) not in given}.values())
        place = {id(leaf): i for i, leaf in enumerate([*inputs, *outputs])}
        sources = tuple(place[id(leaf)] for leaf in results)
        layouts.append(_Layout(structure, sources))
        return outputs

    flat.__name__ = call.function.__name__
    known = {name: value for name, value in options.items() if _is_known(name, value)}
    with tracing_for(is_cpu(leaves)):
        compiled = jax.jit(flat).lower(*leaves).compile(known)
    return _Executable(compiled, layouts[0])


def _first_run(call: _Call, leaves: list[Any], rounds: float) -> tuple[_Executable, list[Any]]:
    """The executable, from the disk if one there works, and what it makes of `leaves`."""
    placed = next(filter(None, _placement(leaves)), None)
    device = None if placed is None else next(iter(placed.device_set))
    options = _options(rounds * max(map(np.size, leaves)), device)
    entry = None
    if device is None and CONFIG.jax_default_device is None and not _has_mesh():
        entry = disk_cache.entry_for((tuple(call), options))
    if stored := disk_cache.read(entry):
        built = _Executable(*stored)
        with contextlib.suppress(Exception):  # XLA can raise almost anything
            return built, jax.block_until_ready(built.compiled(*leaves))
    built = _compile(call, leaves, options)
    disk_cache.write(entry, built.compiled, built.layout)
    return built, built.compiled(*leaves)


def _has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _placement(leaves: list[Any]) -> tuple[Sharding | None, ...]:
    """Where the committed arrays lie: one device, or each one's share of several."""
    shardings = [leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves]
    if (first := next(filter(None, shardings), None)) is None:
        return ()
    return tuple(shardings) if first.num_devices > 1 else (first,)


def _sent(leaves: list[Any]) -> list[Any]:
    """Under a transfer guard, what would go to the device with the call goes explicitly."""
    if CONFIG.jax_transfer_guard_host_to_device in (None, "allow"):
        return leaves
    place = next(filter(None, _placement([a for a in leaves if not is_traced(a)])), None)
    if isinstance(place, NamedSharding):
        place = NamedSharding(place.mesh, PartitionSpec())

    def is_there(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and (is_traced(leaf) or leaf.committed or not place)

    return [leaf if is_there(leaf) else jax.device_put(leaf, place) for leaf in leaves]


def _options(work: float, device: jax.Device | None) -> dict[str, Any]:
    """Level 1 with XLA's older emitters runs as fast as its default, and compiles 40% sooner."""
    if (jax.default_backend() if device is None else device.platform) != "cpu":
        return {}
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": int(work > tuning.UNOPTIMISED_WORK),
        "xla_cpu_use_fusion_emitters": False,
    }
    users = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted.items() if name not in users}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _run_executable(call: _Call, leaves: list[Any], rounds: float) -> Any:
    leaves = _sent(leaves)
    key = (call, _placement(leaves))
    if (built := _recall(key)) is None:
        built, outputs = _first_run(call, leaves, rounds)
        _keep(key, built)
    else:
        outputs = built.compiled(*leaves)
    return built.layout.result(leaves, outputs)


def _run_whole(call: _Call, leaves: list[Any]) -> Any:
    def whole(*leaves: object) -> Any:
        return call.apply(*leaves)

    whole.__name__ = call.function.__name__
    return traced_with_automatic_axes(_recall(call) or _keep(call, jax.jit(whole)), _sent(leaves))


def _decorated(function: Callable[P, T], eagerly: Callable[..., T]) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapped(*args: P.args, **static: P.kwargs) -> T:
        if not is_eager() and _INSIDE.get():
            return function(*args, **static)
        if is_eager() and not CONFIG.jax_disable_jit:
            return with_automatic_axes(functools.partial(eagerly, **static), args)
        return _run_whole(*_Call.of(function, args, static))

    return wrapped


def executable(rounds: float = 1) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a function as one unit. It works through its largest array about `rounds` times."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        def eagerly(*args: object, **static: Hashable) -> T:
            return _run_executable(*_Call.of(function, args, static), rounds)

        return _decorated(function, eagerly)

    return decorate


def program(function: Callable[P, T]) -> Callable[P, T]:
    """A function that Python drives if it can, and that is otherwise jitted whole.

    It may only join up executables: any other operation on an array would compile for each shape.
    """
    return _decorated(function, function)
