"""The models by name, and building one from a config's `model` table."""

import dataclasses
import os
import typing
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal

import flax.linen as nn
import pydantic

from megjax.errors import MegjaxError, check_choice, warn
from megjax.models.asrcnet import CNN2D, ASRCNet
from megjax.models.autoencoder import Encoded, TimeAutoencoder
from megjax.models.calling import abstract_init
from megjax.models.closed_form import ClosedForm
from megjax.models.cnn import CNN, CNNAttention, CNNMultihead
from megjax.models.conformer import Conformer
from megjax.models.decoder import Decoder
from megjax.models.eegnet import EEGNet
from megjax.models.ensemble import Ensemble
from megjax.models.feature_mlp import FeatureMLP
from megjax.models.lda import LDA
from megjax.models.lfcnn import LFCNN, VARCNN
from megjax.models.linear import Linear
from megjax.models.lstm import LSTM, BiLSTM
from megjax.models.riemann import Riemann
from megjax.models.setra import SETra
from megjax.models.shallow import DeepConvNet, ShallowConvNet
from megjax.models.temporal import SERes, TimeConv
from megjax.models.two_path import TwoPath
from megjax.models.vision import GoogLeNet, ResNet18
from megjax.models.wavenet import WaveNet
from megjax.settings import Settings

MODELS: dict[str, type[Decoder]] = {
    "wavenet": WaveNet,
    "lfcnn": LFCNN,
    "varcnn": VARCNN,
    "timeconv": TimeConv,
    "seres": SERes,
    "setra": SETra,
    "resnet18": ResNet18,
    "googlenet": GoogLeNet,
    "asrcnet": ASRCNet,
    "cnn2d": CNN2D,
    "lstm": LSTM,
    "bilstm": BiLSTM,
    "cnn": CNN,
    "cnn-attention": CNNAttention,
    "cnn-multihead": CNNMultihead,
    "feature-mlp": FeatureMLP,
    "eegnet": EEGNet,
    "shallow": ShallowConvNet,
    "deep4": DeepConvNet,
    "conformer": Conformer,
    "linear": Linear,
    "two-path": TwoPath,
    "lda": LDA,
    "riemann": Riemann,
}
"""The class of each built-in classifier, by the name that ``model.name`` takes in a config.

The other keys of a config's ``[model]`` table are that class's fields.
"""
AUTOENCODER = "time-autoencoder"
AUTO = "auto"

# The data decides these fields, so a config cannot set them.
_FROM_DATA = ("n_classes", "n_subjects", "sfreq")


class _ClassifierSettings(Settings):
    encoder: Literal["frozen", "unfrozen", "uninitialised"] | None = None
    encoder_run: Annotated[str, pydantic.BeforeValidator(os.fspath)] | None = None


class _Candidate(Settings):
    model: dict[str, Any]
    augment: dict[str, Any] = pydantic.Field(default_factory=dict)
    train: dict[str, Any] = pydantic.Field(default_factory=dict)


class _AutoSettings(Settings):
    candidates: Annotated[dict[str, _Candidate | Literal[False]], pydantic.Field(min_length=1)]


def resolve_fields(table: Mapping[str, Any]) -> dict[str, Any]:
    """Check a `model` table, and fill in its defaults."""
    fields = dict(table)
    if "name" not in fields:
        raise MegjaxError("The setting 'model.name' is missing.")
    name = fields.pop("name")
    check_choice("model", name, [*MODELS, AUTOENCODER, AUTO])
    if name == AUTO:
        candidates = _AutoSettings.parse(fields, "model").candidates
        resolved = {key: _resolve_candidate(key, one) for key, one in candidates.items() if one}
        if not resolved:
            raise MegjaxError("model.candidates must keep one candidate or more.")
        return {"name": name, "candidates": resolved}
    fields = dict(_schema(name).parse(fields, "model"))
    if name in MODELS and issubclass(MODELS[name], ClosedForm):
        for key in filter(fields.get, ("embedding", "subject_layer")):
            warn(
                f"The setting model.{key} has no effect on {name}, which is solved in closed form. "
                "model.individual gives it weights for each subject."
            )
            fields[key] = 0
        if fields["encoder"]:
            raise MegjaxError(f"{name} is solved in closed form, so it cannot have model.encoder.")
    return {"name": name, **fields}


def _resolve_candidate(name: str, candidate: _Candidate) -> dict[str, Any]:
    check_choice(f"model of the candidate {name}", candidate.model.get("name"), list(MODELS))
    shared = {
        "task",
        "target",
        "class_weights",
        "ensemble",
        "refit",
        "seed",
        "data",
        "checkpoint_seconds",
    }
    if fixed := sorted(shared & set(candidate.train)):
        raise MegjaxError(f"train.{fixed[0]} holds for all candidates. Set it outside {name}.")
    if candidate.model.get("encoder"):
        raise MegjaxError(f"A candidate cannot have model.encoder, and {name} has.")
    return dict(candidate) | {"model": resolve_fields(candidate.model)}


def with_usable_candidates(
    fields: dict[str, Any], trial_shape: tuple[int, int], sfreq: float
) -> dict[str, Any]:
    """A resolved `model` table, without the candidates that cannot take such trials."""

    def is_usable(candidate: Mapping[str, Any]) -> bool:
        try:
            abstract_init(build_model(candidate["model"], 2, 1, sfreq), trial_shape)
        except MegjaxError:
            return False
        return True

    usable = {name: one for name, one in fields.get("candidates", {}).items() if is_usable(one)}
    # With none, the first one's own error will say why.
    return fields | {"candidates": usable} if usable else fields


def build_model(
    table: Mapping[str, Any], n_classes: int, n_subjects: int, sfreq: float
) -> nn.Module:
    fields = resolve_fields(table)
    name, encoder = fields.pop("name"), fields.pop("encoder", None)
    if name == AUTOENCODER:
        return TimeAutoencoder()
    if name == AUTO:
        tables = [candidate["model"] for candidate in fields["candidates"].values()]
        members = tuple(build_model(one, n_classes, n_subjects, sfreq) for one in tables)
        return Ensemble(members, tuple(fields["candidates"]))
    del fields["encoder_run"]
    if hasattr(MODELS[name], "sfreq"):
        fields["sfreq"] = sfreq / 2 if encoder else sfreq
    model = MODELS[name](n_classes, n_subjects, **fields)
    if not model.uses_subject:  # It is then the same for any subjects, and shares its compilation.
        model = model.clone(n_subjects=1)
    if encoder is None:
        return model
    shared = {name: getattr(model, name) for name in ("n_subjects", "embedding", "subject_layer")}
    return Encoded(n_classes, classifier=model, frozen=encoder == "frozen", **shared)


@cache
def _schema(name: str) -> type[Settings]:
    if name == AUTOENCODER:
        return Settings
    hints = typing.get_type_hints(MODELS[name], include_extras=True)
    fields: dict[str, Any] = {
        field.name: (hints[field.name], field.default)
        for field in dataclasses.fields(MODELS[name])
        if field.name not in ("name", "parent", *_FROM_DATA)
    }
    return pydantic.create_model(name, __base__=_ClassifierSettings, **fields)
