"""A sentence for every setting and model. A test fails when one has none."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

from megjax.prose import counted, percent, selection_text, series, settings_text
from megjax.references import cite

Table = Mapping[str, Any]
Sentence = str | Mapping[str, str] | Callable[[Any], str]
"""A template for a setting's value, one for each of its values, or a function of it."""

_UNITS = {
    "trial": "single trials, stratified by subject and {strata}",
    "recording": "whole recordings of each subject",
    "subject": "whole subjects",
}
# For these 0 is a value like any other.
_ZERO_COUNTS = ("tmin", "tmax", "align", "plateau_patience", "seed")


def unit_text(unit: str, is_regression: bool) -> str:
    """What is assigned to one set or fold."""
    return _UNITS[unit].format(strata="the target's median split" if is_regression else "class")


def _held_out(name: str) -> Callable[[Any], str]:
    return lambda amount: (
        f"The trials with {selection_text(amount)} were held out as the {name} set."
        if isinstance(amount, Mapping)
        else f"A share of {percent(amount)} was held out as the {name} set."
    )


def _only(what: str) -> Callable[[Any], str]:
    return lambda names: f"Only the {what} {series(names, most=50)} were used."


def _events(events: Any) -> str:
    if not isinstance(events, Mapping):
        return f"Trials were taken at the events {series(events)}."
    merged = (f"{name} ({series(codes, 'or')})" for name, codes in events.items())
    return f"The classes were made of events: {series(merged)}."


def _baseline(ends: Any) -> str:
    first, last = (
        f"the trial's {edge}" if end is None else f"{end:g} s"
        for end, edge in zip(ends, ("start", "end"), strict=True)
    )
    return f"The mean from {first} to {last} was subtracted as a baseline."


def _reference(names: Any) -> str:
    if names == "average":
        return "Electrodes were re-referenced to their average."
    return f"Electrodes were re-referenced to {'the mean of ' * (len(names) > 1)}{series(names)}."


def _reject(limits: Table) -> str:
    units = {"mag": "T", "grad": "T/m"}
    listed = (f"{limit:g} {units.get(kind, 'V')} ({kind})" for kind, limit in limits.items())
    return f"Trials with a peak-to-peak amplitude above {series(listed, 'or')} were dropped."


# These say how files are read, and not what is done to the data.
_READING = (
    *("reader", "reader_options", "pattern", "subject", "sfreq", "axes", "variable", "ch_names"),
    *("events_from", "stim_channel", "channel_types"),
)

# A setting that is unset, zero or false gets no sentence, unless its table has one for that value.
SENTENCES: dict[str, dict[str, Sentence]] = {
    "prepare": {
        **dict.fromkeys(_READING, ""),
        "subjects": _only("subjects"),
        "exclude": lambda names: f"The subjects {series(names, most=50)} were excluded.",
        "sessions": _only("sessions"),
        "tasks": _only("tasks"),
        "runs": _only("runs"),
        "montage": lambda name: f"Electrode positions came from the montage {PurePath(name).name}.",
        "maxwell": f"MEG was Maxwell-filtered by signal space separation {cite('taulu2005')}.",
        "proj": "The recordings' projectors were applied.",
        "notch": lambda lines: f"Notch filters removed {series(f'{f:g}' for f in lines)} Hz.",
        "l_freq": "The data were high-pass filtered at {:g} Hz, with a zero-phase FIR filter.",
        "h_freq": "The data were low-pass filtered at {:g} Hz, with a zero-phase FIR filter.",
        "ica": (
            f"Independent components {cite('hyvarinen1999')} that followed the EOG or ECG channels "
            "were removed."
        ),
        "bads": {
            "interpolate": "Any channels that were marked bad were interpolated.",
            "drop": "Channels that were marked bad in any recording were dropped from all.",
            "keep": "Channels that were marked bad were kept as they were.",
        },
        "reference": _reference,
        "trigger_mask": "Trigger codes were masked with {:#x}.",
        "min_duration": "Triggers shorter than {:g} s were ignored.",
        "consecutive": "A step down to a lower trigger code counted as an event.",
        "events": _events,
        "table": lambda path: f"Labels came from the table {PurePath(path).name}.",
        "label": "Each trial's class was its value in the column {}.",
        "where": lambda values: f"Only the events with {selection_text(values)} were kept.",
        "not_with": lambda values: (
            f"Events that coincided with one with {selection_text(values)} were dropped."
        ),
        "tmin": lambda time: f"Trials began at {time:g} s.",
        "tmax": lambda time: f"Trials ended at {time:g} s.",
        "window": "The recordings were cut into windows of {:g} s, which served as trials.",
        "overlap": (
            "Successive windows overlapped by {:g} s. Windows that shared samples with those of a "
            "held-out set were left out of training."
        ),
        "baseline": _baseline,
        "reject": _reject,
        "picks": lambda names: f"The channels that were kept were {series(names)}.",
        "channels": {"same": "", "common": "Only channels that all recordings had were kept."},
        "resample": "Trials were resampled to {:g} Hz.",
        "n_times": "The first {} samples of each trial were stored.",
    },
    "select": {
        "subjects": _only("subjects"),
        "classes": _only("classes"),
        "query": "Only the trials for which {} were used.",
        "picks": _only("channels"),
        "tmin": lambda time: f"Trials were cropped to begin at {time:g} s.",
        "tmax": lambda time: f"Trials were cropped to end at {time:g} s.",
    },
    "split": {
        "only": lambda only: f"Only the trials with {selection_text(only)} were used.",
        "column": (
            "The column {!r} assigned trials to sets. Any set that it did not name was taken from "
            "its training trials."
        ),
        "test": _held_out("test"),
        "test_by": "It was made of {}.",
        "validation": _held_out("validation"),
        "by": "It was made of {}.",
        "development": lambda share: (
            f"Of the validation trials, {percent(share)} were set aside as a development set."
        ),
        "shuffle": {
            "True": "Held-out shares were drawn at random.",
            "False": "Nothing was shuffled: validation took the first, and any test set the last.",
        },
        "seed": lambda seed: f"The seed of the split was {seed}.",
    },
    "scale": {
        "tmin": lambda tmin: f"Samples before {tmin:g} s were left out.",
        "decimate": lambda n: f"One sample in {n} was kept, without filtering." * (n > 1),
        "n_times": "The first {} of the remaining samples were used.",
        "method": {
            "standard": "Each channel was standardised by its mean and standard deviation.",
            "robust": "Each channel was scaled by its median and median absolute deviation.",
            "minmax": "Each channel was scaled to its range.",
            "baseline": "Each trial was scaled by its baseline before 0 s, for each sensor type.",
        },
        "clip": "Scaled values were clipped at plus and minus {:g}.",
        "damp": "Trials were limited to {:g} times the median trial's root mean square.",
        "align": lambda shrinkage: (
            f"Trials were whitened by Euclidean alignment {cite('he2020')}, with a shrinkage of "
            f"the covariance of {shrinkage:g}."
        ),
        "components": "The channels were reduced to {} principal components.",
        "whiten": "The principal components were whitened.",
        "per_subject": {
            "True": "These statistics came from each subject's own training trials.",
            "False": "These statistics came from the training trials of all subjects together.",
        },
        "per_recording": "Within a subject, each recording had statistics of its own.",
        "unseen": {
            "mean": "",
            "adapt": (
                "For any subject or recording with no training trials, they came from its own "
                "trials, without their labels."
            ),
        },
    },
    "augment": {
        "average": lambda n: (
            f"Training trials were averaged with up to {counted(n - 1, 'other')} of their subject "
            "and class." * (n > 1)
        ),
        "mixup": f"Training trials were blended by mixup {cite('zhang2018')}, with alpha = {{:g}}.",
        "shift": lambda share: (
            f"Training trials were shifted circularly by up to {percent(share)} of their length."
        ),
        "sensor_dropout": lambda share: (
            f"A random {percent(share)} of each training trial's channels were set to zero."
        ),
        "noise": "Gaussian noise with a standard deviation of {:g} was added to training trials.",
    },
    "train": {
        "target": lambda target: (
            f"The model predicted {series([target] if isinstance(target, str) else target)} from "
            "the trial table, and any trials with no value there were left out."
            * (target != "label")
        ),
        "task": {
            "classification": "The loss was the cross-entropy.",
            "regression": "The loss was the squared error of the standardised targets.",
            "reconstruction": "The loss was the squared error of the rebuilt trial.",
        },
        "class_weights": lambda weights: (
            "In the loss, classes were weighted by the inverse of their size."
            if weights == "balanced"
            else f"In the loss, the class weights were {settings_text(weights)}, and otherwise 1."
        ),
        "l1": "The kernels had an L1 penalty of {:g}.",
        "l2": "The kernels had an L2 penalty of {:g}.",
        "subject_l2": (
            "The subjects' parts of the subject layer had an L2 penalty of {:g}, divided by the "
            "number of training trials."
        ),
        "optimizer": {
            "adam": f"Networks were trained with Adam {cite('kingma2015')}.",
            "sgd": "Networks were trained by stochastic gradient descent.",
        },
        "momentum": "The momentum was {:g}.",
        "weight_decay": f"Decoupled weight decay {cite('loshchilov2019')} was {{:g}}.",
        "learning_rate": "The learning rate was {:g}.",
        "schedule": {
            "constant": "",
            "cosine": "It rose to that over 10% of the steps, and fell to 0 along a cosine.",
        },
        "plateau_patience": lambda n: (
            f"It was lowered after more than {counted(n, 'training epoch')} with no lower loss."
        ),
        "plateau_factor": "It was then multiplied by {:g}.",
        "plateau_threshold": "A loss counted as lower if it fell by a share of {:g}.",
        "clip_norm": "The gradient's norm was clipped at {:g}.",
        "batch_size": "Batches held up to {} trials.",
        "accumulate": lambda n: f"The gradients of {n} batches made one step." * (n > 1),
        "epochs": lambda n: f"Training lasted up to {counted(n, 'training epoch')}.",
        "steps": lambda steps: (
            "Training took up to 800 steps, or 15 training epochs if those were more."
            if steps == "auto"
            else f"Training took up to {counted(steps, 'step')}."
        ),
        "patience": lambda n: (
            f"It was set to stop after {counted(n, 'training epoch')} without improvement."
        ),
        "monitor": {
            name: f"The weights of the training epoch with the {best} were kept."
            for name, best in {
                "accuracy": "best validation accuracy",
                "balanced_accuracy": "best validation balanced accuracy",
                "auc": "best validation AUC",
                "loss": "lowest validation loss",
            }.items()
        }
        | {"none": "The weights at the end of training were kept."},
        "precision": "Training was computed in {}.",
        "seed": lambda seed: f"The seed of training was {seed}.",
        "ensemble": lambda n: (
            f"The outputs of {n} networks with different seeds were averaged." * (n > 1)
        ),
        "refit": (
            "The model was then fitted again on the training and validation trials together. Any "
            "scores and maps of the validation trials are those of the first fit."
        ),
        # How the trials were fed is told from the log, since "auto" does not say.
        "data": "",
        "checkpoint_seconds": "",
    },
}

FEEDING = {
    "resident": "All trials were held in the memory of each device.",
    "sharded": "Each device held its own part of the trials in memory.",
    "streamed": "Trials were read from the store as they were needed.",
}

_TEMPORAL, _JOCHEMS = cite("temporally-rich"), cite("jochems")
MODELS = {
    "wavenet": f"a WaveNet classifier {cite('oord2016', 'csaky2023')}",
    "lfcnn": f"an LF-CNN {cite('zubarev2019')}",
    "varcnn": f"a VAR-CNN {cite('zubarev2019')}",
    "timeconv": f"a TimeConv network {_TEMPORAL}",
    "seres": f"an SERes network {_TEMPORAL}",
    "setra": f"an SETra network {_TEMPORAL}",
    "time-autoencoder": f"a TimeAutoencoder {_TEMPORAL}",
    "resnet18": f"a ResNet-18 {cite('he2016')} on the image of channels by times",
    "googlenet": f"a GoogLeNet {cite('szegedy2015')} on the image of channels by times",
    "asrcnet": f"an ASRCNet {cite('luo2022')}",
    "cnn2d": f"a convolutional network on the image of channels by times {cite('luo2022')}",
    "lstm": f"an LSTM {cite('hochreiter1997', 'jochems')}",
    "bilstm": f"a bidirectional LSTM {cite('hochreiter1997', 'jochems')}",
    "cnn": f"a temporal convolutional network {_JOCHEMS}",
    "cnn-attention": f"a temporal convolutional network with self-attention {_JOCHEMS}",
    "cnn-multihead": f"a temporal convolutional network with multi-head attention {_JOCHEMS}",
    "feature-mlp": f"a multilayer perceptron on summary features of the channels {_JOCHEMS}",
    "eegnet": f"an EEGNet {cite('lawhern2018')}",
    "shallow": f"a shallow ConvNet {cite('schirrmeister2017')}",
    "deep4": f"a deep ConvNet {cite('schirrmeister2017')}",
    "conformer": f"an EEG Conformer {cite('song2023')}",
    "linear": "a linear model of all channels and times",
    "two-path": "a network of spatial and temporal filters, read out by their waveforms or power",
    "lda": "a ridge regression on all channels and times, solved in closed form",
    "riemann": (
        f"a ridge regression on covariance matrices in the tangent space {cite('barachant2012')}, "
        "solved in closed form"
    ),
}


def sentences(name: str, table: Table) -> Iterator[str]:
    """The sentences of one table of settings, in the order in which they take effect."""
    for key, sentence in SENTENCES[name].items():
        if (value := table.get(key)) is None:
            continue
        if isinstance(sentence, Mapping):
            yield sentence[str(value)]
        elif isinstance(sentence, str):
            yield sentence.format(value) if value else ""
        elif value or key in _ZERO_COUNTS:
            yield sentence(value)


def model_text(table: Table) -> str:
    """A resolved `model` table as a noun phrase, with every setting that has a value."""
    if "fields" in table:
        return f"a custom Flax module, {table['name']} ({settings_text(table['fields'])})"
    parts = {
        f"xDAWN's spatial filters {cite('rivet2009')}": table.get("kind") == "xdawn",
        f"subject embeddings {cite('csaky2023')}": table.get("embedding"),
        f"a subject layer {cite('defossez2023')}": table.get("subject_layer"),
        f"the {table.get('encoder')} encoder of a TimeAutoencoder {_TEMPORAL}": table.get(
            "encoder"
        ),
    }
    extras = series(part for part, is_present in parts.items() if is_present)
    fields = {key: value for key, value in table.items() if key != "encoder_run"}
    return f"{MODELS[table['name']]}{f', with {extras}' * bool(extras)} [{settings_text(fields)}]"
