"""A methods paragraph, written from the settings that were really used."""

from typing import Any

from megjax.interpret.permutation.result import Importance
from megjax.runs.run import Run

_SCALING = {
    "standard": "standardised for each channel",
    "minmax": "scaled to each channel's range",
    "baseline": "scaled by each trial's baseline",
}
_PROTOCOLS = {
    "kfold": "{folds}-fold cross-validation by {by}",
    "loso": "leaving out one subject at a time",
    "split": "one fixed split",
    "new-subject": "leaving out one subject at a time, and then adding shares of its trials",
}
_SHUFFLES = {
    "trials": "taking each part from another trial of the same subject",
    "within": "shuffling each part within its trial",
}


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in values.items()) or "none"


def describe_data(run: Run) -> str:
    layout = run.layout
    return (
        f"Trials had {layout.shape[0]} channels and {layout.n_times} samples at {layout.sfreq:g} "
        f"Hz, from {layout.times[0]:.3f} to {layout.times[-1]:.3f} s, in {len(run.classes)} "
        f"classes. Preprocessing, by MNE: {_settings(layout.preprocessing)}."
    )


def describe_training(run: Run, title: str = "The model") -> str:
    tables, train, scale = run.config.tables(), run.config.train, run.config.scale
    name = tables["model"].pop("name")
    reduced = f" and reduced to {scale.components} components" if scale.components else ""
    reduced += " and whitened" if scale.whiten else ""
    chosen = (
        f"The epoch with the best validation {train.monitor} was kept"
        if "validation" in run.split
        else "The last epoch was kept"
    )
    return (
        f"{title} was {name} ({_settings(tables['model'])}). Its input was {_SCALING[scale.method]}"
        f"{reduced}, {'for each subject' if scale.per_subject else 'over all subjects'}, with "
        f"statistics of training trials only. It was trained with {train.optimizer.capitalize()} "
        f"at a learning rate of {train.learning_rate:g}, in batches of "
        f"{train.batch_size * train.accumulate}, for up to {train.epochs} epochs, in "
        f"{train.precision}. {chosen}."
    )


def describe_split(run: Run) -> str:
    sizes = ", ".join(f"{len(rows)} {name}" for name, rows in run.split.items())
    return f"The trials were split into {sizes}, and the seed was {run.config.train.seed}."


def describe_protocol(header: dict[str, Any]) -> str:
    study = header["config"]["study"]
    protocol = header["splitter"] or _PROTOCOLS[study["protocol"]].format(**study)
    seeds = (
        "the one that validated best was scored"
        if study["select"] == "best"
        else "scores were averaged over them"
    )
    return (
        f"Models were scored by {protocol}. Any early stopping used trials of each fold's training "
        f"part. Seeds were {study['seeds']}, and {seeds}. Pairs of models were compared by a "
        "paired percentile bootstrap of 10,000 resamples, and by paired t and Wilcoxon tests "
        "with Holm's correction."
    )


def describe_importance(result: Importance) -> str:
    settings = result.settings
    what = "all but each part was shuffled" if settings["inverse"] else "each part was shuffled"
    return (
        f"Change in {settings['score'].replace('_', ' ')} on {settings['n_trials']} "
        f"{settings['on']} trials when {what}, {_SHUFFLES[settings['shuffle']]}, over "
        f"{settings['n_permutations']} permutations."
    )


def describe_versions(run: Run) -> str:
    return f"Software: {', '.join(map(' '.join, run.header['versions'].items()))}."
