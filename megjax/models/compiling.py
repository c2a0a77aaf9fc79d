"""`jax.jit`, with the compiler settings that suit these models on a CPU."""

from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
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


def options_for(mesh: Mesh) -> dict[str, Any]:
    return compiler_options() if mesh.devices.flat[0].platform == "cpu" else {}


class Compiled:
    """A function that is jitted on first use, since importing must not start a back end."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.plain, self._options = function, options

    @cached_property
    def jitted(self) -> Any:
        return jax.jit(self.plain, compiler_options=compiler_options(), **self._options)

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        """The program for arguments of these shapes, on devices that need not be this machine's."""
        return jax.jit(self.plain, **self._options).lower(*arguments)

    def compile_for(self, mesh: Mesh, *arguments: Any) -> jax.stages.Compiled:
        return self.lower(*arguments).compile(options_for(mesh))


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Compiled]:
    return lambda function: Compiled(function, **options)
