"""The models by name, and building one from a config's `model` table."""

import dataclasses
import os
import typing
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal

import flax.linen as nn
import pydantic

from megjax.errors import MegjaxError, check_choice
from megjax.models.asrcnet import CNN2D, ASRCNet
from megjax.models.autoencoder import Encoded, TimeAutoencoder
from megjax.models.cnn import CNN, CNNAttention, CNNMultihead
from megjax.models.conformer import Conformer
from megjax.models.decoder import Decoder
from megjax.models.eegnet import EEGNet
from megjax.models.feature_mlp import FeatureMLP
from megjax.models.lfcnn import LFCNN, VARCNN
from megjax.models.linear import Linear
from megjax.models.lstm import LSTM, BiLSTM
from megjax.models.setra import SETra
from megjax.models.shallow import DeepConvNet, ShallowConvNet
from megjax.models.temporal import SERes, TimeConv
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
}
"""The class of each built-in classifier, by the name that ``model.name`` takes in a config.

The other keys of a config's ``[model]`` table are that class's fields.
"""
AUTOENCODER = "time-autoencoder"

# The data decides these fields, so a config cannot set them.
_FROM_DATA = ("n_classes", "n_subjects", "sfreq")


class _ClassifierSettings(Settings):
    encoder: Literal["frozen", "unfrozen", "uninitialised"] | None = None
    encoder_run: Annotated[str, pydantic.BeforeValidator(os.fspath)] | None = None


def resolve_fields(table: Mapping[str, Any]) -> dict[str, Any]:
    """Check a `model` table, and fill in its defaults."""
    fields = dict(table)
    if "name" not in fields:
        raise MegjaxError("The setting 'model.name' is missing.")
    name = fields.pop("name")
    check_choice("model", name, [*MODELS, AUTOENCODER])
    return {"name": name, **dict(_schema(name).parse(fields, "model"))}


def build_model(
    table: Mapping[str, Any], n_classes: int, n_subjects: int, sfreq: float
) -> nn.Module:
    fields = resolve_fields(table)
    name, encoder = fields.pop("name"), fields.pop("encoder", None)
    if name == AUTOENCODER:
        return TimeAutoencoder()
    del fields["encoder_run"]
    # A model without embeddings is the same for any subjects, and so shares its compilation.
    fields |= {"n_classes": n_classes, "n_subjects": n_subjects if fields["embedding"] else 1}
    if hasattr(MODELS[name], "sfreq"):
        fields["sfreq"] = sfreq / 2 if encoder else sfreq
    model = MODELS[name](**fields)
    if encoder is None:
        return model
    return Encoded(n_classes, model.n_subjects, model.embedding, model, frozen=encoder == "frozen")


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
