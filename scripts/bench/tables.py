"""The benchmark's results as the tables of docs/benchmarks.md."""

import re
import statistics
from pathlib import Path
from typing import Any

import pandas as pd

Results = dict[str, dict[str, Any]]

_WITH_AVERAGES = ("steps", "models-pfi")
_LAST_COLUMNS = ("First call", "Added MiB")


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 1000 else f"{seconds:,.0f} s"


def ratio(value: float) -> str:
    return f"{value:.0f}" if value >= 20 else f"{value:.2g}" if value < 1 else f"{value:.1f}"


def speedups(result: dict[str, Any]) -> dict[str, float]:
    """How many times faster megjax is than each rival."""
    times = {name: entry["seconds"] for name, entry in result["contenders"].items()}
    return {
        name: time / times["megjax"]
        for name, time in times.items()
        if not name.startswith("megjax")
    }


def _by_row(name: str, result: dict[str, Any]) -> Results:
    """A case is one row of its table, unless it has several `rows` of contenders."""
    if "rows" not in result:
        return {name.partition("/")[2]: result}
    return {row: result | {"contenders": times} for row, times in result["rows"].items()}


def _row(name: str, result: dict[str, Any]) -> dict[str, str]:
    if "figures" in result:
        return {"Case": name, "Size": result["size"], "Result": result["figures"]}
    row, ratios = {"Case": name, "Size": result["size"]}, speedups(result)
    for contender, entry in result["contenders"].items():
        if contender in ratios:
            row[contender] = f"{duration(entry['seconds'])} (**{ratio(ratios[contender])}x**)"
        elif contender != "megjax":
            row["megjax, otherwise"] = (
                f"{duration(entry['seconds'])} {contender.partition(', ')[2]}"
            )
        else:
            row[contender] = duration(entry["seconds"])
    ours, *rivals = result["contenders"].values()
    if "first_call" in ours:
        row["First call"] = duration(ours["first_call"])
    if rivals and "memory_mib" in rivals[0] and rivals[0]["scale"] == 1:
        row["Added MiB"] = f"{ours['memory_mib']:.0f} / {rivals[0]['memory_mib']:.0f}"
    return row


def _averages(results: Results) -> list[dict[str, str]]:
    """EEGNet gains so much that it would lift a mean alone, so there are three averages."""
    ratios = pd.DataFrame.from_dict({name: speedups(r) for name, r in results.items()}, "index")
    others = ratios[~ratios.index.str.startswith("eegnet")]
    kinds: list[tuple[str, pd.DataFrame, Any]] = [
        ("geometric mean", ratios, statistics.geometric_mean),
        ("the same without eegnet", others, statistics.geometric_mean),
        ("median", ratios, statistics.median),
    ]
    return [
        {"Case": title}
        | {
            rival: f"**{ratio(average(column.dropna()))}x**"
            for rival, column in frame.dropna(axis=1, how="all").items()
        }
        for title, frame, average in kinds
    ]


def _provenance(results: Results) -> list[dict[str, str]]:
    """One row for each commit and machine, with the cases that were measured there."""
    measured: dict[tuple[str, str, str], list[str]] = {}
    for name, result in results.items():
        machine = "{cpu}; JAX {jax}; PyTorch {torch}".format(**result["machine"])
        key = result.get("commit", "not recorded"), result.get("date", ""), machine
        measured.setdefault(key, []).append(name)
    return [
        {"Commit": commit, "Date": date, "Machine": machine, "Rows": _counted(names, results)}
        for (commit, date, machine), names in measured.items()
    ]


def _counted(names: list[str], results: Results) -> str:
    own, whole = (pd.Series([n.partition("/")[0] for n in some]) for some in (names, results))
    counts = own.value_counts(sort=False).items()
    return ", ".join(f"{group} ({count} of {(whole == group).sum()})" for group, count in counts)


def table(group: str, results: Results) -> str:
    own = {
        row: one
        for name, result in results.items()
        if name.startswith(f"{group}/")
        for row, one in _by_row(name, result).items()
    }
    rows = _provenance(results) if group == "provenance" else [_row(*item) for item in own.items()]
    if group in _WITH_AVERAGES and own:
        rows += _averages(own)
    frame = pd.DataFrame(rows).fillna("")
    last = [column for column in _LAST_COLUMNS if column in frame]
    frame = frame[[*frame.columns.difference(last, sort=False), *last]]
    return str(frame.to_markdown(index=False, disable_numparse=True))


def summary(name: str, result: dict[str, Any]) -> str:
    """One case's result as plain text."""
    lines = [f"{name}, measured in {result['case_seconds']} s"]
    for item in _by_row(name, result).items():
        cells = (f"{column}: {text.replace('**', '')}" for column, text in _row(*item).items())
        lines.append("  " + "; ".join(cells))
    return "\n".join(lines)


def rewrite_page(page: Path, results: Results) -> None:
    """Replace what stands between each ``<!-- table NAME -->`` and ``<!-- end -->``."""
    pattern = re.compile(r"(<!-- table (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
    text = pattern.sub(
        lambda m: f"{m[1]}{table(m[2], results)}\n{m[3]}", page.read_text(encoding="utf-8")
    )
    page.write_text(text, encoding="utf-8")
