"""When subject embeddings lift a group WaveNet to the level of a model for each subject."""

import tempfile
from pathlib import Path

import numpy as np

import megjax

_N_SUBJECTS, _N_CLASSES = 6, 4
_TRAINING = {"batch_size": 32, "learning_rate": 5e-3, "schedule": "cosine", "weight_decay": 0.05}
MODELS = {
    "subject": {"level": "subject", "model": {"embedding": 0}},
    "group": {"model": {"embedding": 0}},
    "group-with-embeddings": {},
}


def compare(conflict: bool, n_trials: int, n_steps: int, all_sensors: bool) -> dict[str, float]:
    """Each model's accuracy on 100 further trials of each subject.

    With `conflict`, the same field stands for another class in each subject. Without
    `all_sensors`, the models see only the 24 channels over the source.
    """
    with tempfile.TemporaryDirectory() as folder:
        whole = megjax.simulate(
            Path(folder, "whole"),
            n_subjects=_N_SUBJECTS,
            n_classes=_N_CLASSES,
            n_trials=n_trials + 100,
            n_times=32,
            tmin=0.025,
        )
        assert whole.planted is not None
        picks = np.isin(whole.info["ch_names"], whole.planted["channels"]) | all_sensors
        sources = {
            name: (
                whole.read(own.index)[:, picks],
                (own["label"].to_numpy() + i * conflict) % _N_CLASSES,
            )
            for i, (name, own) in enumerate(whole.trials.groupby("subject"))
        }
        store = megjax.prepare(sources, Path(folder, "store"), sfreq=whole.info["sfreq"])
        config = {
            "model": {"name": "wavenet", "layers": 3, "width": 32, "dense": [64], "embedding": 8},
            "split": {"validation": 0, "test": 100 / (n_trials + 100)},
            "train": _TRAINING | {"steps": n_steps},
            "study": {"protocol": "split", "models": MODELS},
        }
        # A subject's own model sees each of its trials as often as the group's models do.
        overrides = {"study.models.subject.train.steps": n_steps // _N_SUBJECTS}
        summary = megjax.study(store, config, Path(folder, "study"), overrides).summary
        return dict(zip(summary["model"], summary["accuracy"], strict=True))
