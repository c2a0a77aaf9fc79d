"""The Methods of a study and of a map. Those of a run are in `runs.description`."""

from typing import Any

from megjax.interpret.permutation.result import Importance
from megjax.runs.description import settings_text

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


def describe_protocol(header: dict[str, Any], score: str) -> str:
    study = header["config"]["study"]
    protocol = header["splitter"] or _PROTOCOLS[study["protocol"]].format(**study)
    seeds = (
        "the one that validated best was scored"
        if study["select"] == "best"
        else "scores were averaged over them"
    )
    if grid := study.get("search"):
        drawn = (
            f", of which {study['search_samples']} combinations were drawn"
            if "search_samples" in study
            else ""
        )
        seeds += f". In each fold, its validation trials chose among {settings_text(grid)}{drawn}"
    if study["level"] == "subject":
        protocol += ", with a model for each subject"
    return (
        f"Models were scored by {protocol}. The score was {score.replace('_', ' ')}. "
        "Any early stopping used trials of each fold's training "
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
