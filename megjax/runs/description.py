"""The one description of a run, from its resolved config and its split.

The report's Methods and `megjax info` both print it, and a study's is made of the same parts.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from megjax import files
from megjax.prose import counted, joined, series, settings_text
from megjax.references import cite, cited_in
from megjax.runs import folder
from megjax.runs.sentences import FEEDING, Table, model_text, sentences, unit_text
from megjax.store.layout import info_from_json

_CHANNELS = {
    "mag": "magnetometer",
    "grad": "planar gradiometer",
    "eeg": "EEG electrode",
    "seeg": "sEEG contact",
    "ecog": "ECoG electrode",
    "dbs": "DBS contact",
}
_AUTOENCODER = "time-autoencoder"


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


def selection_of(header: Table) -> list[Table]:
    """The arguments of each call of `Store.select` that made the view, if it was trained on one."""
    return list(header.get("store", {}).get("view", {}).get("selected", []))


def describe_data(header: Table, subjects: Sequence[str] = ()) -> str:
    """The trials, what was done to them, and which part of them the model saw."""
    return joined(describe_trials(header, subjects), describe_input(header))


def describe_trials(header: Table, subjects: Sequence[str] = ()) -> str:
    layout, classes = header["layout"], header["classes"]
    info, origin = layout["info"], layout.get("origin", {})
    of_whom = [counted(len(subjects), "subject")] * bool(subjects)
    if not is_regression(header):
        of_whom.append(f"{counted(len(classes), 'class', 'classes')} ({series(classes)})")
    steps = joined(*sentences("prepare", {"bads": "interpolate"} | layout["preprocessing"]))
    is_filtered = info["highpass"] > 0 or info["lowpass"] < info["sfreq"] / 2
    return joined(
        f"The trials were of {series(of_whom)}." * bool(of_whom),
        "The data were simulated, and are no one's recordings."
        if origin.get("planted")
        else f"They were prepared with MNE-Python {cite('gramfort2013')}. {steps}",
        "The recordings came with their projectors applied."
        * bool(origin.get("projectors_applied")),
        f"With any filter that the recordings came with, the passband was {info['highpass']:.4g} "
        f"to {info['lowpass']:.4g} Hz." * is_filtered,
        *(text for asked in selection_of(header) for text in sentences("select", asked)),
    )


def describe_input(header: Table, title: str = "The model") -> str:
    layout, scale = header["layout"], header["config"]["scale"]
    info, tmin = layout["info"], layout["tmin"]
    first = round((scale.get("tmin", tmin) - tmin) * info["sfreq"])
    seen = range(first, layout["n_times"], scale["decimate"])[: scale.get("n_times")]
    start, end = (round(tmin + seen[i] / info["sfreq"], 9) + 0.0 for i in (0, -1))
    types = Counter(info_from_json(info).get_channel_types() if "chs" in info else ())
    kinds = series(counted(n, _CHANNELS[kind]) for kind, n in types.items() if kind in _CHANNELS)
    if len(types) == 1:  # "6 channels (EEG electrodes)"
        kinds = kinds.partition(" ")[2]
    return (
        f"{title} saw {counted(len(info['ch_names']), 'channel')}{f' ({kinds})' * bool(kinds)} and "
        f"{counted(len(seen), 'sample')} at {info['sfreq'] / scale['decimate']:g} Hz, from "
        f"{start:.3f} to {end:.3f} s."
    )


def is_regression(header: Table) -> bool:
    return bool(header["config"]["train"].get("task") == "regression")


def split_sentences(table: Table, header: Table) -> Iterator[str]:
    """Those of a `split` table that took effect, in the run with this header."""
    table = dict(table)
    drawn = [name for name in ("test", "validation") if _is_share(table.get(name))]
    units = {"validation": table["by"], "test": table.get("test_by") or table["by"]}
    for name, key in (("validation", "by"), ("test", "test_by")):
        table[key] = unit_text(units[name], is_regression(header)) if name in drawn else None
    if not table["validation"] and not table.get("column"):
        table.pop("development", None)
    shuffle, seed = table.pop("shuffle"), table.pop("seed")
    if drawn:
        # Scattered windows would overlap nearly all the others, so they are never shuffled.
        has_overlap = header.get("layout", {}).get("preprocessing", {}).get("overlap")
        table["shuffle"] = shuffle and not (
            has_overlap and all(units[name] == "trial" for name in drawn)
        )
        table["seed"] = seed if table["shuffle"] else None
    return sentences("split", table)


def _is_share(amount: Any) -> bool:
    return bool(amount) and not isinstance(amount, Mapping)


def describe_split(header: Table, split: Table, held_out: Table | None = None) -> str:
    """`held_out` names, for each set, its subjects that gave no training trials."""
    sizes = series(
        f"{len(rows):,} {'training' if name == 'train' else name}" for name, rows in split.items()
    )
    whole = held_out_sentences(held_out or {})
    if len(split) == 1:
        only = sentences("split", {"only": header["config"]["split"].get("only")})
        return joined(*only, f"The model was fitted to {sizes} trials, and none were held out.")
    if header.get("split_given"):
        return joined(f"The trials were assigned beforehand to sets of {sizes} trials.", *whole)
    return joined(
        *split_sentences(header["config"]["split"], header), f"This gave {sizes} trials.", *whole
    )


def held_out_sentences(held_out: Table) -> list[str]:
    return [
        f"{'Subjects' if len(names) > 1 else 'Subject'} {series(names, most=50)} of the {name} set "
        f"{'were' if len(names) > 1 else 'was'} held out whole, with no training trials."
        for name, names in held_out.items()
        if names
    ]


def describe_model(
    header: Table,
    log: Table,
    split: Table,
    title: str = "The model",
    *,
    has_unseen: bool = False,
    is_one_of_many: bool = False,
) -> str:
    """The scaling, the model and how it was fitted.

    A run that `is_one_of_many` in a study stands for them all, so what only it did is left out.
    """
    tables = header["config"]
    model, members = tables["model"], _members(tables["model"])
    # Candidates that have no validation set to be weighed on take one from the training trials.
    is_nested = "validation" not in split and any(
        {"accuracy", "r2"} & set(row) for row in log["candidates"] if len(members) > 1
    )
    train = _effective_training(tables, log, "validation" in split or is_nested)
    if is_nested:
        train["refit"] = True
    if is_one_of_many:
        train.pop("seed", None)
    uses_subject = any(one.get("embedding") or one.get("subject_layer") for one in members)
    return joined(
        *_scale_sentences(tables["scale"], has_unseen),
        *_model_sentences(model, None if is_one_of_many else log["candidates"], title),
        "Held-out subjects got the weights that all subjects share, and the mean of any embeddings."
        * (has_unseen and uses_subject),
        "To weigh the candidates, 20% of the training trials served as validation trials."
        * is_nested,
        _tuning(header["finetuned"], is_one_of_many) if "finetuned" in header else "",
        *sentences("augment", tables.get("augment", {}) if log["history"] else {}),
        *sentences("train", train),
        "" if is_one_of_many else _outcome(log, len(members) == 1, bool(train.get("refit"))),
    )


def _members(model: Table) -> list[Table]:
    tables = [one["model"] for one in model.get("candidates", {}).values()] or [model]
    return [table.get("fields", table) for table in tables]


def _effective_training(tables: Table, log: Table, has_validation: bool) -> dict[str, Any]:
    """The `train` table, without the settings that had no effect."""
    train = {"task": "classification"} | dict(tables["train"])
    if not has_validation:
        train |= {"monitor": "none", "refit": False}
    if not log["history"]:  # Nothing took a gradient step.
        task = {"task": "regression"} if train["task"] == "regression" else {}
        return task | {key: train.get(key) for key in ("target", "class_weights", "refit")}
    if tables["model"]["name"] == _AUTOENCODER:
        monitor = "none" if train["monitor"] == "none" else "loss"
        train |= {"task": "reconstruction", "monitor": monitor}
    if train["monitor"] == "none":
        del train["patience"]
    if "plateau_patience" not in train:
        del train["plateau_factor"], train["plateau_threshold"]
    if not any(member.get("subject_layer") for member in _members(tables["model"])):
        train.pop("subject_l2", None)
    return train


def _scale_sentences(scale: Table, has_unseen: bool) -> Iterator[str]:
    fitted = ("damp", "align", "components")
    has_fitted = any(scale.get(key) is not None for key in fitted) or scale.get("whiten")
    if scale["method"] == "baseline" and not has_fitted:  # Each trial is scaled by itself.
        scale = {key: scale.get(key) for key in ("method", "tmin", "decimate", "n_times", "clip")}
    yield from sentences("scale", scale)
    if has_unseen and scale.get("per_subject") and scale.get("unseen") != "adapt":
        yield "Held-out subjects were scaled by the statistics of all training trials together."


def _model_sentences(model: Table, rows: list[Table] | None, title: str) -> Iterator[str]:
    """Without `rows`, which say what each candidate chose and earned, it holds for any run."""
    results = {row["name"]: row for row in rows or ()}

    def with_choices(table: Table, name: str) -> str:
        if chosen := results.get(name, {}).get("choices"):
            rounded = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in chosen.items()}
            return (
                f"{model_text(table)}, for which cross-validation within the training trials chose "
                f"{settings_text(rounded)}"
            )
        is_tuned = rows is None and table["name"] in ("lda", "riemann")
        tuned = ", whose other settings were chosen by cross-validation within the training trials"
        return model_text(table) + tuned * is_tuned

    if "candidates" not in model:
        yield f"{title} was {with_choices(model, model['name'])}."
        return
    yield (
        f"{title} was a weighted sum of the outputs of candidates, whose non-negative weights "
        "minimised the penalised loss of validation trials, and for closed forms of "
        "cross-validated training trials too."
    )
    for name, candidate in model["candidates"].items():
        weight = results.get(name, {}).get("weight")
        outcome = f"got the weight {weight:.2g}" if weight else "was tried and left out"
        outcome = "was weighed anew in each run" if rows is None else outcome
        yield f"The candidate {name}, {with_choices(candidate['model'], name)}, {outcome}."
        own = joined(
            *sentences("augment", candidate["augment"]), *sentences("train", candidate["train"])
        )
        yield f"(For it alone: {own})" * bool(own)


def _tuning(tuned: Table, is_one_of_many: bool) -> str:
    parent = "the group model" if is_one_of_many else f"the run {Path(tuned['from']).name}"
    weights = "all of its weights were" if tuned["weights"] == "all" else "only its embedding was"
    start = "the mean of the others" if tuned["embedding"] == "mean" else "fresh random values"
    return (
        f"It began as {parent}, and {weights} fine-tuned on one subject. The embedding of a new "
        f"subject, if the model had any, began as {start}."
    )


def _outcome(log: Table, is_alone: bool, is_refitted: bool) -> str:
    ended = "Training ended when the loss became NaN." * bool(log.get("diverged"))
    is_one_network = is_alone and len({row.get("member") for row in log["history"]}) == 1
    if not is_one_network or "best_epoch" not in log:
        return ended
    length = counted(max(row["epoch"] for row in log["history"]), "training epoch")
    return joined(
        f"{'The first fit' if is_refitted else 'Training'} ran for {length}, and number "
        f"{log['best_epoch']} was kept.",
        ended,
    )


def describe_software(header: Table, facts: Table | None = None) -> str:
    """`facts` are those of fit.json, which say where the run was trained."""
    facts, versions = facts or {}, dict(header["versions"])
    kinds: Counter[str] = Counter(facts.get("devices", ()))
    own, jax = versions.pop("megjax"), versions.pop("jax")
    devices = series(
        counted(count, f"{kind} device".replace("cpu", "CPU")) for kind, count in kinds.items()
    )
    backend = f", with the {facts['backend']} back end" if facts.get("backend") else ""
    return joined(
        f"The analysis used megjax {own} and JAX {jax} {cite('bradbury2018')}, with "
        f"{series(map(' '.join, versions.items()))}.",
        f"Training ran on {devices}{backend}." * bool(devices),
        FEEDING.get(facts.get("log", {}).get("feeding"), ""),
    )


def held_out_subjects(path: Path, header: Table, metrics: Table) -> dict[str, list[str]]:
    """For each held-out set, its subjects that the weights which scored it had not learned."""
    first_fit = path / folder.BEFORE_REFIT / "fit.json"
    learned: dict[str, Any] = dict.fromkeys(metrics, header["subjects"])
    if "validation" in metrics and first_fit.is_file():
        learned["validation"] = files.read_json(first_fit)["subjects"]
    return {
        name: [one for one in scores.get("per_subject", ()) if one not in learned[name]]
        for name, scores in metrics.items()
    }


def describe_run(path: Path) -> dict[str, Any]:
    """What `megjax info` prints. Reading the weights also checks them."""
    header = folder.read_header(path)
    folder.check_finished(path)
    (weights, facts), split = folder.read_fit(path, header), folder.read_split(path)
    log, metrics = facts["log"], files.read_json(path / "metrics.json")
    held_out = held_out_subjects(path, header, metrics)
    subjects = list(dict.fromkeys(chain(header["subjects"], *held_out.values())))
    chosen = validation_chose(header["config"], log) if "validation" in split else []
    methods = {
        "data": describe_data(header, subjects),
        "split": joined(
            describe_split(header, split, held_out),
            f"The validation trials chose {series(chosen)}, so their scores are optimistic."
            * bool(chosen),
        ),
        "model": describe_model(header, log, split, has_unseen=any(held_out.values())),
        "software": describe_software(header, facts),
    }
    return {
        "path": str(path),
        "model": header["config"]["model"]["name"],
        "parameters": sum(w.size for name, w in weights.items() if name.startswith("params/")),
        "store": header["store"]["path"],
        "selected": selection_of(header),
        "subjects": header["subjects"],
        "classes": header["classes"],
        "split": {name: len(rows) for name, rows in split.items()},
        "epochs": max((row["epoch"] for row in log["history"]), default=0),
        "best_epoch": log["best_epoch"],
        "candidates": log["candidates"],
        "metrics": metrics,
        "warnings": header["warnings"],
        "config": header["config"],
        "versions": header["versions"],
        "devices": facts.get("devices", []),
        "backend": facts.get("backend"),
        "feeding": log.get("feeding"),
        "methods": methods,
        "references": cited_in(*methods.values()),
    }
