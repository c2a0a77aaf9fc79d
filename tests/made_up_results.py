"""Results of every kind from random arrays, for figures of any number of channels and subjects."""

from functools import cache

import mne
import numpy as np
import pandas as pd

from megjax.ingest.geometry import locations
from megjax.interpret import Attribution, Embeddings, Importance, KernelSpectra, Patterns
from megjax.store.layout import Layout, neuromag_info
from megjax.studies import Comparison, DomainShift, PairwiseScores, SlidingScores
from megjax.studies.overview import Overview

TIMES = np.arange(-10, 40) / 100
BUMP = np.exp(-(((TIMES - 0.17) / 0.05) ** 2))
BANDS = {"theta": (4, 8), "alpha": (8, 12), "beta": (13, 30), "gamma": (30, 45)}
CLASSES = ["face", "house", "scrambled"]


@cache
def info_of(n_channels):
    """A headband, a cap, a Neuromag helmet, or any other number of channels with no positions."""
    if n_channels == 306:
        return neuromag_info()
    if n_channels not in (4, 64):
        return mne.create_info(n_channels, 100.0, "eeg")
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    names = ["TP9", "AF7", "AF8", "TP10"] if n_channels == 4 else names
    return mne.create_info(names, 100.0, "eeg").set_montage("standard_1020")


def names_of(n_subjects):
    return [f"{i + 1:02}" for i in range(n_subjects)]


def blob(info, sites):
    """Near 1 at the right back of the head, or without positions in the last channel."""
    positions = np.array([info["chs"][site[0]]["loc"][:3] for site in sites])
    if not np.isfinite(positions).all():
        return np.linspace(0, 1, len(sites)) ** 4
    distances = np.linalg.norm(positions - [0.05, -0.07, 0.04], axis=1)
    return np.exp(-(((distances - distances.min()) / 0.04) ** 2))


def importance(over, info, n_subjects, bands=None, **changes):
    rng, axes, limits, shape = np.random.default_rng(0), {}, [], np.ones(())
    sites = locations(info) or [[i] for i in range(info["nchan"])] if "sensors" in over else []
    if sites:
        axes["channel"], shape = [info["ch_names"][site[-1]] for site in sites], blob(info, sites)
    if over != "sensors":
        limits = list(bands.values()) if bands else [(t - 0.02, t + 0.02) for t in TIMES]
        axes[over.split("_")[-1]] = np.mean(limits, axis=1).tolist()
        shape = np.multiply.outer(shape, [0.2, 1, 0.3, -0.1] if bands else BUMP)
    subjects, classes = (
        0.4 * shape * rng.normal(1, 0.3, (n, *[1] * shape.ndim))
        + rng.normal(0, 0.03, (n, *shape.shape))
        for n in (n_subjects, len(CLASSES))
    )
    means = np.concatenate([subjects.mean(axis=0)[None], subjects, classes])
    settings = {"score": "log_loss", "inverse": False, "shuffle": "trials", "seed": 0}
    settings |= {"n_permutations": 10, "n_trials": 60 * n_subjects, "on": "test"}
    fields = {
        "over": over,
        "axes": axes,
        "unit": "Hz" if bands else "s",
        "limits": [list(pair) for pair in limits],
        "members": sites,
        "sites": sites,
        "info": info,
        "subjects": names_of(n_subjects),
        "classes": CLASSES,
        "counts": np.full(len(means), 60),
        "means": means,
        "deviations": np.full(means.shape, 0.02),
        "effects": subjects,
        "settings": settings | ({"names": list(bands)} if bands else {}),
        "warnings": [],
    }
    return Importance(**fields | changes)


def fields_of(info, count):
    """(count, channels, times), with either sign."""
    rng, place = np.random.default_rng(0), blob(info, [[i] for i in range(info["nchan"])])
    gains = np.linspace(1, -0.5, count)[:, None, None]
    return gains * np.outer(place, BUMP) + rng.normal(0, 0.03, (count, len(place), len(TIMES)))


def unit_of(info):
    return 1e-13 if "mag" in info.get_channel_types() else 1e-6


def attribution(info):
    settings = {"on": "test", "n_trials": 90, "steps": 32}
    maps, counts = fields_of(info, 3), np.full(3, 30)
    return Attribution("integrated_gradients", CLASSES, maps, counts, TIMES, info, settings, [])


def patterns(info):
    names, fields = [f"class {name}" for name in CLASSES], unit_of(info) * fields_of(info, 3)
    return Patterns(names, fields, np.array([0.6, 0.2, 0.4]), TIMES, np.arange(50.0), None, info)


def overview(info):
    bands = [(1, 4), (4, 8), (8, 10), (10, 13), (13, 30), (30, 50)]
    powers = np.abs(fields_of(info, 3)[:, :, 22:28]) / 3 + 0.02
    layout = Layout.unprocessed(info, TIMES[0], len(TIMES))
    return Overview(layout, CLASSES, unit_of(info) * fields_of(info, 3), bands, powers)


def spectra():
    layers, frequencies = [1, 1, 1, 2, 2, 2], np.linspace(0, 50, 33)
    names = [f"layer {layer}: {i} to {2 * i}" for i, layer in enumerate(layers)]
    power = np.cos(np.outer(np.arange(1, 7), frequencies) / 40) ** 2
    return KernelSpectra(names, frequencies, power, layers)


def embeddings(n_subjects):
    rng = np.random.default_rng(0)
    accuracies = rng.uniform(0.4, 0.6, (n_subjects,) * 2) + 0.3 * np.eye(n_subjects)
    vectors, zeroed = rng.normal(size=(n_subjects, 8)), rng.uniform(0.5, 0.6, n_subjects)
    return Embeddings(
        names_of(n_subjects), vectors, accuracies, zeroed, vectors[:, :3], vectors[:, 3:5]
    )


def sliding(n_subjects, generalize=False):
    shape = np.sqrt(np.outer(BUMP, BUMP)) if generalize else BUMP
    noise = np.random.default_rng(0).normal(0, 0.03, (n_subjects, *shape.shape))
    return SlidingScores(names_of(n_subjects), TIMES, 0.5 + 0.3 * shape + noise, "accuracy", 0.5)


def pairwise(n_subjects):
    distances = np.abs(np.subtract.outer(np.arange(5), np.arange(5))) / 10
    noise = np.random.default_rng(0).normal(0, 0.02, (n_subjects, len(TIMES), 5, 5))
    scores = 0.5 + BUMP[:, None, None] * distances + noise + noise.swapaxes(2, 3)
    scores[..., np.arange(5), np.arange(5)] = np.nan
    settings = {"shrinkage": None, "n_trials": 100, "n_folds": 5, "by": "trial", "pseudo_trials": 1}
    classes = [*CLASSES, "tool", "body"]
    return PairwiseScores(names_of(n_subjects), TIMES, classes, scores, "accuracy", None, settings)


def similarity(n_subjects):
    model = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    return pairwise(n_subjects).correlate(model, n_permutations=19)


def shift():
    points = np.random.default_rng(0).normal(size=(90, 2)) + np.repeat([0, 1, 3], 30)[:, None]
    sets = np.repeat(["train", "validation", "test"], 30).tolist()
    return DomainShift(sets, CLASSES * 30, points, points)


def comparison(n_subjects):
    rng, trials, tables = np.random.default_rng(0), np.arange(30 * n_subjects), []
    for model, share in {"wavenet-aligned": 0.8, "lfcnn": 0.7, "lda": 0.5}.items():
        guesses = (trials + (rng.random(len(trials)) > share)) % 3
        columns = {"label": np.take(CLASSES, trials % 3), "predicted": np.take(CLASSES, guesses)}
        subjects = np.repeat(names_of(n_subjects), 30)
        tables.append(
            pd.DataFrame({"model": model, "trial": trials, "subject": subjects} | columns)
        )
    return Comparison("test", pd.concat(tables, ignore_index=True))


RESULTS = {
    "time": lambda c, s: importance("time", info_of(c), s),
    "bands": lambda c, s: importance("frequency", info_of(c), s, BANDS),
    "sensors": lambda c, s: importance("sensors", info_of(c), s, at_chance=True),
    "sensors by time": lambda c, s: importance("sensors_time", info_of(c), s),
    "attribution": lambda c, _: attribution(info_of(c)),
    "patterns": lambda c, _: patterns(info_of(c)),
    "spectra": lambda *_: spectra(),
    "embeddings": lambda _, s: embeddings(max(s, 4)),
    "sliding": lambda _, s: sliding(s, generalize=s < 5),
    "pairwise": lambda _, s: pairwise(s),
    "similarity": lambda _, s: similarity(s),
    "shift": lambda *_: shift(),
}
"""What makes each kind of result, from the numbers of channels and subjects."""
