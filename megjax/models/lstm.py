"""The recurrent models of Jochems et al.'s comparison."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.models.decoder import Decoder, Logits, Trials
from megjax.models.layers import Dense, Rate, Size, Weights, dropout

Drive = Float[Array, "times trials 4*units"]


class LSTM(Decoder):
    """An LSTM that reads the trial from its start, then two dense layers (``lstm``).

    Only the state after the last sample is classified, so earlier responses must be remembered
    until then.

    Attributes
    ----------
    units : int, default 64
        The size of the LSTM's state.
    dense : int, default 64
        The number of units in the hidden dense layer.
    dropout : float, default 0.2
        The share of the hidden dense layer that is dropped in training.

    References
    ----------
    Jochems et al.'s comparison of CNNs, LSTMs and attention for MEG.
    """

    units: Size = 64
    dense: Size = 64
    dropout: Rate = 0.2
    directions: ClassVar[tuple[str, ...]] = ("forward",)

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        steps, states = x.transpose(2, 0, 1), []
        for direction in self.directions:
            inputs, hidden = (
                Weights((size, 4 * self.units), fan_in=self.units, name=f"{direction}_{part}")()
                for part, size in (("input", x.shape[1]), ("hidden", self.units))
            )
            # The input's part of every step is one large product, outside the recurrence.
            # Merging the axes of times and trials for it would gather the batch on every device.
            drive = steps @ inputs["kernel"] + (inputs["bias"] + hidden["bias"])[None, None]
            ordered = drive if direction == "forward" else drive[::-1]
            states.append(last_state(ordered, hidden["kernel"]))
        features = nn.relu(Dense(self.dense, name="hidden")(jnp.concatenate(states, axis=1)))
        return Dense(self.n_classes, name="output")(dropout(self, features, self.dropout, train))


class BiLSTM(LSTM):
    """An LSTM in each direction of time, then two dense layers on their last states (``bilstm``).

    It has the fields of `LSTM`, with `units` for each direction.
    """

    directions: ClassVar[tuple[str, ...]] = ("forward", "backward")


def _cell(gates: Array, memory: Array) -> tuple[Array, Array]:
    """The next output and memory. The gates are in PyTorch's order."""
    write, keep, candidate, read = jnp.split(gates, 4, axis=-1)
    memory = nn.sigmoid(keep) * memory + nn.sigmoid(write) * jnp.tanh(candidate)
    return nn.sigmoid(read) * jnp.tanh(memory), memory


@jax.custom_vjp
def last_state(drive: Drive, kernel: Array) -> Array:
    return _forward(drive, kernel)[0]


def _forward(drive: Drive, kernel: Array) -> tuple[Array, Any]:
    def step(state: tuple[Array, Array], driven: Array) -> Any:
        gates = driven + state[0] @ kernel
        return _cell(gates, state[1]), (gates, *state)

    zeros = jnp.zeros((drive.shape[1], len(kernel)), drive.dtype)
    (output, _), history = jax.lax.scan(step, (zeros, zeros), drive)
    return output, (kernel, *history)


def _backward(saved: Any, gradient: Array) -> tuple[Drive, Array]:
    """Autodiff would add to the kernel's gradient at every step. Here that is one product."""
    kernel, gates, outputs, memories = saved
    transposed = kernel.T

    def step(later: tuple[Array, Array], inputs: tuple[Array, Array]) -> Any:
        to_gates, to_memory = jax.vjp(_cell, *inputs)[1](later)
        return (to_gates @ transposed, to_memory), to_gates

    last = gradient, jnp.zeros_like(gradient)
    _, to_drive = jax.lax.scan(step, last, (gates, memories), reverse=True)
    return to_drive, jnp.einsum("tbu,tbg->ug", outputs, to_drive)


last_state.defvjp(_forward, _backward)
