"""The stand-ins for MNE 1.9 give what the newest MNE does."""

import json

import mne
import pytest

from helpers import eeg_info, make_raw
from megjax.store import older_mne

pytestmark = pytest.mark.skipif(
    not hasattr(mne.channels, "read_meg_canonical_info"), reason="this MNE lacks the originals"
)


def test_the_neuromag_sensors_are_mnes():
    expected = mne.channels.read_meg_canonical_info("neuromag")
    assert mne.utils.object_diff(older_mne.neuromag_info(), expected) == ""


def test_an_info_goes_to_json_and_back_as_in_mne():
    raw = make_raw().set_meas_date(0).set_eeg_reference(projection=True)
    for info in (raw.info, eeg_info(), older_mne.neuromag_info()):
        saved = info.to_json_dict()
        assert json.dumps(older_mne.to_json_dict(info)) == json.dumps(saved)
        restored = older_mne.from_json_dict(saved), mne.Info.from_json_dict(saved)
        assert mne.utils.object_diff(*restored) == ""
