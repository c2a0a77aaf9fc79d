"""Stores, runs and scores as text, for the terminal and for notebooks."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

from megjax.errors import listing

_LINE_WIDTH = 100
_MOST_ROWS = 40
_MOST_COLUMNS = 16
_MOST_NOTEBOOK_ROWS = 12


def as_html(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def summary_html(
    title: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame] | None = None,
    warnings: Iterable[str] = (),
) -> str:
    """What a notebook shows: named facts, short tables and warnings. All text is escaped.

    A fact that is None or "" is left out, and a table's index shows only if it has a name.
    """
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, value in facts.items()
        if (text := _cell_text(value))
    )
    parts = [f"<p><b>{escape(title)}</b></p>", f"<table>{rows}</table>" * bool(rows)]
    limits = {"max_rows": _MOST_NOTEBOOK_ROWS, "max_cols": _MOST_COLUMNS}
    for caption, table in (tables or {}).items():
        if len(table):
            shown = table.reset_index() if any(table.index.names) else table
            cells = shown.to_html(
                index=False, border=0, na_rep="", float_format=number_text, **limits
            )
            count = f" ({len(table)} rows)" * (len(table) > _MOST_NOTEBOOK_ROWS)
            parts += [f"<p>{escape(caption)}{count}</p>", cells]
    parts += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in dict.fromkeys(warnings)]
    return f"<div>{''.join(parts)}</div>"


def _cell_text(value: Any) -> str:
    return "" if value is None else number_text(value) if isinstance(value, float) else str(value)


def selection_text(requests: Iterable[Mapping[str, Any]]) -> str:
    """What `Store.select` was asked for, each time that it was called."""
    return "; then ".join(", ".join(f"{k}={v!r}" for k, v in one.items()) for one in requests)


def number_text(value: float) -> str:
    """Three decimals, but a small p-value never shows as 0."""
    return f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3f}"


def table_text(table: pd.DataFrame, index: bool = False) -> str:
    options = {"max_rows": _MOST_ROWS, "max_cols": _MOST_COLUMNS, "float_format": number_text}
    return str(table.to_string(index=index, **options))


def _facts(facts: dict[str, Any]) -> str:
    return "\n".join(f"{name:<14}{value}" for name, value in facts.items() if value)


def _tally(items: Any) -> str:
    return ", ".join(f"{name} ({count})" for name, count in Counter(filter(None, items)).items())


def _store_facts(summary: dict[str, Any]) -> dict[str, Any]:
    recordings = pd.DataFrame(summary["recordings"])
    lost = summary["dropped_channels"]
    by_reason = {
        reason: [name for name in lost if lost[name] == reason] for reason in lost.values()
    }
    return {
        "Store": summary.get("path", "not written (dry run)"),
        "Selected": selection_text(summary.get("selected", ())),
        "About": summary["description"],
        "Trials": (
            f"{summary['trials']} in {len(recordings)} recordings of {len(summary['subjects'])} "
            "subjects"
        ),
        "Times": (
            f"{summary['n_times']} from {summary['tmin']:.3f} to {summary['tmax']:.3f} s, at "
            f"{summary['sfreq']:g} Hz"
        ),
        "Channels": ", ".join(f"{count} {kind}" for kind, count in summary["channels"].items()),
        "Left out": "; ".join(
            f"{len(names)} {reason} ({listing(names, 2)})" for reason, names in by_reason.items()
        ),
        "Settings": ", ".join(f"{key}={value}" for key, value in summary["preprocessing"].items()),
        "Subjects from": _tally(recordings.get("subject_from", ())),
        "Labels from": _tally(
            _kind_of_file(origin) for origin in recordings.get("events_from", ())
        ),
        "Verified": summary.get("verified") and "every trial matches its checksum",
    }


def _trial_counts(summary: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(summary["trials_per_class"], index=summary["classes"]).T


def store_html(summary: dict[str, Any]) -> str:
    facts = _store_facts(summary)
    shown = ("Selected", "About", "Trials", "Times", "Channels", "Settings")
    n_dropped = sum(row["count"] for row in summary["dropped_trials"])
    counts = _trial_counts(summary).rename(columns=str)
    counts.insert(0, "subject", counts.index, allow_duplicates=True)
    return summary_html(
        f"{'View of' if 'selected' in summary else 'Store'} {facts['Store']}",
        {name: facts[name] for name in shown} | {"Events dropped": n_dropped or None},
        {"Trials by subject and class": counts},
    )


def store_text(summary: dict[str, Any]) -> str:
    facts, recordings = _store_facts(summary), pd.DataFrame(summary["recordings"])
    tables = {"Trials kept, by subject and class": table_text(_trial_counts(summary), index=True)}
    if summary["dropped_trials"]:
        tables["Events dropped"] = table_text(pd.DataFrame(summary["dropped_trials"]))
    listed = recordings[["subject", "session", "trials"]]
    for note in ("interpolated", "kept_bad", "flat"):
        if note in recordings and recordings[note].map(len, na_action="ignore").any():
            listed = listed.assign(
                **{note: recordings[note].map(lambda names: listing(names, 4), na_action="ignore")}
            )
    for count in ("breaks", "ica_removed"):
        if count in recordings:
            listed = listed.assign(**{count: recordings[count].fillna(0).astype(int)})
    tables["Recordings"] = table_text(listed)
    return "\n\n".join([_facts(facts), *(f"{title}\n{table}" for title, table in tables.items())])


def _kind_of_file(origin: str) -> str:
    return next(
        (f"{end} files" for end in ("events.tsv", "eve.fif") if origin.endswith(end)), origin
    )


def metrics_text(metrics: dict[str, Any]) -> str:
    blocks = []
    for name, scores in metrics.items():
        # Runs of format 1 do not say so, and their validation set always chose the epoch.
        is_optimistic = scores.get("optimistic", name == "validation")
        note = (
            ", which also helped to choose the model, so these scores are optimistic"
            * is_optimistic
        )
        title = f"{name} ({scores['n_trials']} trials{note})"
        if "r2" in scores:
            blocks += [f"{title}\n{table_text(regression_table(scores))}"]
            subjects = pd.DataFrame.from_dict(scores["per_subject"], orient="index")
            blocks += [f"By subject\n{table_text(subjects, index=True)}"]
            continue
        if "accuracy" not in scores:
            blocks.append(f"{title}\nMean squared error {scores['loss']:.4f}")
            continue
        low, high = scores["accuracy_interval"]
        facts = {
            "Accuracy": f"{scores['accuracy']:.3f} (95% interval {low:.3f} to {high:.3f})",
            "Balanced": f"{scores['balanced_accuracy']:.3f}",
            "AUC": "auc" in scores and f"{scores['auc']:.3f}",
            "Largest class": f"{scores['majority_rate']:.3f}",
        }
        subjects = pd.DataFrame.from_dict(scores["per_subject"], orient="index")
        confusion = pd.DataFrame(scores["confusion"], scores["classes"], scores["classes"])
        blocks += [
            f"{title}\n{_facts(facts)}",
            f"By subject\n{table_text(subjects, index=True)}",
            f"Confusion, with true classes in rows\n{table_text(confusion, index=True)}",
        ]
    return "\n\n".join(blocks) or "No trials were held out, so there are no scores."


def regression_table(scores: dict[str, Any]) -> pd.DataFrame:
    """One set's scores for each target, above those of always predicting the training mean."""
    rows = dict(scores["per_target"])
    if len(rows) > 1:
        rows["mean of the targets"] = {name: scores[name] for name in scores["chance"]}
    rows["chance (the training mean)"] = scores["chance"]
    return pd.DataFrame.from_dict(rows, orient="index").reset_index(names="target")


def _run_facts(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        "Run": summary["path"],
        "Model": f"{summary['model']}, {summary['parameters']:,} parameters",
        "Store": summary["store"],
        "Selected": selection_text(summary.get("selected", ())),
        "Subjects": listing(summary["subjects"]),
        "Targets" if summary["config"]["train"].get("task") == "regression" else "Classes": listing(
            summary["classes"]
        ),
        "Split": ", ".join(f"{count} {name}" for name, count in summary["split"].items()),
        "Training": (
            f"{summary['epochs']} training epochs, with the weights from number "
            f"{summary['best_epoch']}"
        )
        * bool(summary["epochs"]),
    }


def run_html(summary: dict[str, Any], is_temporary: bool) -> str:
    facts = _run_facts(summary)
    title = f"Run {facts.pop('Run')}"
    if is_temporary:
        title, facts = "Run (keep it with run.save)", facts | {"Store": None}
    tables = {"Scores": _score_table(summary["metrics"])}
    if len(summary["candidates"]) > 1:
        tables["Candidates"] = candidate_table(summary["candidates"])
    return summary_html(title, facts, tables, summary["warnings"])


def _score_table(metrics: dict[str, Any]) -> pd.DataFrame:
    rows = []
    for name, scores in metrics.items():
        note = " (optimistic)" * scores.get("optimistic", name == "validation")
        row = {"set": name + note, "trials": scores["n_trials"]}
        if "accuracy" in scores:
            interval = " to ".join(map(number_text, scores["accuracy_interval"]))
            row |= {"accuracy": scores["accuracy"], "95% interval": interval}
            row |= {"largest class": scores["majority_rate"]}
        others = ("balanced_accuracy", "auc", "r2", "correlation", "mae", "loss")
        rows.append(row | {key.replace("_", " "): scores[key] for key in others if key in scores})
    return pd.DataFrame(rows)


def run_text(summary: dict[str, Any]) -> str:
    facts = _run_facts(summary) | {"Warnings": " ".join(summary["warnings"])}
    blocks = [_facts(facts), textwrap.fill(" ".join(summary["methods"].values()), _LINE_WIDTH)]
    if len(summary["candidates"]) > 1:
        blocks.append(f"Candidates\n{table_text(candidate_table(summary['candidates']))}")
    return "\n\n".join([*blocks, metrics_text(summary["metrics"])])


def candidate_table(candidates: list[dict[str, Any]]) -> pd.DataFrame:
    """What was tried, with its validation score, and what was kept."""
    table = pd.DataFrame(candidates).rename(
        columns={"accuracy": "validation accuracy", "r2": "validation r2"}
    )
    chosen = [", ".join(f"{k} {v}" for k, v in row["choices"].items()) for row in candidates]
    return table.assign(choices=chosen)
