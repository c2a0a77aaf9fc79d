"""What `prepare` kept and dropped."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd

from megjax.store.classes import sorted_labels
from megjax.store.layout import Layout

Entry = dict[str, Any]
"""The attributes that a store keeps with each recording."""


def summarize(layout: Layout, entries: Sequence[Entry]) -> dict[str, Any]:
    kept: dict[str, Counter[Any]] = defaultdict(Counter)
    for entry in entries:
        kept[entry["subject"]].update(entry["labels"])
    classes = sorted_labels(label for counts in kept.values() for label in counts)
    dropped: Counter[tuple[Any, ...]] = Counter()
    for entry in entries:
        for label, reason, count in entry["report"].get("dropped", ()):
            dropped[entry["subject"], label, reason] += count
    notes: tuple[str, ...] = ("source", "subject_from", "events_from", "interpolated", "flat")
    notes += ("kept_bad", "breaks", "ica_removed")
    return {
        "description": layout.info["description"],
        "trials": sum(len(entry["labels"]) for entry in entries),
        "subjects": list(kept),
        "classes": classes,
        "channels": pd.Series(layout.info.get_channel_types()).value_counts().to_dict(),
        "sfreq": layout.sfreq,
        "n_times": layout.n_times,
        "tmin": float(layout.times[0]),
        "tmax": float(layout.times[-1]),
        "preprocessing": layout.preprocessing,
        "trials_per_class": {k: [counts[label] for label in classes] for k, counts in kept.items()},
        "dropped_trials": [
            {"subject": subject, "label": label, "reason": reason, "count": count}
            for (subject, label, reason), count in dropped.items()
        ],
        "dropped_channels": layout.origin.dropped_channels,
        "recordings": [
            {"subject": entry["subject"], "session": entry["session"]}
            | {"trials": len(entry["labels"])}
            | {name: entry["report"][name] for name in notes if name in entry["report"]}
            for entry in entries
        ],
    }
