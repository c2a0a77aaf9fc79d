import itertools

import mne
import numpy as np
import pandas as pd
import pytest

import megjax


@pytest.fixture
def store_of(tmp_path):
    """Makes a store from one array for each subject, in microvolts, with the same labels."""
    numbers = itertools.count()

    def make(arrays, labels, **columns):
        events = np.column_stack([np.arange(len(labels)), 0 * labels, labels + 1])
        event_id = {f"c{label}": int(label) + 1 for label in np.unique(labels)}
        metadata = pd.DataFrame(columns) if columns else None
        info = mne.create_info(arrays[0].shape[1], 100.0, "eeg")
        subjects = {
            f"s{i}": mne.EpochsArray(1e-6 * x, info, events, 0, event_id, metadata=metadata)
            for i, x in enumerate(arrays)
        }
        return megjax.prepare(subjects, tmp_path / f"store{next(numbers)}")

    return make
