"""TOML configs: finding them, overriding their keys, and checking them."""

import copy
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import pydantic

from megjax.errors import MegjaxError, check_choice, shown, unknown, wrong_object
from megjax.text import read_text

LIMIT_MIB = 1

_PACKAGE = Path(__file__).parent
# A wheel holds the configs inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def as_list(value: Any) -> Any:
    """Let one value stand for a list of one."""
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        value = [value]
    return [item.item() if getattr(item, "size", 0) == 1 else item for item in value]


Names = Annotated[list[str], pydantic.BeforeValidator(lambda value: list(map(str, as_list(value))))]


class Settings(pydantic.BaseModel):
    """An immutable table of a config, which refuses keys that it does not know."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], table: str = "") -> Self:
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            raise _explain(error, cls, table) from None


def _explain(
    error: pydantic.ValidationError, schema: type[pydantic.BaseModel], table: str = ""
) -> MegjaxError:
    """Reword the first fault in terms of the key that the user wrote."""
    fault = error.errors()[0]
    keys = [table] if table else []
    for part in map(str, fault["loc"]):
        if part not in schema.model_fields:
            if fault["type"] == "extra_forbidden":
                known = [".".join([*keys, name]) for name in schema.model_fields]
                return unknown("setting", ".".join([*keys, part]), known)
            break
        keys.append(part)
        inner = schema.model_fields[part].annotation
        if not (isinstance(inner, type) and issubclass(inner, pydantic.BaseModel)):
            break
        schema = inner
    key = ".".join(keys)
    if fault["type"] == "missing" and len(keys) >= len(fault["loc"]):
        return MegjaxError(f"The setting {key!r} is missing.")
    if fault["type"] == "value_error":
        return MegjaxError(str(fault["ctx"]["error"]))
    return MegjaxError(f"Bad setting {key} = {shown(fault['input'])}. {fault['msg']}.")


def builtin_configs() -> dict[str, Path]:
    """Model configs go by their bare name, and the others as ``papers/NAME`` and so on."""
    return {
        path.relative_to(CONFIGS).with_suffix("").as_posix().removeprefix("models/"): path
        for path in sorted(CONFIGS.glob("*/*.toml"))
    }


def read_config(
    config: str | Path | Mapping[str, Any], version: int | None = None
) -> dict[str, Any]:
    """The tables of a built-in config, a TOML file or a mapping.

    A config whose `extends` names a built-in one starts from that one's tables. With `version`,
    built-in configs are as they were in that format of runs, so that such a run can be resumed.
    """
    if isinstance(config, Mapping):
        tables = copy.deepcopy(dict(config))
    elif not isinstance(config, str | os.PathLike):
        advice = "Your own module goes in model=." * hasattr(config, "apply")
        raise wrong_object('a config: a name such as "auto", a TOML file or a dict', config, advice)
    else:
        earlier = CONFIGS / f"format-{version}.toml"
        former = _read_file(earlier) if earlier.is_file() else {}
        tables = former.get(str(config)) or _read_file(config)
    if "extends" not in tables:
        return tables
    check_choice("built-in config to extend", tables["extends"], list(builtin_configs()))
    return merge(read_config(tables.pop("extends"), version), tables)


def config_file(config: Any) -> Path | None:
    """The user's own file that a config names, if it names one."""
    is_file = isinstance(config, str | os.PathLike) and str(config) not in builtin_configs()
    return Path(config) if is_file else None


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        is_nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = merge(base[key], value) if is_nested else value
    return merged


def _read_file(config: str | Path) -> dict[str, Any]:
    builtin = builtin_configs()
    path = builtin.get(str(config), Path(config).expanduser())
    if not path.is_file():
        if path.suffix:
            raise MegjaxError(f"The config file {config} does not exist.")
        raise unknown("config", str(config), builtin)
    try:
        return tomllib.loads(read_text(path, LIMIT_MIB))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise MegjaxError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in straight "
            "quotes, numbers with a decimal point, and true and false in lower case."
        ) from error


def override(tables: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of the tables with dotted keys, such as ``train.epochs``, replaced."""
    check_overrides(overrides)
    result = copy.deepcopy(dict(tables))
    for key, value in (overrides or {}).items():
        *parents, leaf = key.split(".")
        table = result
        for parent in parents:
            if not isinstance(table.get(parent), dict):
                table[parent] = {}
            table = table[parent]
        table[leaf] = value
        if value is None:  # Back to the default.
            del table[leaf]
    return result


def check_overrides(overrides: Any) -> None:
    is_table = isinstance(overrides, Mapping) and all(isinstance(key, str) for key in overrides)
    if not (overrides is None or is_table):
        raise wrong_object('overrides to be a dict such as {"train.epochs": 20}', overrides)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read ``key=value`` words. A value is TOML where it can be, and text otherwise."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise MegjaxError(f"Expected key=value, such as train.epochs=20, not {assignment!r}.")
        overrides[key] = _parse_value(text)
    return overrides


def _parse_value(text: str) -> Any:
    if text.lower() in ("none", "null"):
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # A shell strips the quotes from ["01", "02"].
        if text.startswith("[") and text.endswith("]"):
            return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
        return text


class Difference(NamedTuple):
    """A setting that has changed. As text it is a clause of an error message."""

    key: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.key} was {self.old!r} and is now {self.new!r}"


def differences(old: Any, new: Any, key: str = "") -> list[Difference]:
    """Each leaf, by its dotted key, in which two nested tables differ."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return [
            difference
            for name in {**old, **new}
            for difference in differences(old.get(name), new.get(name), f"{key}.{name}")
        ]
    return [] if old == new else [Difference(key.lstrip("."), old, new)]


def clauses(changes: Iterable[object]) -> str:
    return "; ".join(map(str, changes))
