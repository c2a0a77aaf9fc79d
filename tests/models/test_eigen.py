import re

import jax
import jax.numpy as jnp
import numpy as np

from megjax.models.eigen import eigh

ROOTS = np.random.default_rng(0).standard_normal((2, 3, 4, 4), np.float32)
MATRICES = ROOTS @ ROOTS.swapaxes(2, 3) + np.eye(4, dtype="f4")


def test_values_and_gradients_are_numpys():
    values, vectors = jax.vmap(eigh)(MATRICES)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(MATRICES), rtol=1e-5)
    np.testing.assert_allclose(MATRICES @ vectors, vectors * values[:, :, None], atol=1e-4)
    gradient = jax.grad(lambda x: jnp.log(eigh(x)[0]).sum())(MATRICES)
    np.testing.assert_allclose(gradient, np.linalg.inv(MATRICES), atol=1e-5)


def test_the_gradient_of_a_matrix_logarithm_is_jaxs():
    def gradient(decompose):
        def total(x):
            values, vectors = decompose(x)
            return jnp.sum(ROOTS * ((vectors * jnp.log(values)[:, :, None]) @ vectors.mT))

        return jax.jit(jax.grad(total))(MATRICES)

    np.testing.assert_allclose(gradient(eigh), gradient(jnp.linalg.eigh), atol=1e-5)


def test_lapack_never_gets_a_batch():
    """Batches from as many threads as there are cores would hang the process."""
    text = jax.jit(jax.vmap(eigh)).lower(MATRICES).as_text()
    assert re.findall(r"@lapack_ssyevd.*: \(tensor<(\w+)>\)", text) == ["4x4xf32"]
