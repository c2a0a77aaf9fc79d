"""A model's description of its own layers, from which importance derives exact shortcuts.

A model offers one through a method ``factorize(variables)``, which returns `Factors` or a `Sum`.
The method is also given ``subject`` (an index for each trial) and ``n_times`` (the samples of a
trial), if it declares them. A model's attribute ``matmul_precision``, if it has one, holds for the
products of its shortcuts too.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.models.convolution import convolve, xla_convolution
from megjax.models.decoder import Features, Logits, Subjects, Variables
from megjax.models.pooling import mean_pool, sliding_mean

Kernel = Float[Array, "*trials taps inputs outputs"]
Bias = Float[Array, "*trials outputs"]

# With fewer inputs than this, a product with copied patches is faster than a convolution.
_FEW_INPUTS = 16


def identity(x: Array) -> Array:
    return x


class Level(NamedTuple):
    """A layer that merges each run of `taps` neighbouring positions into one, without overlap.

    With one tap it mixes channels, and with as many taps as positions it is a dense layer.

    Attributes
    ----------
    kernel : array, shape (taps, inputs, outputs)
        In a model's first layer it may have one more axis in front, with a kernel for each trial.
    bias : array, shape (outputs,) or (trials, outputs)
    activation : callable, default the identity
        A function of the last axis, which treats all positions and trials alike.
    """

    kernel: Kernel
    bias: Bias
    activation: Callable[[Array], Array] = identity

    @property
    def taps(self) -> int:
        return self.kernel.shape[-3]

    @property
    def stride(self) -> int:
        return self.taps

    @property
    def padding(self) -> tuple[int, int]:
        return 0, 0

    def merge(self, x: Features) -> Features:
        """The layer before its activation, from and to (trials, positions, features)."""
        return apply_kernel(self, x, self.kernel) + self.bias.reshape(-1, 1, self.bias.shape[-1])


class Convolution(NamedTuple):
    """A `Level` whose runs of positions may overlap.

    Attributes
    ----------
    kernel, bias, activation
        As in `Level`.
    stride : int, default 1
        The number of positions from the start of one run to the start of the next.
    padding : (int, int), default (0, 0)
        The number of zeros before the first position, and after the last.
    """

    kernel: Kernel
    bias: Bias
    activation: Callable[[Array], Array] = identity
    stride: int = 1
    padding: tuple[int, int] = (0, 0)

    @property
    def taps(self) -> int:
        return self.kernel.shape[-3]

    def merge(self, x: Features) -> Features:
        return apply_kernel(self, x, self.kernel) + self.bias.reshape(-1, 1, self.bias.shape[-1])


class MeanPool(NamedTuple):
    """The mean of each feature over `taps` positions, at every `stride`-th one."""

    taps: int
    stride: int
    activation: Callable[[Array], Array] = identity

    @property
    def padding(self) -> tuple[int, int]:
        return 0, 0

    def merge(self, x: Features) -> Features:
        if self.taps == self.stride:
            return mean_pool(x, self.taps)
        return sliding_mean(x, self.taps, self.stride)


Layer = Level | Convolution | MeanPool


class Factors(NamedTuple):
    """A model as layers that are local in time, and then a `head` that may do anything.

    A model whose ``factorize(variables)`` returns this gets the importance shortcuts. The more of
    the model that `levels` hold, the more they save.

    Attributes
    ----------
    levels : list of Level
        The layers, in order. The first takes (trials, times, channels). For a `Decoder` these are
        the channels after the subject layer, and then the embedding.
    head : callable
        From the last layer's (trials, positions, features) to logits of (trials, classes).

    Examples
    --------
    >>> import flax.linen as nn
    >>> from megjax.models import Factors, Level
    >>> class Peaks(nn.Module):
    ...     @nn.compact
    ...     def __call__(self, x):
    ...         return nn.Dense(2, name="mix")(x.swapaxes(1, 2)).max(axis=1)
    ...
    ...     def factorize(self, variables):
    ...         mix = variables["params"]["mix"]
    ...         return Factors([Level(mix["kernel"][None], mix["bias"])], lambda x: x.max(axis=1))
    >>> peaks = megjax.train(store, {"train": {"epochs": 2}}, "peaks", model=Peaks())
    >>> megjax.importance(peaks, "sensors", n_permutations=1).values.shape
    (6,)
    """

    levels: Sequence[Layer]
    head: Callable[[Features], Logits]

    def logits(self, x: Features) -> Logits:
        """The whole model, applied to (trials, times, channels)."""
        for level in self.levels:
            x = stored(level.activation(level.merge(x)))
        return self.head(x)


class Sum(NamedTuple):
    """A model whose logits are a weighted sum of other models', each with shortcuts or without.

    Attributes
    ----------
    members : list of (weight, model, variables)
        Each model is given the same trials and subject indices.
    offset : float or array of shape (classes,), default 0
        What is added to the sum.
    """

    members: Sequence[tuple[Any, Any, Variables]]
    offset: Any = 0.0


def factorize(model: Any, variables: Variables, subject: Subjects, n_times: int) -> Factors | Sum:
    """Call a model's `factorize` with the optional arguments that it declares."""
    offered = {"subject": subject, "n_times": n_times}
    declared = inspect.signature(model.factorize).parameters
    return model.factorize(variables, **{k: v for k, v in offered.items() if k in declared})


def depends_on_subject(model: Any) -> bool:
    return "subject" in inspect.signature(model.factorize).parameters


def overridden_method(model: Any) -> str | None:
    """A method that a user's subclass replaced, which may make its inherited `factorize` wrong."""
    classes = type(model).__mro__
    depth = next((i for i, cls in enumerate(classes) if "factorize" in vars(cls)), 0)
    for cls in classes[:depth]:
        for name, value in vars(cls).items():
            # Flax wraps inherited methods anew in each subclass, so look at where one was written.
            is_own = getattr(value, "__qualname__", "").startswith(f"{cls.__qualname__}.")
            computes = name == "__call__" or not name.startswith("__")
            is_users = not cls.__module__.startswith("megjax.")
            if is_own and computes and is_users and hasattr(classes[depth], name):
                return name
    return None


def covered_positions(length: int, taps: int, stride: int, padding: tuple[int, int]) -> np.ndarray:
    """For each output of a layer and each tap, the position that it reads in the padded input."""
    return np.arange(0, length + sum(padding) - taps + 1, stride)[:, None] + np.arange(taps)


def patches(layer: Layer, x: Features) -> Float[Array, "trials positions taps features"]:
    """The inputs of each of a layer's outputs."""
    covered = covered_positions(x.shape[1], layer.taps, layer.stride, layer.padding)
    x = jnp.pad(x, [(0, 0), layer.padding, (0, 0)])
    if layer.taps == layer.stride:
        return x[:, : covered.size].reshape(len(x), *covered.shape, -1)
    runs, slices = partial(_gather_runs, covered), partial(_stack_slices, covered, layer.stride)
    return jax.lax.platform_dependent(x, tpu=slices, default=runs)


def _gather_runs(covered: np.ndarray, x: Features) -> Array:
    """A patch is one run of the flat input, and copying it whole beats copying each tap."""
    starts = (jnp.arange(len(x))[:, None] * x.shape[1] + covered[None, :, 0]) * x.shape[2]
    axes = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    size = (covered.shape[1] * x.shape[2],)
    runs = jax.lax.gather(
        stored(x).ravel(), starts.reshape(-1, 1), axes, size, mode="promise_in_bounds"
    )
    return runs.reshape(len(x), *covered.shape, -1)


def _stack_slices(covered: np.ndarray, stride: int, x: Features) -> Array:
    """A TPU gathers runs that do not fill its tiles in a loop, one at a time."""
    ends = zip(covered[0], covered[-1] + 1, strict=True)
    return jnp.stack([jax.lax.slice_in_dim(x, *end, stride, axis=1) for end in ends], axis=2)


@jax.custom_jvp
def stored(x: Array) -> Array:
    """`x`, computed once into memory, where XLA would compute a value again for each use of it."""

    # A CPU fuses across an optimization barrier, but not across a loop, even one that never runs.
    def after_loop(x: Array) -> Array:
        never = jax.lax.optimization_barrier(jnp.bool(False))
        return jax.lax.while_loop(lambda s: s[0], lambda s: (~s[0], -s[1]), (never, x))[1]

    return jax.lax.platform_dependent(x, cpu=after_loop, default=jax.lax.optimization_barrier)


stored.defjvps(lambda tangent, *_: tangent)


def apply_kernel(layer: Layer, x: Features, kernel: Kernel) -> Features:
    """Filter `x` with a kernel of the layer's taps, at the layer's stride and padding."""
    if kernel.ndim == 3 and layer.taps > layer.stride and x.shape[2] >= _FEW_INPUTS:
        return convolve(x, kernel, layer.stride, layer.padding)
    product = partial(_by_patches, layer)
    if kernel.ndim == 4 or not 1 < layer.taps < x.shape[1]:
        return product(x, kernel)
    # Joining neighbouring positions is cheap elsewhere, but on a TPU it moves every value.
    strided = partial(xla_convolution, stride=layer.stride, padding=[layer.padding])
    return jax.lax.platform_dependent(x, kernel, tpu=strided, default=product)


def _by_patches(layer: Layer, x: Features, kernel: Kernel) -> Features:
    matrix = kernel.reshape(*kernel.shape[:-3], -1, kernel.shape[-1])
    rows = patches(layer, x).reshape(len(x), -1, matrix.shape[-2])
    if kernel.ndim == 4:
        return rows @ matrix
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:2], -1)


def dense_kernel(depthwise: Float[Array, "taps 1 features"]) -> Kernel:
    """A depthwise kernel as a full one, which is zero off the diagonal."""
    return depthwise * jnp.eye(depthwise.shape[2], dtype=depthwise.dtype)[None]


def with_max_pool(layer: Convolution, size: int) -> Convolution:
    """A convolution of stride 1, max pooling and then the activation, as one layer.

    Its outputs are the `size` neighbouring ones side by side, and its activation takes the largest.
    """
    shifted = [jnp.pad(layer.kernel, [(i, size - 1 - i), (0, 0), (0, 0)]) for i in range(size)]

    def largest(x: Array) -> Array:
        return layer.activation(reduce(jnp.maximum, jnp.split(x, size, axis=-1)))

    kernel, bias = jnp.concatenate(shifted, axis=2), jnp.tile(layer.bias, size)
    return Convolution(kernel, bias, largest, size, layer.padding)


def with_batch_norm(
    layer: Convolution, variables: Variables, name: str, epsilon: float = 1e-5
) -> Convolution:
    """A convolution with the trained batch norm `name` folded in before its activation."""
    weights, moments = variables["params"][name], variables["batch_stats"][name]
    gain = weights["scale"] / jnp.sqrt(moments["var"] + epsilon)
    bias = (layer.bias - moments["mean"]) * gain + weights["bias"]
    return layer._replace(kernel=layer.kernel * gain[None, None], bias=bias)


def ending_in(levels: Sequence[Layer], kernel: Kernel, bias: Bias) -> Factors:
    """The factors of a model whose last layer is a dense one, of (positions, features, classes)."""
    return Factors([*levels, Level(kernel, bias)], head=lambda logits: logits[:, 0])
