"""Warnings for settings that were changed from their defaults and have no effect."""

from collections.abc import Sequence

import flax.linen as nn

from megjax.errors import warn
from megjax.models.ensemble import members_of
from megjax.settings import differences
from megjax.training.config import Config

# A closed form has a use for these, and for no other setting of `train` or `augment`.
_WITHOUT_GRADIENTS = ("batch_size", "class_weights", "refit", "data", "checkpoint_seconds", "seed")


def warn_of_idle_settings(
    config: Config, member_configs: Sequence[Config], model: nn.Module, has_validation: bool
) -> None:
    members, train = members_of(model), config.train
    usual = Config().with_train(monitor="loss") if train.task == "regression" else Config()
    changed = {change.key for change in differences(usual.tables(), config.tables())}
    idle: dict[str, set[str]] = {}
    if all(hasattr(member, "solve") for member in members):
        idle["the model is solved in closed form, and takes no gradient steps"] = {
            key for key in changed if key.startswith(("train.", "augment."))
        } - {f"train.{name}" for name in (*_WITHOUT_GRADIENTS, "task", "target")}
    if all(own.train.plateau_patience is None for own in member_configs):
        idle["train.plateau_patience is not set"] = {
            "train.plateau_factor",
            "train.plateau_threshold",
        }
    if train.monitor == "none":
        idle['train.monitor is "none"'] = {"train.patience"} if train.patience else set()
    if not any(getattr(member, "subject_layer", 0) for member in members):
        idle["the model has no subject layer"] = {"train.subject_l2"}
    if config.split.test == 0 and has_validation:
        idle["split.test is 0"] = {"split.test_by"}
    if not has_validation:
        idle["there is no validation set"] = {"split.development"}
    for reason, keys in idle.items():
        if named := sorted(keys & changed):
            changed -= keys
            warn(f"The setting {' and '.join(named)} has no effect here, since {reason}.")
