"""Commands that make a store."""

from typing import Any

import typer

app = typer.Typer()


def store_text(summary: dict[str, Any]) -> str:
    import pandas as pd

    channels = ", ".join(f"{count} {kind}" for kind, count in summary["channels"].items())
    counts = pd.DataFrame(summary["trials_per_class"], index=summary["classes"]).T
    lines = [
        f"Store     {summary['path']}",
        *([f"About     {summary['description']}"] if summary["description"] else []),
        f"Trials    {summary['trials']} in {summary['recordings']} recordings",
        f"Channels  {channels}",
        f"Times     {summary['n_times']} from {summary['tmin']:.3f} to {summary['tmax']:.3f} s, "
        f"at {summary['sfreq']:g} Hz",
        "",
        "Trials per subject and class:",
        counts.to_string(max_rows=40, max_cols=16),
    ]
    return "\n".join(lines)
