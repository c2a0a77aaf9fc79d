"""Permutation importance, beside a PyTorch loop of one forward pass a part, and beside captum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from captum.attr import FeaturePermutation
from torch.nn import functional as F

from bench.pairs import SIZES, Pair
from bench.timing import DEVICE, Contender, check_same, race, timed
from megjax.interpret import Importance, permutation_importance
from megjax.interpret.kernels import Kernels, choose_kernels
from megjax.interpret.permutation.shuffles import other_trials

# Parts that the baselines are timed on. Each part costs them the same, so the time is scaled.
_TIMED_PARTS = 2
_SMALL_BATCH = 16
# Models whose forward pass is so slow that they get a few trials and a few parts.
SLOW = (
    *("timeconv", "resnet18", "googlenet", "asrcnet", "cnn2d"),
    *("lstm", "bilstm", "cnn", "cnn-attention", "cnn-multihead", "feature-mlp"),
)


def _request(name: str, over: str, n_channels: int, n_times: int) -> dict[str, Any]:
    """For the WaveNet its paper's: 100 ms and 5 Hz at 250 Hz, triplets and sets of four of them."""
    channels = np.arange(n_channels)
    if name in SLOW:
        groups = np.array_split(channels, 8)
        sliding = {"window": n_times // 8, "step": n_times // 8}
    elif name == "wavenet":
        size = 3 if over == "sensors" else 12
        groups = [(start + np.arange(size)) % n_channels for start in channels[::3]]
        sliding = {"window": 5 if over == "frequency" else 26, "step": 13 if "_" in over else 1}
    else:
        groups, sliding = list(channels.reshape(-1, 2)), {"window": 12, "step": n_times // 64}
    if over == "sensors":
        return {"groups": groups}
    return sliding | ({"groups": groups} if "sensors" in over else {})


def _perturber(pair: Pair, result: Importance) -> Callable[[int], torch.Tensor]:
    """Gives the input with one part replaced, from the same donors as megjax drew."""
    x = pair.inputs()[0]
    other = x[other_trials(pair.subject, np.random.default_rng([0, 0]))]
    is_spectral = result.domain == "frequency"
    base, donor = (torch.fft.rfft(x), torch.fft.rfft(other)) if is_spectral else (x, other)
    spans = (
        np.round(np.array(result.limits) * (x.shape[2] if is_spectral else 1)).astype(int).tolist()
    )
    spans = spans or [[0, x.shape[2]]]
    groups: list[Any] = result.members or [slice(None)]

    def perturb(part: int) -> torch.Tensor:
        group, (first, last) = groups[part // len(spans)], spans[part % len(spans)]
        changed = base.clone()
        changed[:, group, first : last + 1] = donor[:, group, first : last + 1]
        return torch.fft.irfft(changed, x.shape[2]) if is_spectral else changed

    return perturb


def _ours(pair: Pair, **options: Any) -> Importance:
    arguments = pair.model, pair.variables, pair.x, pair.y
    return permutation_importance(*arguments, subject=pair.subject, n_permutations=1, **options)


def _in_best_batches(twin: Callable[..., torch.Tensor], pair: Pair) -> Callable[..., torch.Tensor]:
    """The twin as a function of trials, run on all at once or in batches, whichever is faster.

    On a CPU, each array of over 32 MiB comes as fresh pages from the system. A large batch would
    be charged for faulting those in, which takes long and varies from one process to the next.
    """
    x, *subject = pair.inputs()

    @torch.inference_mode()
    def forward(size: int, trials: torch.Tensor) -> torch.Tensor:
        batches = zip(*(tensor.split(size) for tensor in (trials, *subject)), strict=True)
        return torch.cat([twin(*batch) for batch in batches])

    def seconds(size: int) -> float:
        return min(Contender(partial(forward, size, x)).seconds() for _ in range(2))

    sizes = [len(x), _SMALL_BATCH] if len(x) > _SMALL_BATCH else []
    return partial(forward, min(sizes, key=seconds, default=len(x)))


def importance(name: str, over: str, n_trials: int | None = None) -> dict[str, Any]:
    pair = Pair.make(name, n_trials or (min(16, SIZES[name][0]) if name in SLOW else None))
    request = _request(name, over, *pair.x.shape[1:])
    ours = partial(_ours, pair, over=over, **request)
    result, first_call = timed(ours)
    x, labels = pair.inputs()[0], pair.labels()
    perturb, n_parts = _perturber(pair, result), result.values.size
    some = np.argsort(np.abs(result.values.ravel()))[-_TIMED_PARTS:]
    twins = {"PyTorch": _in_best_batches(pair.twin, pair)}
    if name == "wavenet":
        twins["PyTorch, stride 2"] = _in_best_batches(pair.strided_twin(), pair)

    def loss(twin: Any, trials: torch.Tensor) -> torch.Tensor:
        return F.cross_entropy(twin(trials).double(), labels)

    @torch.inference_mode()
    def loop(twin: Any) -> torch.Tensor:
        return torch.stack([loss(twin, perturb(part)) for part in some]) - loss(twin, x)

    # An untrained model's loss can move by less than float32 resolves, so that much is let pass.
    floor = 1e-4 * np.log(SIZES[name][3])
    found = [*result.values.ravel()[some], floor]
    error = max(check_same(found, [*loop(twin).tolist(), floor], 2e-2) for twin in twins.values())
    scale = (n_parts + 1) / (_TIMED_PARTS + 1)
    contenders = {"megjax": Contender(ours)}
    contenders |= {label: Contender(partial(loop, twin), scale) for label, twin in twins.items()}
    if over in ("time", "sensors"):
        axis = 1 if over == "sensors" else 2
        ids = torch.arange(x.shape[axis], device=DEVICE) * _TIMED_PARTS // x.shape[axis]
        mask = (ids[None, :, None] if axis == 1 else ids[None, None]).expand(1, *x.shape[1:])
        captum = FeaturePermutation(partial(loss, twins["PyTorch"]))
        contenders["captum"] = Contender(lambda: captum.attribute(x, feature_mask=mask), scale)
    if name == "wavenet" and over in ("time", "sensors"):
        contenders["megjax, bfloat16"] = Contender(lambda: ours(precision="bfloat16"))
    times = race(contenders)
    times["megjax"]["first_call"] = first_call
    return {"size": f"{pair.size()}, {n_parts} parts", "error": error, "contenders": times}


def _kernel_outputs(pair: Pair, kernels: Kernels, trials: torch.Tensor) -> list[torch.Tensor]:
    """Every kernel's output from one pass, which stops before the last layer that is read."""
    convolutions, inputs = pair.twin.wavenet.cnn_layers[: len(kernels)], []
    hooks = [
        conv.register_forward_pre_hook(lambda _, given: inputs.append(given[0]))
        for conv in convolutions
    ]
    inputs.append(pair.twin.features(trials, pair.inputs()[1], len(kernels) - 1))
    for hook in hooks:
        hook.remove()
    return [
        F.conv1d(
            x[:, source, None], conv.weight[target, source][None, None], dilation=conv.dilation
        )
        for conv, x, pairs in zip(convolutions, inputs, kernels, strict=True)
        for source, target in pairs
    ]


def kernel_importance(n_trials: int = 4) -> dict[str, Any]:
    """Five kernels of each of six layers, over ten windows.

    A kernel's output is measured at every step, so the twin with stride 2 cannot give it.
    """
    pair = Pair.make("wavenet", n_trials)
    kernels = choose_kernels(pair.model, pair.variables, pair.x.shape[1:], 5, seed=0)
    ours = partial(_ours, pair, window=26, step=25, kernels=kernels)
    result, first_call = timed(ours)
    x, perturb = pair.inputs()[0], _perturber(pair, result)

    @torch.inference_mode()
    def loop() -> torch.Tensor:
        clean, changed = (_kernel_outputs(pair, kernels, trials) for trials in (x, perturb(0)))
        return torch.stack(
            [(a - b).norm(dim=2).mean() for a, b in zip(clean, changed, strict=True)]
        )

    error, n_parts = check_same(result.values[:, 0], loop()), result.values.shape[1]
    times = race({"megjax": Contender(ours), "PyTorch": Contender(loop, (n_parts + 1) / 2)})
    times["megjax"]["first_call"] = first_call
    return {"size": f"{pair.size()}, {n_parts} parts", "error": error, "contenders": times}
