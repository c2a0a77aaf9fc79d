"""An importance map in words: how it was made, and what it shows."""

import numpy as np

from megjax.errors import check_choice
from megjax.ingest.geometry import locations
from megjax.interpret.permutation.statistics import ALPHA, TESTS, Correction, MapStatistics
from megjax.prose import counted, joined, range_text, series
from megjax.references import cite
from megjax.stats.wording import AT_CHANCE, describe_sign_flips


def describe_map(result: MapStatistics, correction: Correction | None) -> str:
    check_choice("correction", correction, (*TESTS, None))
    settings, is_kernels = result.settings, result.settings["score"] == "output_deviation"
    whose = f" of {settings['model']}" if "model" in settings else ""
    measure = "the change in each kernel's output" if is_kernels else f"the {result.measure}"
    when = (
        "one part of the scaled input was left intact and the rest shuffled, compared with "
        "shuffling all of it"
        if settings["inverse"]
        else "one part of the scaled input was shuffled"
    )
    trials = counted(settings["n_trials"], f"{settings.get('on', '')} trial".strip())
    subset = f" in the subset {settings['subset']}" if settings.get("subset") else ""
    return joined(
        f"Permutation importance {cite('breiman2001', 'csaky2023')}{whose} over "
        f"{result.over.replace('_', ' and ')} was {measure} when {when}.",
        f"It was measured on {trials} of {counted(len(result.subjects), 'subject')}{subset}.",
        f"The maps of {settings['n_runs']} runs, each of its own trials, were averaged with "
        "weights for their numbers of trials."
        if settings.get("n_runs", 1) > 1
        else "",
        f"The kernels were {series(result.axes['kernel'])}." if "kernel" in result.axes else "",
        _parts(result),
        _shuffle(result),
        f"Values are means of {counted(settings['n_permutations'], 'permutation')}, drawn with the "
        f"seed {settings['seed']}.",
        "The model was run in bfloat16." * (settings.get("precision") == "bfloat16"),
        "Intervals over subjects are 95% t-intervals." * (len(result.subjects) > 1),
        _test(result, correction) if correction and result.is_testable else "",
        AT_CHANCE * result.at_chance,
    )


def _parts(result: MapStatistics) -> str:
    parts = []
    if "channel" in result.axes:
        parts.append(_groups(result))
    if result.domain is not None:
        parts.append(_spans(result))
    what = "the subject's embedding within " * (result.over == "embedding")
    return f"A part was {what}{', within '.join(parts)}."


def _groups(result: MapStatistics) -> str:
    count, sizes = len(result.members), sorted({len(group) for group in result.members})
    size = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else sizes[0]
    if sizes == [1]:
        return f"one of {counted(count, 'channel')}"
    if result.members != result.sites:
        return f"one of {count} neighbourhoods of {size} channels, at a location and its 3 nearest"
    if result.sites == locations(result.info):
        return f"the {size} channels at one of {count} sensor locations"
    return f"one of {counted(count, 'group')} of {size} channels ({series(result.axes['channel'])})"


def _spans(result: MapStatistics) -> str:
    unit, limits = result.unit, result.limits
    spans = counted(len(limits), "time window" if result.domain == "time" else "frequency band")
    if result.span_names or len(limits) == 1:
        labels = result.span_names or [range_text(limits[0][0], limits[0][1], unit)]
        listed = "; ".join(labels).replace("\n", ", ")
        ends = "samples" if result.domain == "time" else "Fourier bins"
        return f"{'one of ' * (len(limits) > 1)}{spans} (by the {ends} in each: {listed})"
    first, last = (range_text(low, high, unit) for low, high in (limits[0], limits[-1]))
    width = f"{result.settings['width']:.4g} {unit} wide and " if "width" in result.settings else ""
    return (
        f"one of {spans}, which were {width}{abs(limits[1][0] - limits[0][0]):.4g} {unit} apart "
        f"(the first at {first}, and the last at {last})"
    )


def _shuffle(result: MapStatistics) -> str:
    is_within = result.settings["shuffle"] == "within"
    if result.over == "embedding":
        how = (
            "reordered the embedding's values" if is_within else "took another subject's embedding"
        )
    elif is_within:
        how = (
            f"reordered the {'times' if result.over == 'sensors' else 'channels'} within each trial"
        )
    else:
        values = "Fourier coefficients" if result.domain == "frequency" else "values"
        how = f"took the {values} from another trial of the same subject"
    return f"Shuffling {how}."


def _test(result: MapStatistics, correction: Correction) -> str:
    score = result.settings["score"]
    effect = "importance, less its expectation under shuffled labels,"
    if score in ("auc", "r2", "correlation", "mae"):
        effect = f"change in {'AUC' if score == 'auc' else 'correlation'}"
    return (
        f"Each subject's {effect} was tested against 0 by "
        f"{describe_sign_flips(len(result.subjects), correction)}."
    )


def caption_map(result: MapStatistics, correction: Correction | None) -> str:
    check_choice("correction", correction, (*TESTS, None))
    if result.at_chance:
        return "The model scores at chance on these trials, so this map means nothing."
    where = []
    for axis, value in result.peak.items():
        if axis != result.domain:
            where.append(f"{'in the kernel' if axis == 'kernel' else 'at'} {value}")
        elif result.span_names:
            name = result.span_names[result.axes[axis].index(value)].replace("\n", ", ")
            where.append(f"in the {'window' if axis == 'time' else 'band'} {name}")
        else:
            where.append(f"around {round(value, 9) + 0.0:.3g} {result.unit}")
    return joined(
        f"Importance is highest {', '.join(where)}, where the {result.measure} is "
        f"{np.nanmax(result.values):.3g}.",
        _significance(result, correction) if correction and result.is_testable else "",
    )


def _significance(result: MapStatistics, correction: Correction) -> str:
    if not result.can_be_significant:
        return (
            f"A test over {len(result.subjects)} subjects cannot reach p < {ALPHA}, which takes 5."
        )
    mask = result.p_values(correction) < ALPHA
    nouns = {"channel": "sensor groups", "time": "windows", "frequency": "bands"}
    noun = nouns[next(iter(result.axes))] if len(result.axes) == 1 else "parts"
    return (
        f"It is significant in {mask.sum() or 'none'} of the {mask.size:,} {noun} (p < {ALPHA}, "
        f"{TESTS[correction]})."
    )
