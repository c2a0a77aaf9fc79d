"""The one description of a run, from its resolved config and its split.

The report's Methods and `megjax info` both print it. Every setting has a sentence here, and a test
fails when one has none.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from megjax import files
from megjax.runs import folder

Table = Mapping[str, Any]
Sentence = str | Mapping[str, str] | Callable[[Any], str]
"""A template for a setting's value, one for each of its values, or a function of it."""

_UNITS = {
    "trial": "trials, stratified by subject and class",
    "recording": "whole recordings of each subject",
    "subject": "whole subjects",
}


def settings_text(values: Table) -> str:
    return ", ".join(f"{key} = {value}" for key, value in values.items())


def _selection(values: Table) -> str:
    return " and ".join(f"{column} {' or '.join(names)}" for column, names in values.items())


def _held_out(name: str) -> Callable[[Any], str]:
    return lambda amount: (
        f"The {name} set held the trials with {_selection(amount)}."
        if isinstance(amount, Mapping)
        else f"A share of {amount:g} was held out as the {name} set."
    )


def _by_unit(template: str) -> dict[str, str]:
    return {unit: template.format(words) for unit, words in _UNITS.items()}


# A setting that is unset, zero or false gets no sentence, unless its table has one for that value.
SENTENCES: dict[str, dict[str, Sentence]] = {
    "split": {
        "only": lambda only: f"Only the trials with {_selection(only)} were used.",
        "column": "The column {!r} assigned trials to sets.",
        "test": _held_out("test"),
        "validation": _held_out("validation"),
        "development": "A share of {:g} of the validation trials became a development set.",
        "by": _by_unit("The split was of {}."),
        "test_by": _by_unit("The test set was of {}."),
        "shuffle": {
            "True": "They were drawn at random.",
            "False": "Validation took the first of them, and testing the last.",
        },
        "seed": "The seed of the split was {}.",
    },
    "scale": {
        "method": {
            "standard": "Each channel was standardised.",
            "robust": "Each channel was scaled by its median and median absolute deviation.",
            "minmax": "Each channel was scaled to its range.",
            "baseline": "Each trial was scaled by its baseline, for each sensor type.",
        },
        "tmin": lambda tmin: f"Samples before {tmin:g} s were left out.",
        "decimate": lambda n: f"One sample in {n} was kept, without filtering." * (n > 1),
        "n_times": "The first {} of the remaining samples were used.",
        "clip": "Scaled values were clipped at plus and minus {:g}.",
        "damp": "Trials were limited to {:g} times the median trial's root mean square.",
        "align": lambda shrinkage: (
            f"Trials were whitened by their covariance, with a shrinkage of {shrinkage:g} "
            "(Euclidean alignment; He and Wu, 2020)."
        ),
        "components": "The channels were reduced to {} principal components.",
        "whiten": "The principal components were whitened.",
        "per_subject": {
            "True": "These statistics came from each subject's own training trials.",
            "False": "These statistics came from the training trials of all subjects together.",
        },
        "per_recording": "Within a subject, each recording had statistics of its own.",
        "unseen": {
            "mean": "",
            "adapt": "A held-out subject or recording used its own unlabelled trials.",
        },
    },
    "augment": {
        "average": lambda n: (
            f"Training trials were averaged with up to {n - 1} others of their subject and class."
            * (n > 1)
        ),
        "mixup": "Training trials were blended by mixup (Zhang et al., 2018), with alpha = {:g}.",
        "shift": "Training trials were shifted circularly by up to {:.0%} of their length.",
        "sensor_dropout": "A random {:.0%} of each training trial's channels were set to zero.",
        "noise": "Gaussian noise with a standard deviation of {:g} was added to training trials.",
    },
    "train": {
        "task": {"classification": "", "regression": "The model minimised the squared error."},
        "target": lambda target: (
            f"It predicted {target} from the trial table." * (target != "label")
        ),
        "optimizer": {
            "adam": "Networks were trained with Adam (Kingma and Ba, 2015).",
            "sgd": "Networks were trained by stochastic gradient descent.",
        },
        "momentum": "The momentum was {:g}.",
        "learning_rate": "The learning rate was {:g}.",
        "schedule": {
            "constant": "",
            "cosine": "It rose to that over 10% of the steps, and fell to 0 along a cosine.",
        },
        "plateau_patience": lambda n: (
            f"It was lowered after more than {n} epochs with no lower loss."
        ),
        "plateau_factor": "It was then multiplied by {:g}.",
        "plateau_threshold": "A loss counted as lower if it fell by a share of {:g}.",
        "batch_size": "Batches held {} trials.",
        "accumulate": lambda n: f"The gradients of {n} batches made one step." * (n > 1),
        "epochs": "Training lasted up to {} epochs.",
        "steps": lambda steps: (
            "Training took 800 steps, or 15 epochs if those were more."
            if steps == "auto"
            else f"Training took up to {steps} steps."
        ),
        "weight_decay": "Decoupled weight decay (Loshchilov and Hutter, 2019) was {:g}.",
        "l1": "The kernels had an L1 penalty of {:g}.",
        "l2": "The kernels had an L2 penalty of {:g}.",
        "subject_l2": "The subjects' parts of the subject layer had an L2 penalty of {:g}.",
        "clip_norm": "The gradient's norm was clipped at {:g}.",
        "precision": "Training was computed in {}.",
        "monitor": {
            "accuracy": "The weights of the epoch with the best validation accuracy were kept.",
            "balanced_accuracy": "The epoch with the best validation balanced accuracy was kept.",
            "auc": "The weights of the epoch with the best validation AUC were kept.",
            "loss": "The weights of the epoch with the lowest validation loss were kept.",
            "none": "The weights at the end of training were kept.",
        },
        "patience": "Training stopped after {} epochs without improvement.",
        "seed": lambda seed: f"The seed of training was {seed}.",
        "ensemble": lambda n: (
            f"The outputs of {n} networks with different seeds were averaged." * (n > 1)
        ),
        "class_weights": lambda weights: (
            "Classes were weighted by the inverse of their size."
            if weights == "balanced"
            else f"Classes were weighted as {settings_text(weights)}."
        ),
        "refit": (
            "The model was then fitted again on the training and validation trials together. "
            "Scores and maps of the validation trials are those of the first fit."
        ),
        # These two do not change the result.
        "data": "",
        "checkpoint_seconds": "",
    },
}


def sentences(name: str, table: Table) -> Iterator[str]:
    """The sentences of one table of a resolved config."""
    for key, sentence in SENTENCES[name].items():
        if (value := table.get(key)) is None:
            continue
        if isinstance(sentence, Mapping):
            yield sentence[str(value)]
        elif isinstance(sentence, str):
            yield sentence.format(value) if value else ""
        elif value or key in ("tmin", "align", "plateau_patience", "seed"):
            yield sentence(value)


def validation_chose(tables: Table, log: Table) -> list[str]:
    """What the validation trials decided, which makes their scores optimistic."""
    candidates = tables["model"].get("candidates", {})
    monitors = [one["train"].get("monitor") for one in candidates.values()] or [None]
    is_monitored = any((own or tables["train"]["monitor"]) != "none" for own in monitors)
    decided = {
        "the training epoch": bool(log["history"]) and is_monitored,
        "the candidates' weights": len(candidates) > 1,
    }
    return [what for what, holds in decided.items() if holds]


def describe_data(header: Table) -> str:
    layout, scale = header["layout"], header["config"]["scale"]
    info, tmin = layout["info"], layout["tmin"]
    first = round((scale.get("tmin", tmin) - tmin) * info["sfreq"])
    seen = range(first, layout["n_times"], scale["decimate"])[: scale.get("n_times")]
    start, end = (tmin + seen[i] / info["sfreq"] for i in (0, -1))
    filters = f"Their passband was {info['highpass']:g} to {info['lowpass']:g} Hz."
    is_classes = header["config"]["train"].get("task") != "regression"
    steps = settings_text(layout["preprocessing"])
    return _joined(
        f"The model saw {len(info['ch_names'])} channels and {len(seen)} samples at "
        f"{info['sfreq'] / scale['decimate']:g} Hz, from {start:.3f} to {end:.3f} s.",
        f"The trials were of {len(header['classes'])} classes." * is_classes,
        filters * (info["highpass"] > 0 or info["lowpass"] < info["sfreq"] / 2),
        f"They were prepared with MNE-Python (Gramfort et al., 2013), with {steps}." * bool(steps),
    )


def describe_split(header: Table, split: Table) -> str:
    table = header["config"]["split"]
    sizes = ", ".join(f"{len(rows)} {name}" for name, rows in split.items())
    if header.get("split_given"):
        return f"The trials were split into {sizes}."
    if not any(isinstance(table[name], float) and table[name] for name in ("validation", "test")):
        table = {key: table[key] for key in table.keys() - {"by", "test_by", "shuffle", "seed"}}
    return _joined(*sentences("split", table), f"This gave {sizes} trials.")


def describe_model(header: Table, log: Table, split: Table, title: str = "The model") -> str:
    """The scaling, the model and how it was fitted."""
    tables = header["config"]
    model, train = tables["model"], dict(tables["train"])
    if "validation" not in split:
        train |= {"monitor": "none", "refit": False}
    if train["monitor"] == "none":
        del train["patience"]
    if "plateau_patience" not in train:
        del train["plateau_factor"], train["plateau_threshold"]
    members = [one["model"] for one in model.get("candidates", {}).values()] or [model]
    if not any(member.get("fields", member).get("subject_layer") for member in members):
        train.pop("subject_l2", None)
    if not log["history"]:  # Nothing took a gradient step.
        train = {key: train.get(key) for key in ("task", "target", "class_weights", "refit")}
    tuned = header.get("finetuned")
    return _joined(
        *sentences("scale", tables["scale"]),
        *_model_sentences(model, log["candidates"], title),
        f"It began as the run {Path(tuned['from']).name}, and was fine-tuned on one subject "
        f"({settings_text({key: tuned[key] for key in ('weights', 'embedding')})})."
        if tuned
        else "",
        *sentences("augment", tables.get("augment", {})),
        *sentences("train", train),
    )


def _model_sentences(model: Table, rows: list[Table], title: str) -> Iterator[str]:
    results = {row["name"]: row for row in rows}

    def with_settings(table: Table, name: str) -> str:
        fields = {key: value for key, value in table.get("fields", table).items() if key != "name"}
        chosen = results.get(name, {}).get("choices")
        return f"{table['name']} ({settings_text(fields)})" + (
            f", for which cross-validation within the training trials chose {settings_text(chosen)}"
            if chosen
            else ""
        )

    if "candidates" not in model:
        yield f"{title} was {with_settings(model, model['name'])}."
        return
    yield (
        f"{title} was a weighted sum of the outputs of candidates, whose non-negative weights "
        "minimised the penalised loss of validation trials, and for closed forms of "
        "cross-validated training trials too."
    )
    for name, candidate in model["candidates"].items():
        weight = results.get(name, {}).get("weight")
        outcome = f"got the weight {weight:.2g}" if weight else "was tried and left out"
        yield f"The candidate {name}, {with_settings(candidate['model'], name)}, {outcome}."
        own = _joined(
            *sentences("augment", candidate["augment"]), *sentences("train", candidate["train"])
        )
        yield f"For it alone: {own}" * bool(own)


def describe_software(header: Table) -> str:
    return f"Software: {', '.join(map(' '.join, header['versions'].items()))}."


def _joined(*parts: str) -> str:
    return " ".join(filter(None, parts))


def describe_run(path: Path) -> dict[str, Any]:
    """What `megjax info` prints. Reading the weights also checks them."""
    header = folder.read_header(path)
    folder.check_finished(path)
    (weights, facts), split = folder.read_fit(path, header), folder.read_split(path)
    log = facts["log"]
    return {
        "path": str(path),
        "model": header["config"]["model"]["name"],
        "parameters": sum(w.size for name, w in weights.items() if name.startswith("params/")),
        "store": header["store"]["path"],
        "subjects": header["subjects"],
        "classes": header["classes"],
        "split": {name: len(rows) for name, rows in split.items()},
        "epochs": max((row["epoch"] for row in log["history"]), default=0),
        "best_epoch": log["best_epoch"],
        "candidates": log["candidates"],
        "metrics": files.read_json(path / "metrics.json"),
        "warnings": header["warnings"],
        "config": header["config"],
        "versions": header["versions"],
        "devices": facts.get("devices", []),
        "methods": {
            "data": describe_data(header),
            "split": describe_split(header, split),
            "model": describe_model(header, log, split),
            "software": describe_software(header),
        },
    }
