"""`study.search`: settings that each fold chooses on its own validation trials."""

import math
import random
from collections.abc import Mapping
from typing import Any

from megjax.errors import MegjaxError

_MOST_CHOICES = 1000
_TABLES = ("model.", "scale.", "augment.", "train.")
# A study sets the seed, and every choice has to predict the same thing.
_FIXED = ("train.seed", "train.task", "train.target")


def dotted(table: Any, prefix: str = "") -> Any:
    """The search's values by dotted key. TOML and `--set` make nested tables of such keys."""
    if not isinstance(table, Mapping):
        return table
    found: dict[str, Any] = {}
    for name, value in table.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping):
            found |= dotted(value, f"{key}.")
        elif not key.startswith(_TABLES) or key in _FIXED:
            raise MegjaxError(
                f"study.search cannot vary {key}. It takes settings of the model, scale, "
                "augment and train tables."
            )
        elif not isinstance(value, list | tuple) or not value:
            raise MegjaxError(f"study.search needs a list of values for {key}, not {value!r}.")
        else:
            found[key] = value
    return found


def choices(grid: Mapping[str, list[Any]], n_samples: int | None) -> list[dict[str, Any]]:
    """Every combination of the values, or a sample of them that is the same every time."""
    total = math.prod(map(len, grid.values()))
    if (count := min(total, n_samples or total)) > _MOST_CHOICES:
        raise MegjaxError(
            f"study.search has {count:,} combinations, and the most is {_MOST_CHOICES:,}. Draw "
            "fewer with study.search_samples."
        )
    chosen = []
    for number in sorted(random.Random(0).sample(range(total), count)):
        choice = {}
        for key in reversed(list(grid)):
            number, index = divmod(number, len(grid[key]))
            choice[key] = grid[key][index]
        chosen.append({key: choice[key] for key in grid})
    return chosen
