"""Replacing outputs, and working without any."""

import gc
import shutil
import socket
from pathlib import Path

import mne
import numpy as np
import pytest

import megjax
from helpers import everything, finish, make_epochs, planted, start
from megjax import MegjaxError, files, outputs, prepare, train

OTHER = {"split.seed": 1}


def contents(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in found}


@pytest.fixture(scope="module")
def first(store, tmp_path_factory):
    return train(store, "lda", tmp_path_factory.mktemp("first") / "run")


@pytest.fixture
def path(first, tmp_path):
    return shutil.copytree(first.path, tmp_path / "run")


def test_a_run_is_replaced_only_on_request_and_the_old_object_notices(store, path):
    old = megjax.load_run(path)
    with pytest.raises(MegjaxError, match=r"already exists.*overwrite=True.*resume=True"):
        train(store, "lda", path, OTHER)
    new = train(store, "lda", path, OTHER, overwrite=True)
    assert (new.path, new.config.split.seed) == (path, 1)
    assert list(path.parent.iterdir()) == [path]
    assert len(old.predict(store)) == len(store)
    with pytest.raises(MegjaxError, match="has been overwritten"):
        megjax.importance(old)


def test_an_interrupted_replacement_leaves_the_old_run_and_is_resumed(monkeypatch, store, path):
    before = contents(path)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("megjax.runs.trainer.finish_run", interrupt)
        train(store, "lda", path, OTHER, overwrite=True)
    assert contents(path) == before
    with pytest.raises(MegjaxError, match="Cannot resume.*overwrite=True"):
        train(store, "lda", path, OTHER, resume=True)
    monkeypatch.setattr("megjax.runs.trainer.create_run", lambda *_: pytest.fail("began anew"))
    for _ in range(2):
        assert train(store, "lda", path, OTHER, resume=True, overwrite=True).config.split.seed == 1
    assert list(path.parent.iterdir()) == [path]


def test_a_swap_that_fails_puts_the_old_output_back(monkeypatch, path):
    before, rename = contents(path), Path.rename

    def fail(source, target):
        if source.name.endswith("replacement"):
            raise OSError(5, "Input/output error")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail)
    output = outputs.claim(path, outputs.RUN, overwrite=True)
    with pytest.raises(MegjaxError, match="Input/output"), output.building() as folder:
        folder.mkdir()
    assert contents(path) == before


def test_nothing_but_an_idle_output_of_the_same_kind_is_replaced(tmp_path, store, first, path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "run.json").write_text("[]")
    inner = shutil.copytree(store.path, path / "inner.zarr")
    kept = prepare(make_epochs(), tmp_path / "kept.zarr").path
    make_epochs().save(kept / "sub-01-epo.fif")
    before = contents(tmp_path)
    for attempt, message in [
        (lambda: train(store, "lda", tmp_path / "notes", overwrite=True), "not a megjax run"),
        (lambda: train(store, "lda", kept, overwrite=True), "not a megjax run"),
        (lambda: prepare(make_epochs(), path, overwrite=True), "not a megjax store"),
        (lambda: megjax.export(first, path / "run.json", overwrite=True), "not a megjax export"),
        (lambda: train(inner, "lda", path, overwrite=True), "would be lost"),
        (lambda: train(store, path / "config.toml", path, overwrite=True), "would be lost"),
        (lambda: megjax.finetune(path, store, path, overwrite=True), "would be lost"),
        (lambda: megjax.load_run(path).save(path, overwrite=True), "would be lost"),
        (lambda: megjax.load_run(path).save(path / "copy"), "into itself"),
        (lambda: prepare(kept / "sub-01-epo.fif", kept, overwrite=True), "would be lost"),
        (lambda: prepare(mne.read_epochs(kept / "sub-01-epo.fif"), kept, overwrite=True), "lost"),
        (lambda: prepare(make_epochs(), kept, overwrite=True, append=True), "no overwrite"),
        (lambda: train(store, "lda", overwrite=True), "needs `out`"),
        (lambda: train(store, "lda", path, overwrite="no"), "to be True or False"),
    ]:
        with pytest.raises(MegjaxError, match=message):
            attempt()
    with files.sole_writer(path), pytest.raises(MegjaxError, match="Another process"):
        train(store, "lda", path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_replaced_store_is_never_read_with_its_old_labels(tmp_path):
    old = prepare(make_epochs(1), tmp_path / "s")
    values = everything(old)
    with pytest.raises(MegjaxError, match="No recording has the events"):
        prepare(make_epochs(2), tmp_path / "s", events=["up"], overwrite=True)
    prepare(make_epochs(1), tmp_path / "s", overwrite=True)
    np.testing.assert_array_equal(everything(old), values)
    new = prepare(make_epochs(2), tmp_path / "s", overwrite=True)
    assert not np.array_equal(everything(new), values)
    with pytest.raises(MegjaxError, match="has been overwritten"):
        old.select(picks="Oz").read([0])
    assert list(tmp_path.iterdir()) == [new.path]


def test_no_writer_comes_between_a_stores_last_recording_and_its_move(monkeypatch, tmp_path):
    rename, refused = Path.rename, []

    def intrude(source, target):
        with pytest.raises(MegjaxError, match="Another process"), files.sole_writer(source):
            pass
        refused.append(source.name)
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", intrude)
    prepare(make_epochs(), tmp_path / "s").verify()
    assert refused == [".s.partial"]


def test_a_run_without_a_folder_is_the_same_run_and_leaves_nothing(tmp_path, store, first):
    run = train([make_epochs(i) for i in (1, 2, 3)], "lda")
    gc.collect()
    assert run.metrics == first.metrics == megjax.evaluate(run)
    assert "run.save" in run._repr_html_()
    megjax.importance(run, "sensors", n_permutations=2)
    for _ in range(2):
        megjax.export(run, tmp_path / "decoder", overwrite=True)
        saved = run.save(tmp_path / "saved", overwrite=True)
    temporary = run.path
    del run
    gc.collect()
    assert not temporary.parent.exists()
    assert not saved.is_temporary
    assert saved.describe()["store"] == str(saved.path / "store.zarr")
    assert len(list((saved.path / "importance").iterdir())) == 1
    moved = megjax.load_run(saved.path.rename(tmp_path / "moved"))
    np.testing.assert_array_equal(everything(moved.find_store()), everything(store))


@pytest.mark.slow
def test_arrays_are_kept_with_their_run_when_it_is_replaced(tmp_path):
    with pytest.raises(MegjaxError, match="sfreq="):
        train(planted(), "lda")
    for seed in (0, 1):
        x, y = planted(seed=seed)
        run = train((x, y), "lda", tmp_path / "run", sfreq=100, overwrite=True)
        gc.collect()
        assert run.describe()["store"] == str(run.path / "store.zarr")
        np.testing.assert_array_equal(everything(run.find_store()), x.astype(np.float32))


@pytest.mark.slow
def test_fine_tuning_again_never_replaces_the_store_beside_it(tmp_path, first):
    for seed in (7, 8):
        epochs = make_epochs(seed)
        tuned = megjax.finetune(first, epochs, tmp_path / "t", subject="new", overwrite=True)
        np.testing.assert_allclose(everything(tuned.find_store()), epochs.get_data(), rtol=1e-6)
    beside = everything(megjax.open_store(tmp_path / "t.zarr"))
    np.testing.assert_allclose(beside, make_epochs(7).get_data(), rtol=1e-6)


@pytest.mark.slow
def test_every_process_of_a_cluster_gets_the_run_that_replaced_the_old(store, path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = (
        f"import sys, megjax; megjax.join_cluster({address!r}, 2, int(sys.argv[1])); "
        f"run = megjax.train(*sys.argv[2:], {OTHER | {'train.epochs': 1}}, overwrite=True); "
        "print(run.config.model['name'], run.path)"
    )
    processes = [start("-c", script, rank, store.path, "linear", path) for rank in (0, 1)]
    try:
        assert {finish(one).splitlines()[-1] for one in processes} == {f"linear {path}"}
    finally:
        for process in processes:
            process.kill()
    assert list(path.parent.iterdir()) == [path]
