"""The Methods of a study, from its resolved config and the first run of each model."""

from collections.abc import Iterator
from pathlib import Path

from megjax import files
from megjax.prose import counted, in_a_sentence, joined, percent, selection_text, series
from megjax.references import cite
from megjax.runs import description, folder
from megjax.runs.sentences import Table, sentences, unit_text
from megjax.stats.scores import find_score
from megjax.studies.comparison import Comparison
from megjax.studies.finished import FinishedStudy


def describe_study(study: FinishedStudy) -> dict[str, str]:
    """Paragraphs on the "data", the "protocol", each model, the "statistics" and the "software"."""
    config, runs = study.header["config"], study.runs[study.runs["selected"]]
    # A model that predicts nothing, such as an autoencoder, is not among the study's `runs`.
    firsts = {run["model"]: study.path / run["path"] for run in reversed(study.header["runs"])}
    firsts |= dict(runs.drop_duplicates("model")[["model", "path"]].to_numpy())
    first = runs["path"].iloc[0]
    header = folder.read_header(first)
    classes = dict.fromkeys(study.outcomes["label"]) if "label" in study.outcomes else {}
    known = [*map(str, header["classes"]), *classes]
    subjects = [name for path in runs["path"] for name in folder.read_header(path)["subjects"]]
    return {
        "data": description.describe_trials(
            header | {"classes": list(dict.fromkeys(known))},
            list(dict.fromkeys([*subjects, *study.outcomes["subject"]])),
        ),
        "protocol": describe_protocol(study.header, header, _describe_sets(first, header)),
        **{
            f"model {name}": _describe_variant(name, config["study"], firsts[name])
            for name in config["study"]["models"]
        },
        "statistics": describe_statistics(list(study.comparisons.values())),
        "software": description.describe_software(header, folder.read_fit(first, header)[1]),
    }


def describe_protocol(header: Table, run_header: Table, held_out: str = "") -> str:
    """How the study made its test sets, and how it chose among its runs.

    `held_out` says which subjects its first run held out whole.
    """
    study, split = header["config"]["study"], header["config"]["split"]
    is_fixed = study["protocol"] == "split" and not header.get("splitter")
    inner = joined(*description.split_sentences(split | {"only": {}}, run_header))
    subsets = (f"{name} ({selection_text(only)})" for name, only in study["subsets"].items())
    if is_fixed:
        sets = joined("All models were scored on one fixed split.", inner, held_out)
    else:
        within = "Within each fold's training part, and apart from its test trials:"
        sets = joined(
            *_folds(header, run_header),
            f"{within} {inner[0].lower()}{inner[1:]}" if split["validation"] else "",
            "No trials were held out for validation." * (not split["validation"]),
            f"In the first fold, {held_out[:1].lower()}{held_out[1:]}" * bool(held_out),
            "Every model got the same folds." * (len(study["models"]) > 1),
        )
    return joined(
        *sentences("split", {"only": split["only"]}),
        f"These subsets of the trials were studied apart: {series(subsets)}."
        * bool(study["subsets"]),
        sets,
        *_repeats(study),
    )


def _folds(header: Table, run_header: Table) -> Iterator[str]:
    study, split = header["config"]["study"], header["config"]["split"]
    if splitter := header.get("splitter"):
        count = len({run["fold"].rpartition("-")[2] for run in header["runs"]})
        yield (
            f"Models were scored on the {counted(count, 'fold')} of the splitter {splitter}, for "
            f"which any groups were those of the column {study['groups']}."
        )
    elif study["protocol"] == "kfold":
        unit = unit_text(study["by"], description.is_regression(run_header))
        has_overlap = run_header["layout"]["preprocessing"].get("overlap")
        is_shuffled = split["shuffle"] and not (has_overlap and study["by"] == "trial")
        order = f"drawn at random with the seed {split['seed']}" if is_shuffled else "not shuffled"
        yield (
            f"Models were scored by {study['folds']}-fold cross-validation, with folds of {unit}. "
            f"The folds were {order}."
        )
    elif study["protocol"] == "loso":
        yield (
            "Models were scored by leave-one-subject-out cross-validation: each subject was held "
            "out whole in turn, and models were trained on the others."
        )
    else:
        tested = split["validation"] or 0.2
        part = (
            f"its trials with {selection_text(tested)}"
            if isinstance(tested, dict)
            else f"{percent(tested)} of its trials"
        )
        yield (
            "Each subject was held out in turn as a new subject, and group models were trained on "
            f"the others. All models were tested on {part}. Models for the subject alone were "
            f"trained, with no early stopping, on {series(map(percent, study['fractions']))} of "
            "its other trials, stratified by class."
        )


def _repeats(study: Table) -> Iterator[str]:
    seeds = list(dict.fromkeys(study["seeds"]))
    if len(seeds) == 1:
        yield f"The seed of training was {seeds[0]}."
    elif study["select"] == "best":
        yield (
            f"Each run was repeated with the seeds {series(seeds)}, and only the one with the best "
            "validation score was scored."
        )
    else:
        yield f"Each run was repeated with the seeds {series(seeds)}, and their scores averaged."
    if grid := study.get("search"):
        drawn = study.get("search_samples")
        values = series(f"{key} ({series(options, 'or')})" for key, options in grid.items())
        yield (
            f"In each fold, {f'up to {drawn} random' if drawn else 'all'} combinations of {values} "
            "were trained, and the one with the best validation score was scored. Below, these "
            "settings have the values that the first fold chose."
        )


def _describe_sets(path: Path, header: Table) -> str:
    """The subjects that this run holds out whole."""
    held_out = description.held_out_subjects(path, header, files.read_json(path / "metrics.json"))
    return joined(*description.held_out_sentences(held_out))


def _describe_variant(name: str, study: Table, path: Path) -> str:
    header, variant = folder.read_header(path), study["models"][name]
    held_out = description.held_out_subjects(path, header, files.read_json(path / "metrics.json"))
    title, level = f"The model {name}", variant.get("level", study["level"])
    if parent := variant.get("finetune"):
        whose = f"was {parent}, fine-tuned separately for each subject"
    elif level == "subject":
        whose = "was trained separately for each subject, on that subject's trials alone"
    else:
        whose = "was trained on the trials of all training subjects together"
    return joined(
        f"{title} {whose}.",
        f"Its encoder came from {variant.get('encoder_from')}." * ("encoder_from" in variant),
        description.describe_input(header, "It"),
        description.describe_model(
            header,
            folder.read_fit(path, header)[1]["log"],
            folder.read_split(path),
            has_unseen=any(held_out.values()),
            is_one_of_many=True,
        ),
    )


def describe_statistics(comparisons: list[Comparison]) -> str:
    """The score, its intervals and its tests, as far as these comparisons have them."""
    score, unit = find_score(comparisons[0].score), comparisons[0].unit
    over_trials = f"Wilson's {cite('wilson1927')}" if score.name == "accuracy" else "a t-interval"
    is_jackknife = score.name != "accuracy" and not score.of_each_trial
    is_tested = any(one.summary["p_chance"].notna().any() for one in comparisons)
    return joined(
        f"The score was {in_a_sentence(score.title)}, of all scored trials together. Its 95% "
        f"interval over trials is {over_trials}{' of jackknife values' * is_jackknife}.",
        "The mean over subjects has a 95% t-interval." * (unit == "subject"),
        "The score was tested, one-sided, against 9,999 shuffles of the targets within subjects."
        * is_tested,
        f"Pairs of models were compared over {unit}s by a percentile bootstrap of 10,000 "
        f"resamples, and by two-sided paired t-tests and signed-rank tests {cite('wilcoxon1945')} "
        f"with Holm's correction {cite('holm1979')}."
        * any(len(one.pairs) > 0 for one in comparisons),
        "The scored trials also helped to choose the models, so the scores are optimistic."
        * any(one.is_optimistic for one in comparisons),
    )
