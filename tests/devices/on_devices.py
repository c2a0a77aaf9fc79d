"""Trains and analyses on whatever devices it is given. test_devices.py runs it."""

import sys
from pathlib import Path

import jax
import numpy as np

import megjax
from megjax.runs.trainer import plan_run, train_into
from megjax.store.reader import Store

store, folder, *cluster = sys.argv[1:]
if cluster:
    megjax.join_cluster(cluster[0], 2, int(cluster[1]))
common = {
    "train.epochs": 2,
    "train.optimizer": "sgd",
    "train.learning_rate": 0.02,
    "train.batch_size": 590,
}
# One device trains on resident trials, and the others hold a part each, or copies for `seres`.
sharded = {"train.data": "sharded"} if jax.device_count() > 1 else {}
read, plain_read = set(), Store._read
Store._read = lambda self, rows: read.update(rows.tolist()) or plain_read(self, rows)
aligned = {"scale.method": "robust", "scale.align": 0.1, "split.validation": 0.0}
mixed = {"augment.mixup": 0.4, "train.batch_size": 50}
plan = plan_run(
    store, "linear", Path(folder, "linear"), common | sharded | aligned | mixed, False, False
)
assert len(read) <= 64  # Every process looks for trigger channels in the same few trials.
read.clear()
train_into(*plan, None)
assert len(read) <= len(megjax.open_store(store)) / jax.process_count() + jax.device_count()
megjax.train(store, "lda", Path(folder, "lda"), sharded)
group = megjax.train(
    store,
    "wavenet",
    Path(folder, "wavenet"),
    common | sharded | {"train.optimizer": "adam", "train.learning_rate": 1e-3},
)
megjax.train(
    store,
    "seres",
    Path(folder, "seres"),
    common | {"model.blocks": 1, "model.layers": 1},
    resume=True,
)
assert group.log.feeding == sharded.get("train.data", "resident")
for over in ("time", "sensors"):
    megjax.importance(group, over, n_permutations=1)
assert np.isclose(megjax.evaluate(group)["validation"]["loss"], group.metrics["validation"]["loss"])
if not cluster:
    megjax.study(store, "linear", Path(folder, "study"), {"train.epochs": 2, "study.folds": 3})
