"""Where a model's information lies, and what its parts have learned."""

from megjax.interpret.embeddings import Embeddings, analyse_embeddings
from megjax.interpret.gradients import Attribution, attribution
from megjax.interpret.patterns import Patterns, activation_patterns
from megjax.interpret.permutation.arrays import permutation_importance
from megjax.interpret.permutation.result import Importance
from megjax.interpret.spectra import KernelSpectra, kernel_spectra

__all__ = [
    "Attribution",
    "Embeddings",
    "Importance",
    "KernelSpectra",
    "Patterns",
    "activation_patterns",
    "analyse_embeddings",
    "attribution",
    "kernel_spectra",
    "permutation_importance",
]
