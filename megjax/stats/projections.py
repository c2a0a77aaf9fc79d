"""Maps of points in two or a few dimensions, by scikit-learn."""

import numpy as np

_PERPLEXITY = 30


def principal_components(points: np.ndarray) -> np.ndarray:
    from sklearn.decomposition import PCA

    return PCA(min(len(points) - 1, points.shape[1]), svd_solver="full").fit_transform(points)


def tsne(points: np.ndarray, seed: int) -> np.ndarray:
    from sklearn.manifold import TSNE

    perplexity = min(_PERPLEXITY, max(1, (len(points) - 1) / 3))
    init = "pca" if min(points.shape) > 2 else "random"
    return TSNE(perplexity=perplexity, init=init, random_state=seed).fit_transform(points)
