import jax
import jax.numpy as jnp
import pytest

import lqflow
from lqflow.kernels.each_link import for_each_link
from tests.helpers import assert_trees_close
from tests.kernels.compare import noise, with_pullback

FUNCTIONS = {
    "products": lambda a, b, w: (a @ b[0].conj().T @ a, b @ a, a[0] @ b, w @ w),
    "contractions": lambda a, b, w: (
        jnp.einsum("kij,kjl->lki", b, b),
        jnp.einsum("kij,ji->k", b, a),
        jnp.tensordot(w, b, 1),
        a.real @ a.imag,
    ),
    "calls and control": lambda a, b, w: (
        jax.nn.relu(jnp.trace(a).real) * jnp.linalg.matrix_power(a, 3),
        jax.lax.fori_loop(0, 2, lambda _, m: m @ b[1], a),
        jnp.where(a[0, 0].real > 0, a, b[0]),
        lqflow.exp(lqflow.project_to_algebra(a)),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_vmap_and_so_does_its_gradient(name):
    arrays = noise(0, (5, 3, 3)), noise(1, (5, 2, 3, 3)), noise(2, (1, 2), False)

    def plain(a, b, w):
        return jax.vmap(FUNCTIONS[name], (0, 0, None))(a, b, w[0])

    found = jax.jit(with_pullback(lambda *each: for_each_link(FUNCTIONS[name], *each)))(*arrays)
    assert_trees_close(found, jax.jit(with_pullback(plain))(*arrays))


def test_no_batched_product_of_complex_matrices_is_left():
    def power(links):
        return for_each_link(lambda a: jnp.linalg.matrix_power(a, 3), links)

    assert "dot_general" not in str(jax.make_jaxpr(power)(noise(0, (5, 3, 3))))
