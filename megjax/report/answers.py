"""Scores in sentences, and in tables that are narrow enough to read."""

from typing import Any

import pandas as pd

from megjax.prose import counted, in_a_sentence, joined
from megjax.stats.scores import SCORES, find_score
from megjax.studies.comparison import Comparison
from megjax.summaries import number_text

OPTIMISTIC = "The validation set also helped to choose the model, so its scores are optimistic."

_ALPHA = 0.05
_MOST_SENTENCES = 4


def score_sentences(comparison: Comparison, chance: float | None = None) -> list[str]:
    """For each model, or the best of many: its score and interval, chance, and the test."""
    score = find_score(comparison.score)
    ranked = _within_limits(comparison.summary, score.name).sort_values(
        score.name, ascending=score.sign < 0, kind="stable"
    )
    rows = ranked.to_dict("records")
    is_cut = len(rows) > _MOST_SENTENCES
    level = comparison.chance if chance is None else chance
    basis = f" ({in_a_sentence(score.chance_title)})" * (score.chance_title != "Chance")
    n_subjects = comparison.outcomes["subject"].nunique()
    return [
        joined(
            f"Of the {len(rows)} models, {row['model']} scored best." * is_cut,
            f"The {in_a_sentence(score.title)} of {row['model']} is {_interval(row, score.name)} "
            f"on {counted(row['n_trials'], 'trial')} ({comparison.on}), where chance is "
            f"{level:.3f}{basis}.",
            f"Its mean over {n_subjects} subjects is {_interval(row, 'subject_mean', 'subject_')}."
            if "subject_mean" in row
            else "",
            _verdict(row["p_chance"]),
        )
        for row in (rows[:1] if is_cut else rows)
    ]


def _within_limits(summary: pd.DataFrame, score: str) -> pd.DataFrame:
    """Student's interval over subjects can reach past an accuracy of 1, which no mean does."""
    ends = summary.filter(["subject_low", "subject_high"])
    return summary.assign(**{name: ends[name].clip(*find_score(score).limits) for name in ends})


def _interval(row: dict[str, Any], value: str, ends: str = "") -> str:
    low, high = row[f"{ends}low"], row[f"{ends}high"]
    return f"{row[value]:.3f}" + f" (95% interval {low:.3f} to {high:.3f})" * bool(pd.notna(low))


def _verdict(p: float) -> str:
    if pd.isna(p):
        return "It was not tested against shuffled targets, since each subject has only one."
    how = "better" if p < _ALPHA else "not reliably better"
    return (
        f"That is {how} than with shuffled targets (p {'< 0.001' if p < 1e-3 else f'= {p:.3f}'})."
    )


def summary_table(summary: pd.DataFrame, score: str) -> pd.DataFrame:
    """A comparison's or a study's summary, with each interval in the cell of its value."""
    table = with_interval(_within_limits(summary, score), score, "low", "high")
    table = with_interval(table, "subject_mean", "subject_low", "subject_high")
    return titled(_without_constant_set(table))


def pairs_table(pairs: pd.DataFrame) -> pd.DataFrame:
    return titled(_without_constant_set(with_interval(pairs, "difference", "low", "high")))


def with_interval(table: pd.DataFrame, value: str, low: str, high: str) -> pd.DataFrame:
    if value not in table:
        return table
    cells = [
        "" if pd.isna(one) else number_text(one) + f" ({first:.3f} to {last:.3f})" * pd.notna(first)
        for one, first, last in table[[value, low, high]].to_numpy(float).tolist()
    ]
    return table.assign(**{value: cells}).drop(columns=[low, high])


def _without_constant_set(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="on") if "on" in table and table["on"].nunique() == 1 else table


_HEADINGS = {name: score.title for name, score in SCORES.items()} | {
    "on": "Set",
    "n_trials": "Trials",
    "subject_mean": "Mean of subjects",
    "majority_rate": "Largest class",
    "p_chance": "p against chance",
    "p_t": "p, t-test",
    "p_wilcoxon": "p, Wilcoxon",
}


def titled(table: pd.DataFrame) -> pd.DataFrame:
    """The table with headings in words, which a browser can break over lines."""
    return table.rename(
        columns=lambda name: _HEADINGS.get(name, name.replace("_", " ").capitalize())
    )
