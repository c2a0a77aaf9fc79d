"""Every function names a wrong object, before it does any work."""

import flax.linen as nn
import pytest

import megjax
from helpers import make_epochs, make_raw, planted
from megjax import Classifier, MegjaxError, Regressor

# Each call, with the kinds of object that its argument may be. All others must be refused.
RECORDINGS = "epochs, list of epochs, raw, pair"
CALLS = {
    "prepare(it, 'out', sfreq=100 if type(it) is tuple else None)": RECORDINGS,
    "prepare(epochs, it)": "none, missing path",
    "prepare(epochs, config=it)": "none",
    "prepare(epochs, it, append=True)": "store, store's path",
    "prepare(epochs, jobs=it)": "none, number",
    "preview(it, sfreq=100 if type(it) is tuple else None)": RECORDINGS,
    "preview(epochs, append_to=it)": "none, store, store's path",
    "simulate(it)": "none, missing path",
    "simulate(n_subjects=it)": "number",
    "open_store(it)": "store, store's path",
    "store.read(it)": "",
    "store.select(subjects=it)": "none",
    "store.select(classes=it)": "none",
    "store.select(picks=it)": "none",
    "store.select(tmin=it)": "none",
    "store.select(query=it)": "none",
    "train(it, 'lda')": f"{RECORDINGS}, store, store's path",
    "train(store, it)": "",
    "train(store, 'lda', it)": "none, missing path",
    "train(store, 'lda', None, it)": "none",
    "train(store, 'lda', split=it)": "none",
    "train(store, 'lda', model=it)": "none, module",
    "train(store, 'lda', 'out', resume=it)": "none",
    "load_run(it)": "run",
    "load_run(run.path, it)": "none, module",
    "run.save(it)": "missing path",
    "run.predict(it, '01')": f"{RECORDINGS}, array, store, store's path",
    "run.predict(it, '01', prepared=True)": "array, store, store's path",
    "run.predict(epochs, it)": "",
    "run.predict(epochs, '01', unseen=it)": "",
    "evaluate(it)": "run",
    "evaluate(run, it)": "none, store, store's path",
    "finetune(it, store, subject='01')": "run",
    "finetune(run, it, subject='new')": f"{RECORDINGS}, store, store's path",
    "finetune(run, store, subject=it)": "",
    "finetune(run, store, subject='01', overrides=it)": "none",
    "export(it, 'out')": "run",
    "export(run, it)": "missing path",
    "export(run, 'out', to=it)": "",
    "importance(it)": "run",
    "importance(run, it)": "",
    "importance(run, store=it)": "none, store, store's path",
    "importance(run, on=it)": "none",
    "importance(run, window=it)": "none",
    "importance(run, windows=it)": "none",
    "importance(run, score=it)": "none",
    "interpret.permutation_importance(it, None, *pair)": "module",
    "interpret.permutation_importance(first, None, it, pair[1])": "array",
    "interpret.permutation_importance(first, None, pair[0], it)": "",
    "interpret.permutation_importance(first, None, *pair, info=it)": "none",
    "Classifier(it).fit(epochs)": "module",
    "Classifier('lda', it).fit(epochs)": "none",
    "Classifier('lda').fit(it, pair[1])": "epochs, list of epochs, array, store",
    "Regressor('lda').fit(it, pair[1])": "epochs, list of epochs, array, store",
}


def first(x):
    return x[:, :2, 0]


@pytest.fixture(scope="module")
def objects(store, run):
    epochs = make_epochs(9)
    return {
        "none": None,
        "number": 3,
        "missing path": "missing",
        "dict": {"epochs": 3},
        "array": epochs.get_data(),
        "pair": (epochs.get_data(), planted(seed=9)[1]),
        "epochs": epochs,
        "list of epochs": [epochs, make_epochs(8)],
        "evoked": epochs.average(),
        "raw": make_raw(),
        "store": store,
        "store's path": store.path,
        "list of stores": [store, store],
        "run": run,
        "module": nn.Dense(2),
        "class": Classifier,
        "unfitted estimator": Regressor(),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("call", CALLS)
def test_a_wrong_object_is_named_and_nothing_is_written(monkeypatch, tmp_path, objects, call):
    monkeypatch.chdir(tmp_path)
    names = {name: getattr(megjax, name) for name in megjax.__all__} | objects
    outcomes = {}
    for kind in objects.keys() - CALLS[call].split(", "):
        try:
            eval(call, names | {"it": objects[kind], "first": first})
            outcomes[kind] = "accepted"
        except MegjaxError as error:
            if len(str(error)) > 600:
                outcomes[kind] = f"a message of {len(str(error))} characters"
        except Exception as error:
            outcomes[kind] = repr(error)[:100]
    assert not outcomes, "\n".join(f"{kind}: {outcome}" for kind, outcome in outcomes.items())
    assert not list(tmp_path.iterdir())
