"""Warnings, before training, for labels that a model could get right without decoding a brain."""

import math

import numpy as np
import pandas as pd

from megjax.errors import listing, warn
from megjax.inputs.splits import Split
from megjax.store.reader import TrialSource

# The sample of training trials that is searched for a trigger.
_MOST_CLASSES, _MOST_TRIALS_A_CLASS, _MOST_BYTES = 8, 32, 32 * 2**20
_LEAST_TRIALS_A_CLASS, _LEAST_TRIALS = 4, 16
# No brain signal differs between classes by this many times its variance within them.
_TRIGGER_VARIANCE_RATIO = 20
_ALMOST_PERFECT = 0.95
# A source in the head reaches many sensors, and a trigger only its own channel.
_MOST_TRIGGER_CHANNELS = 4

# Held-out trials with a training trial at most this many trials away are within reach of drift.
_NEIGHBOUR_DISTANCE = 3
# From 0 for labels in random order to 1 for sorted ones. Blocks of five trials give about 0.6.
_MOST_ORDER = 0.6
_LEAST_Z_SCORE = 4

_MOST_FRACTIONAL_CLASSES, _MOST_WHOLE_CLASSES = 12, 20


def warn_of_continuous_labels(trials: pd.DataFrame) -> None:
    """Call this before splitting, which fails where no two trials share a label."""
    if looks_continuous(labels := trials["label"]):
        warn(
            f"The labels take {labels.nunique()} numeric values in {len(labels)} trials, and look "
            "continuous, like reaction times. Each value is taken for a class of its own. To "
            'predict the values, set train.task = "regression", and train.target for another '
            "column."
        )


def warn_of_leaks(source: TrialSource, split: Split) -> None:
    """Warn of labels that follow the order of the trials, or that show in a trigger channel.

    It needs no channel names, and reads at most about 32 MiB of training trials.
    """
    if labels_follow_order(source.trials, split):
        warn(
            "The labels follow the order of the trials: most held-out trials have the label of the "
            "training trial next to them. If that is the order of recording, slow drift alone "
            "could decode them under this random split. Hold out whole blocks, or whole "
            'recordings with split.by = "recording".'
        )
    if names := trigger_channels(source, split["train"]):
        warn(
            f"The channel {listing(names)} alone gives the label almost perfectly, and is nearly "
            "the same in all trials of a class, as a trigger is. If it is no brain channel, "
            "prepare the store again without it, with picks= or channel_types=."
        )


def looks_continuous(labels: pd.Series) -> bool:
    """Whether labels are measurements. Classes are few, equally frequent, or numbered from 1."""
    counts = labels.value_counts()
    values = pd.to_numeric(counts.index.to_numpy(object), errors="coerce").astype(float)
    if len(counts) <= _MOST_FRACTIONAL_CLASSES or np.isnan(values).any():
        return False
    # Measurements fall on values by chance, so their counts vary at least as Poisson counts do.
    is_designed = counts.mean() >= 2 and counts.var() < counts.mean() / 3
    if (values % 1).any():
        return not is_designed
    is_numbering = values.min() >= 0 and len(values) > values.max() / 2 and values.min() < 10
    is_rare = len(counts) > _MOST_WHOLE_CLASSES and counts.median() < 20
    return bool(is_rare and not (is_designed or is_numbering))


def labels_follow_order(trials: pd.DataFrame, split: Split) -> bool:
    """Whether scored trials have their nearest training trial's label far more than by chance.

    Rows are in the order of recording. Recordings of one class are left to `warn_of_confounds`.
    """
    label = pd.factorize(trials["label"])[0]
    is_training, is_used, is_scored = np.zeros((3, len(trials)), bool)
    tests = [name for name in split if name not in ("train", "validation", "development")]
    for name in tests or set(split) - {"train"}:
        is_scored[split[name]] = True
    is_training[split["train"]] = is_used[np.concatenate(list(split.values()))] = True
    keys = [key for key in ("subject", "session") if key in trials]
    hits, chances, n_held_out = [], [], 0
    for rows in trials.groupby(keys, dropna=False).indices.values():
        rows = rows[is_used[rows]]
        seen, unseen = np.flatnonzero(is_training[rows]), np.flatnonzero(is_scored[rows])
        own = label[rows]
        if not (len(seen) and len(unseen)) or np.ptp(own) == 0:
            continue
        after = np.searchsorted(seen, unseen)
        sides = seen[np.clip([after - 1, after], 0, len(seen) - 1)]
        distances = np.abs(sides - unseen)
        nearest = np.where(distances[0] <= distances[1], *sides)
        is_near = distances.min(axis=0) <= _NEIGHBOUR_DISTANCE
        hits.append((own[nearest] == own[unseen])[is_near])
        chances.append(np.bincount(own)[own[unseen]][is_near] / len(own))
        n_held_out += len(unseen)
    # Where most held-out trials have no neighbour in training, the split is by blocks already.
    if not hits or 2 * len(hit := np.concatenate(hits)) <= n_held_out:
        return False
    chance = np.concatenate(chances)
    excess = hit.sum() - chance.sum()
    is_ordered = excess > _MOST_ORDER * (1 - chance).sum()
    is_certain = excess > _LEAST_Z_SCORE * np.sqrt((chance * (1 - chance)).sum())
    return bool(is_ordered and is_certain)


def trigger_channels(source: TrialSource, rows: np.ndarray) -> list[str]:
    """The channels that, each alone, give the label of these trials as a trigger would."""
    chosen = _sample_classes(source, rows)
    if chosen is None:
        return []
    x = source.read(chosen.ravel()).reshape(*chosen.shape, *source.layout.shape)
    names = source.layout.info["ch_names"]
    # One channel at a time, in float64: squares of tesla are too small for float32.
    found = [name for i, name in enumerate(names) if _gives_label(x[:, :, i].astype(np.float64))]
    return found if len(found) <= min(_MOST_TRIGGER_CHANNELS, max(1, len(names) // 2)) else []


def _sample_classes(source: TrialSource, rows: np.ndarray) -> np.ndarray | None:
    """Equally many rows of each of the largest classes, as (classes, trials)."""
    labels = source.trials["label"].iloc[rows]
    counts = labels.value_counts()
    budget = max(_LEAST_TRIALS, _MOST_BYTES // (4 * math.prod(source.layout.shape)))
    counts = counts[counts >= _LEAST_TRIALS_A_CLASS].iloc[:_MOST_CLASSES]
    counts = counts.iloc[: budget // _LEAST_TRIALS_A_CLASS]
    if len(counts) < 2:
        return None
    size = min(counts.min(), _MOST_TRIALS_A_CLASS, budget // len(counts))
    if size * len(counts) < _LEAST_TRIALS:
        return None
    rng = np.random.default_rng(0)
    return np.array(
        [rng.choice(rows[labels == name], size, replace=False) for name in counts.index]
    )


def _gives_label(x: np.ndarray) -> bool:
    """Whether one channel's (classes, trials, times) tell the classes apart as a trigger does."""
    # A trigger may ride on a drifting level, or be that level itself.
    for values in (x, x - x.mean(axis=2, keepdims=True)):
        between, within = values.mean(axis=1).var(axis=0), values.var(axis=1).mean(axis=0)
        # A pulse that is missing or late in a few trials must not hide the others.
        is_telling = between > 2 * within
        if not is_telling.any():
            continue
        telling = values[:, :, is_telling]
        templates = np.median(telling, axis=1)
        squares = (telling - templates[:, None]) ** 2
        spread = np.minimum(squares, np.quantile(squares, 0.95, axis=(0, 1), method="lower"))
        if (templates.var(axis=0) > _TRIGGER_VARIANCE_RATIO * spread.mean(axis=(0, 1))).any():
            distances = [((telling - template) ** 2).sum(axis=2) for template in templates]
            is_right = np.argmin(distances, axis=0) == np.arange(len(x))[:, None]
            if is_right.mean() >= _ALMOST_PERFECT:
                return True
    return False
