"""Write the pages of the manual that come from the code: the settings and the references."""

import inspect
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import typer

from megjax.cli import app
from megjax.ingest.options import PrepareSettings
from megjax.inputs.augmentation import AugmentSettings
from megjax.inputs.scaling import ScaleSettings
from megjax.inputs.splits import SplitSettings
from megjax.models import MODELS, Decoder, TimeAutoencoder
from megjax.models.registry import AUTO, AUTOENCODER, resolve_fields
from megjax.references import references
from megjax.settings import Settings, builtin_configs, read_config
from megjax.studies.config import StudySettings, VariantSettings
from megjax.training.config import TrainSettings

DOCS = Path(__file__).parents[1] / "docs"

TABLES: dict[str, tuple[type[Settings], str]] = {
    "prepare": (
        PrepareSettings,
        "These are keyword arguments of `megjax.prepare`, and so take no `prepare.` in front. "
        "[Preparing data](preparing.md) explains them, and the order in which they are applied.",
    ),
    "split": (
        SplitSettings,
        "These say [which trials are held out](training.md#holding-trials-out).",
    ),
    "scale": (
        ScaleSettings,
        "These say [how trials are scaled](training.md#scaling-and-alignment). The steps are "
        "applied in the order of this table.",
    ),
    "augment": (
        AugmentSettings,
        "These make random changes to the scaled training trials of a network, at each step.",
    ),
    "train": (
        TrainSettings,
        "These say what is predicted, and "
        "[how a network is trained](training.md#training-a-network).",
    ),
    "study": (StudySettings, "These say how [a study](studies.md) cross-validates its models."),
    "study.models.NAME": (
        VariantSettings,
        "Each model of a study can have [a table of its own](studies.md#a-studys-config).",
    ),
}

_SETTINGS = """\
# Settings

This page lists every setting of `prepare`, of a run and of a study.
[Model settings](model-settings.md) has those of the `model` table. Name a setting by its table and
its key, in any of these ways:

| Where | How |
| --- | --- |
| In Python | `overrides={"train.epochs": 20}` |
| On the command line | `--set train.epochs=20` |
| In a TOML file | `epochs = 20` under `[train]` |
| In a scikit-learn estimator | `train__epochs=20` |

A default holds unless the config sets another value, and `megjax configs NAME` prints what a
built-in config sets. In TOML and on the command line, write `true` and `false` in lower case."""

_MODEL_SETTINGS = """\
# Model settings

These are the keys of a config's `model` table, as in `overrides={"model.dropout": 0.3}`.
[Choosing a model](models.md) says which model suits which signal. Each model has a built-in config
of the same name, which `megjax.train(store, NAME)` uses. Where that config sets a value, the value
takes the place of the default."""

_REFERENCES = """\
# References

These are the works behind megjax's models and statistics. [A report](figures.md#the-report) lists
only those that your own analysis used, which are the ones to cite."""


class Entry(NamedTuple):
    """What a docstring says about one setting, in Markdown."""

    values: str
    default: str
    meaning: str


# The registry adds these keys to every model's table, so no model's docstring has them.
_ENCODER = {
    "encoder": Entry(
        '"frozen", "unfrozen" or "uninitialised"',
        "None",
        "Put [the autoencoder's encoder](models.md#the-autoencoder) in front of the network.",
    ),
    "encoder_run": Entry("path", "None", "The run of the trained autoencoder."),
}


def entries(documented: type) -> dict[str, Entry]:
    """The attributes that the docstrings of a class and of its bases explain."""
    found: dict[str, Entry] = {}
    for base in reversed(documented.__mro__):
        text = inspect.cleandoc(base.__doc__ or "")
        for names, kind, meaning in re.findall(r"^([\w, ]+) : (.+)\n((?: {4}.*\n?)+)", text, re.M):
            values, _, default = kind.replace(", optional", ", default None").partition(
                ", default "
            )
            values = re.sub(r"\{(.*)\}", lambda match: match[1].replace(", ", " | "), values)
            values = values.replace(" | ", " or ")
            found |= dict.fromkeys(names.split(", "), Entry(values, default, _prose(meaning)))
    return found


def settings_page() -> Iterator[str]:
    yield _SETTINGS
    for name, (table, introduction) in TABLES.items():
        explained = entries(table)
        prefix = "" if name in ("prepare", "study.models.NAME") else f"{name}."
        keys = sorted(table.model_fields, key=list(explained).index)
        yield from (f"## `{name}`", introduction, _settings_table(prefix, keys, explained))


def model_settings_page() -> Iterator[str]:
    shared = {key: entries(Decoder)[key] for key in ("embedding", "subject_layer")} | _ENCODER
    yield from (_MODEL_SETTINGS, "## Every network")
    yield "`model.name` chooses the model. All but `lda` and `riemann` also take these settings."
    yield _settings_table("model.", shared, shared)

    yield from (f"## `{AUTO}`", "[`auto`](training.md#what-auto-does) combines these candidates.")
    config = read_config(AUTO)
    candidates = config.pop("model")["candidates"]
    rows = [(f"`model.candidates.{name}`", _assignments(one)) for name, one in candidates.items()]
    yield _table(["Setting", "Its tables"], rows)
    yield f"The built-in config also sets {_assignments(config)}."

    for name, model in sorted((MODELS | {AUTOENCODER: TimeAutoencoder}).items()):
        yield from (f"## `{name}`", *_description(model))
        yield f"Its class is `megjax.models.{model.__name__}`."
        explained, keys = entries(model), resolve_fields({"name": name})
        if own := [key for key in keys if key not in (*shared, "name")]:
            yield _settings_table("model.", own, explained)
        for config_name, config in _configs_of(name).items():
            yield f"The config `{config_name}` sets {_assignments(config)}."


def references_page() -> Iterator[str]:
    yield _REFERENCES
    rows = [
        (work.topic, re.sub(r"https://\S+", r"<\g<0>>", str(work)))
        for work in references().values()
    ]
    yield _table(["For", "Reference"], rows)


def commands() -> str:
    """Every command with its options. Only the site has this page, since `--help` gives it too."""
    program: Any = typer.main.get_command(app)
    blocks = ["## Before any command", _options(program)]
    for name, command in program.commands.items():
        examples = inspect.cleandoc(command.epilog.partition("Example:")[2])
        blocks += [f"## `megjax {name}`", inspect.cleandoc(command.help)]
        blocks += [f"```sh\n{examples}\n```", _options(command)]
    return "\n\n".join(blocks) + "\n"


def pages() -> dict[Path, str]:
    notice = "<!-- Do not edit: `python scripts/manual.py` writes this page from the code. -->"
    blocks = {
        "settings.md": settings_page(),
        "model-settings.md": model_settings_page(),
        "references.md": references_page(),
    }
    return {DOCS / name: "\n\n".join([notice, *page]) + "\n" for name, page in blocks.items()}


def _settings_table(prefix: str, keys: Iterable[str], explained: Mapping[str, Entry]) -> str:
    # Settings that the docstring explains together share a row.
    groups = itertools.groupby(keys, explained.__getitem__)
    rows = [(", ".join(f"`{prefix}{key}`" for key in group), *entry) for entry, group in groups]
    return _table(["Setting", "Values", "Default", "Meaning"], rows)


def _options(command: Any) -> str:
    rows = []
    for option in command.params:
        is_argument = option.param_type_name == "argument"
        names = [option.metavar or option.name.upper()] if is_argument else option.opts
        is_unset = option.default is None or isinstance(option.default, bool)
        default = "required" if option.required else "" if is_unset else str(option.default)
        spelled = ", ".join(f"`{name}`" for name in (*names, *option.secondary_opts))
        rows.append((spelled, default, option.help or ""))
    return _table(["Option", "Default", "Meaning"], rows)


def _description(model: type) -> list[str]:
    """The paragraphs of a docstring that come before its sections."""
    text = re.split(r"\n\w+\n-{3,}\n", inspect.cleandoc(model.__doc__ or ""))[0]
    return [_prose(part) for part in re.sub(r" \(``[\w-]+``\)", "", text).split("\n\n")]


def _configs_of(model: str) -> dict[str, dict[str, Any]]:
    """The built-in configs that train this model, apart from the papers'."""
    configs = {name: read_config(name) for name in sorted(builtin_configs()) if "/" not in name}
    return {name: one for name, one in configs.items() if one["model"].pop("name") == model}


def _assignments(tables: Mapping[str, Mapping[str, Any]]) -> str:
    return ", ".join(
        f"`{table}.{key} = {json.dumps(value)}`"
        for table, values in tables.items()
        for key, value in values.items()
    )


def _prose(text: str) -> str:
    return " ".join(text.replace("``", "`").split())


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in line)} |" for line in lines)


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page, encoding="utf-8")
