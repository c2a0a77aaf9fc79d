"""Trains and analyses on whatever devices it is given. test_devices.py runs it."""

import sys
from pathlib import Path

import numpy as np

import megjax

store, folder, *cluster = sys.argv[1:]
if cluster:
    megjax.join_cluster(cluster[0], 2, int(cluster[1]))
common = {
    "train.epochs": 2,
    "train.optimizer": "sgd",
    "train.learning_rate": 0.02,
    "train.batch_size": 590,
}
group = megjax.train(
    store,
    "wavenet",
    Path(folder, "wavenet"),
    common | {"train.optimizer": "adam", "train.learning_rate": 1e-3},
)
megjax.train(
    store,
    "seres",
    Path(folder, "seres"),
    common | {"model.blocks": 1, "model.layers": 1},
    resume=True,
)
for over in ("time", "sensors"):
    megjax.importance(group, over, n_permutations=1)
assert np.isclose(megjax.evaluate(group)["validation"]["loss"], group.metrics["validation"]["loss"])
if not cluster:
    megjax.study(store, "linear", Path(folder, "study"), {"train.epochs": 2, "study.folds": 3})
