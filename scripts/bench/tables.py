"""The benchmark's results as the tables of docs/benchmarks.md."""

import re
import statistics
from pathlib import Path
from typing import Any

import pandas as pd

Results = dict[str, dict[str, Any]]

_WITH_MEAN = ("steps", "models-pfi")


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 1000 else f"{seconds:,.0f} s"


def ratio(value: float) -> str:
    return f"{value:.0f}" if value >= 20 else f"{value:.2g}" if value < 1 else f"{value:.1f}"


def speedups(result: dict[str, Any]) -> dict[str, float]:
    times = {name: entry["seconds"] for name, entry in result["contenders"].items()}
    return {
        name: time / times["megjax"]
        for name, time in times.items()
        if not name.startswith("megjax")
    }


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
    ours, theirs = list(result["contenders"].values())[:2]
    if "first_call" in ours:
        row["First call"] = duration(ours["first_call"])
    if theirs.get("scale") == 1:
        row["Added MiB"] = f"{ours['memory_mib']:.0f} / {theirs['memory_mib']:.0f}"
    return row


def table(group: str, results: Results) -> str:
    own = {name.partition("/")[2]: r for name, r in results.items() if name.startswith(f"{group}/")}
    rows = [_row(name, result) for name, result in own.items()]
    if group in _WITH_MEAN and own:
        ratios = pd.DataFrame([speedups(result) for result in own.values()])
        means = {
            k: f"**{ratio(statistics.geometric_mean(v.dropna()))}x**" for k, v in ratios.items()
        }
        rows.append({"Case": "geometric mean", **means})
    frame = pd.DataFrame(rows).fillna("")
    last = [column for column in ("First call", "Added MiB") if column in frame]
    frame = frame[[*frame.columns.difference(last, sort=False), *last]]
    return str(frame.to_markdown(index=False, disable_numparse=True))


def rewrite_page(page: Path, results: Results) -> None:
    """Replace what stands between each ``<!-- table NAME -->`` and ``<!-- end -->``."""
    pattern = re.compile(r"(<!-- table (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
    text = pattern.sub(
        lambda m: f"{m[1]}{table(m[2], results)}\n{m[3]}", page.read_text(encoding="utf-8")
    )
    page.write_text(text, encoding="utf-8")
