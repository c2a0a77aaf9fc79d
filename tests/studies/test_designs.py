"""Folds, pseudo-trials and shuffles of the time-resolved decoders."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from megjax.studies.designs import make_designs

LEVELS = {"subject": "ab", "session": "wxyz", "block": "pq", "n": range(3), "label": "uv"}
TRIALS = pd.MultiIndex.from_product(map(list, LEVELS.values())).to_frame(False, list(LEVELS))
CONDITIONS = st.sampled_from([None, {"block": ["p"]}, {"block": ["q"]}])


@given(
    CONDITIONS,
    CONDITIONS,
    st.sampled_from(["trial", "recording"]),
    st.integers(2, 4),
    st.integers(0, 99),
)
def test_nothing_is_on_both_sides_of_a_fold(train, test, by, n_folds, seed):
    rng = np.random.default_rng(seed)
    for design in make_designs(TRIALS, n_folds, by, seed, None, train, test):
        own = TRIALS.loc[design.rows]
        units = design.rows if by == "trial" else own["session"].to_numpy()
        for is_training, is_tested in zip(design.is_training, design.is_tested, strict=True):
            assert not set(units[is_training]) & set(units[is_tested])
        for masks, condition in ((design.is_training, train), (design.is_tested, test or train)):
            expected = own["block"].isin((condition or {}).get("block", ["p", "q"]))
            np.testing.assert_array_equal(masks.any(axis=0), expected)
        assert design.is_tested.sum(axis=0).max() == 1

        members = design.pseudo_trials(2, rng)
        assert len(np.unique(members)) == members.size > 0
        for fact in (design.targets, *design.is_training, *design.is_tested):
            np.testing.assert_array_equal(*fact[members].T)

        shuffled = design.shuffled(rng).targets
        assert (shuffled != design.targets).any()
        for tested in design.is_tested:
            cells = own["session"].to_numpy()[tested]
            before, after = (pd.crosstab(cells, y[tested]) for y in (design.targets, shuffled))
            assert before.equals(after)
