"""Random changes to training trials, made on the device from the seed and the step."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field, NonNegativeFloat

from megjax.inputs.randomness import random_normal, random_uniform
from megjax.settings import Settings


class AugmentSettings(Settings):
    """The `augment` table of a config. It changes scaled training trials, and never held-out ones.

    Attributes
    ----------
    average : int, default 1
        Replace each trial by the mean of a random number of trials, from 1 up to this, of its
        own subject and class. This suits evoked responses.
    mixup : float, default 0
        Blend each trial and its target with those of another trial of the same subject. The share
        is drawn from a beta distribution with this parameter, for which 0.2 to 1 is usual.
    shift : float, default 0
        Move each trial in time, either way, by up to this share of its length. What leaves one
        end enters at the other, so 0.5 allows every shift. Large shifts suit classes that differ
        in power, and ruin an evoked response.
    sensor_dropout : float, default 0
        The share of channels that is set to zero in each trial.
    noise : float, default 0
        The standard deviation of added Gaussian noise. Scaled trials have one of about 1.
    """

    average: Annotated[int, Field(ge=1, le=32)] = 1
    mixup: NonNegativeFloat = 0.0
    shift: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    sensor_dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    noise: NonNegativeFloat = 0.0

    @property
    def n_sources(self) -> int:
        """The trials that go into one: itself, those to average with, and last the one to mix."""
        return self.average + bool(self.mixup)


def draw_partners(
    settings: AugmentSettings, subject: np.ndarray, target: np.ndarray, seed: list[int]
) -> np.ndarray:
    """The positions of the trials that go into each trial, as (sources, trials)."""
    rng, positions = np.random.default_rng(seed), np.arange(len(subject))
    groupings = [(subject, target)] * (settings.average - 1) + [(subject,)] * bool(settings.mixup)
    partners = np.tile(positions, (settings.n_sources, 1))
    for row, keys in zip(partners[1:], groupings, strict=True):
        # Both orders hold the groups in the same places, and one is shuffled within them.
        row[np.lexsort(keys)] = np.lexsort((rng.random(len(positions)), *keys))
    return partners


def augment(
    settings: AugmentSettings, key: Array, sources: Float[Array, "sources trials channels times"]
) -> tuple[Float[Array, "trials channels times"], Any]:
    """The augmented trials, and the share of them that mixup left to their own targets."""
    x = sources[0]
    own_share: Array | float = 1.0
    n_trials, n_channels, n_times = x.shape
    if settings == AugmentSettings():
        return x, own_share
    for_average, for_mixup, for_shift, for_dropout, for_noise = jax.random.split(key, 5)
    if settings.average > 1:
        counts = 1 + jnp.floor(settings.average * random_uniform(for_average, (1, n_trials)))
        shares = (jnp.arange(settings.average)[:, None] < counts) / counts
        x = (shares[:, :, None, None] * sources[: settings.average]).sum(axis=0)
    if settings.mixup:
        drawn = jax.random.beta(for_mixup, settings.mixup, settings.mixup)
        own_share = jnp.maximum(drawn, 1 - drawn)
        x = own_share * x + (1 - own_share) * sources[-1]
    if settings.shift:
        lags = (2 * random_uniform(for_shift, (n_trials,)) - 1) * settings.shift * n_times
        x = jax.vmap(lambda trial, lag: jnp.roll(trial, lag, axis=1))(x, lags.round().astype(int))
    if settings.sensor_dropout:
        is_kept = random_uniform(for_dropout, (n_trials, n_channels, 1)) >= settings.sensor_dropout
        x = x * is_kept / (1 - settings.sensor_dropout)
    if settings.noise:
        x = x + settings.noise * random_normal(for_noise, x.shape)
    return x, own_share
