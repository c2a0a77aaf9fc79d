"""`jax.jit`, with the compiler settings that suit these models on a CPU."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, update_wrapper
from typing import Any

import jax
from jax.sharding import Mesh

_CPU_OPTIONS = {
    # By default XLA hands convolutions and products to YNNPACK, which at these models' sizes is
    # up to five times slower than Eigen. Its reductions are faster, and stay.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE",
    # The default order of operations needs more scratch memory, which the system must map anew at
    # every call.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# XLA splits a large operation by queueing tasks for its other threads. While those all run programs
# of their own, no thread takes the tasks. Once 1,024 are waiting, convolutions give wrong values
# (JAX 0.10 and 0.12). So a program that may run beside others keeps its operations whole.
_WHOLE_OPERATIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_sharers = set[object]()


@cache
def compiler_options() -> dict[str, Any]:
    """The XLA settings with which megjax compiles its models.

    Pass them to `jax.jit` when you compile a model yourself. Without them, convolutions on a CPU
    are up to five times slower.

    Returns
    -------
    dict
        The value for the argument ``compiler_options`` of `jax.jit`. It is empty on a GPU or TPU,
        and where this release of XLA does not know the settings.

    Examples
    --------
    >>> import jax
    >>> model = megjax.models.LFCNN(n_classes=2)
    >>> forward = jax.jit(model.apply, compiler_options=megjax.models.compiler_options())
    """
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jax.numpy.negative, compiler_options=_CPU_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


@contextmanager
def sharing_cores(n_threads: int) -> Iterator[None]:
    """Say that, inside this block, up to `n_threads` threads call programs at once."""
    sharer = object()
    if n_threads > 1:
        _sharers.add(sharer)
    try:
        yield
    finally:
        _sharers.discard(sharer)


def _are_cores_shared() -> bool:
    """Users may call from threads of their own, and several CPU devices share one set of cores."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    return bool(_sharers) or not is_main_thread or jax.local_device_count() > 1


def _options_on(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    return compiler_options() | (_WHOLE_OPERATIONS if _are_cores_shared() else {})


def options_for(mesh: Mesh) -> dict[str, Any]:
    return _options_on(mesh.devices.flat[0].platform)


class Compiled:
    """A function that is jitted on first use, since importing must not start a back end."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.plain, self._options = function, options
        self._jitted: dict[Any, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        options = _options_on(jax.default_backend())
        if (key := frozenset(options)) not in self._jitted:
            self._jitted[key] = jax.jit(self.plain, compiler_options=options, **self._options)
        return self._jitted[key](*arguments)

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        """The program for arguments of these shapes, on devices that need not be this machine's."""
        return jax.jit(self.plain, **self._options).lower(*arguments)

    def compile_for(self, mesh: Mesh, *arguments: Any) -> jax.stages.Compiled:
        return self.lower(*arguments).compile(options_for(mesh))


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Compiled]:
    return lambda function: Compiled(function, **options)
