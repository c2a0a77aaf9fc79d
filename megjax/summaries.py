"""Stores, runs and scores as text, for the terminal and for notebooks."""

import textwrap
from collections import Counter
from html import escape
from typing import Any

import pandas as pd

from megjax.errors import listing

_LINE_WIDTH = 100
_MOST_ROWS = 40
_MOST_COLUMNS = 16


def as_html(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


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


def store_text(summary: dict[str, Any]) -> str:
    recordings = pd.DataFrame(summary["recordings"])
    lost = summary["dropped_channels"]
    by_reason = {
        reason: [name for name in lost if lost[name] == reason] for reason in lost.values()
    }
    facts = {
        "Store": summary.get("path", "not written (dry run)"),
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
    kept = pd.DataFrame(summary["trials_per_class"], index=summary["classes"]).T
    tables = {"Trials kept, by subject and class": table_text(kept, index=True)}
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


def run_text(summary: dict[str, Any]) -> str:
    facts = {
        "Run": summary["path"],
        "Model": f"{summary['model']}, {summary['parameters']:,} parameters",
        "Store": summary["store"],
        "Subjects": listing(summary["subjects"]),
        "Targets" if summary["config"]["train"].get("task") == "regression" else "Classes": listing(
            summary["classes"]
        ),
        "Split": ", ".join(f"{count} {name}" for name, count in summary["split"].items()),
        "Epochs": summary["epochs"]
        and f"{summary['epochs']}, with the weights of epoch {summary['best_epoch']}",
        "Warnings": " ".join(summary["warnings"]),
    }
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
