"""Each augmentation does what it says, to the trials that it says."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from megjax.inputs.augmentation import AugmentSettings, augment, draw_partners
from megjax.inputs.randomness import random_uniform, uniform_on_host

SOURCES = np.random.default_rng(0).standard_normal((3, 200, 5, 20)).astype("f4")


def augmented(sources=SOURCES, seed=0, **settings):
    x, share = jax.jit(augment, static_argnums=0)(
        AugmentSettings(**settings), jax.random.key(seed), sources
    )
    return np.asarray(x), float(share)


def test_a_shift_rolls_each_trial_by_its_own_lag_within_the_limit():
    x, _ = augmented(shift=0.2)
    matches = [(np.roll(SOURCES[0], lag, axis=2) == x).all(axis=(1, 2)) for lag in range(-4, 5)]
    assert np.any(matches, axis=0).all()
    assert np.any(matches, axis=1).all()


def test_sensor_dropout_zeroes_whole_channels_and_keeps_the_mean():
    x, _ = augmented(sensor_dropout=0.2)
    is_kept = x.any(axis=2, keepdims=True)
    np.testing.assert_allclose(x, SOURCES[0] * is_kept / 0.8, rtol=1e-6)
    assert is_kept.mean() == pytest.approx(0.8, abs=0.04)


def test_noise_has_its_deviation_and_follows_the_key_and_not_the_padding():
    x, _ = augmented(noise=0.5)
    assert (x - SOURCES[0]).std() == pytest.approx(0.5, abs=0.01)
    np.testing.assert_array_equal(augmented(SOURCES[:, :7], noise=0.5)[0], x[:7])
    assert np.abs(augmented(seed=1, noise=0.5)[0] - x).mean() > 0.5


def test_averaging_takes_the_first_one_two_or_three_sources():
    x, _ = augmented(average=3)
    is_mean = [
        np.isclose(SOURCES[:n].mean(axis=0), x, atol=1e-6).all(axis=(1, 2)) for n in (1, 2, 3)
    ]
    assert np.any(is_mean, axis=0).all()
    np.testing.assert_allclose(np.mean(is_mean, axis=1), 1 / 3, atol=0.1)


@pytest.mark.slow
def test_mixup_blends_by_the_share_that_it_reports():
    x, share = augmented(mixup=2.0)
    assert 0.5 < share < 1
    np.testing.assert_allclose(x, share * SOURCES[0] + (1 - share) * SOURCES[-1], atol=1e-6)


@given(st.integers(0, 99))
def test_partners_share_the_subject_and_for_averaging_the_class(seed):
    subject, target = np.random.default_rng(seed).integers(3, size=(2, 90))
    own, averaged, mixed = draw_partners(
        AugmentSettings(average=2, mixup=1), subject, target, [seed]
    )
    assert own.tolist() == sorted(averaged) == sorted(mixed) != averaged.tolist()
    assert (subject[averaged] == subject).all()
    assert (target[averaged] == target).all()
    assert (subject[mixed] == subject).all()
    assert (target[mixed] != target).any()


def test_numpy_draws_the_uniform_numbers_that_jax_does():
    key = jax.random.key(3)
    np.testing.assert_array_equal(uniform_on_host(key, (7, 50)), random_uniform(key, (7, 50)))
