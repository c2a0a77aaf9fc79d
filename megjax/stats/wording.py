"""The tests over times, bands or sensors, in the words of a Methods section."""

from megjax.references import cite

AT_CHANCE = (
    "The model did not score above chance on these trials in a permutation test, so the map cannot "
    "be interpreted."
)

_SIGN_FLIPS = 4096


def describe_correction(correction: str) -> str:
    if correction == "max":
        return f"corrected for multiple comparisons by the maximum statistic {cite('nichols2002')}"
    return (
        "corrected for multiple comparisons by the summed statistic of clusters of neighbours with "
        f"an uncorrected p below 0.05 {cite('maris2007')}"
    )


def describe_sign_flips(n_subjects: int, correction: str) -> str:
    count = f"all {2**n_subjects:,}" if 2**n_subjects <= _SIGN_FLIPS else f"{_SIGN_FLIPS:,} random"
    return (
        f"a one-sided sign-flip test over the {n_subjects} subjects, with {count} patterns of "
        f"signs, {describe_correction(correction)}"
    )
