"""The parts of a trial that importance is measured for, and replacing one of them."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from megjax.models.decoder import Trials

Span = tuple[int, int]
"""Samples or Fourier bins from the first up to, but without, the second."""


@dataclass(frozen=True)
class Parts:
    """Every group of channels crossed with every span. None stands for the whole axis."""

    groups: tuple[tuple[int, ...], ...] | None = None
    spans: tuple[Span, ...] | None = None
    domain: Literal["time", "frequency"] = "time"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in (self.groups, self.spans) if axis is not None)

    def masks(self, n_channels: int) -> np.ndarray:
        """Membership, as (groups, channels)."""
        groups = self.groups or (range(n_channels),)
        return np.array([np.isin(np.arange(n_channels), group) for group in groups])

    def table(self, n_times: int) -> np.ndarray:
        """Rows of (group, start, stop). The first replaces nothing, and is the reference."""
        spans = self.spans or ((0, n_times),)
        rows = [(group, *span) for group in range(len(self.groups or [None])) for span in spans]
        return np.array([(0, 0, 0), *rows], np.int32)


def replace_part(
    base: Trials,
    other: Trials,
    channels: Bool[Array, " channels"],
    span: Int[Array, " 2"],
    domain: str,
) -> Trials:
    """`base`, with these channels taken from `other` within the span."""
    n_times = base.shape[2]
    index = jnp.arange(n_times if domain == "time" else n_times // 2 + 1)
    mask = (channels[:, None] & ((span[0] <= index) & (index < span[1]))[None, :])[None]
    if domain == "time":
        return jnp.where(mask, other, base)
    return base + jnp.fft.irfft(jnp.fft.rfft(other - base) * mask, n_times)
