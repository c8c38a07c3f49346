"""Many objectives behind one function, so that an algorithm compiles once for all of them."""

import jax
import jax.numpy as jnp
import numpy as np

import jswarm

SHAPES = {
    "bowl": lambda x, c: jnp.sum((x - c) ** 2),
    "ripples": lambda x, c: jnp.sum((x - c) ** 2 - jnp.cos(5 * (x - c))),
    "infinite": lambda x, c: jnp.inf + x.sum(),
    "undefined": lambda x, c: jnp.nan + x.sum(),
    "constant": lambda x, c: 1 + 0 * x.sum(),
    "slope": lambda x, c: -x.sum(),
    "ledge": lambda x, c: jnp.where(x[0] < 0.9, jnp.nan, (x[0] - 0.95) ** 2),
    "cusp": lambda x, c: jnp.sqrt(x[0]) + (x[1] - 0.5) ** 2,
}
BOX = [(-5, 5)] * 2


def landscape(x, shape, centre):
    return jax.lax.switch(shape, list(SHAPES.values()), x, jnp.asarray(centre, x.dtype))


def args(shape="bowl", centre=(0.7, -1.3)):
    return np.int32(list(SHAPES).index(shape)), np.array(centre, float)


def problem(shape="ripples", bounds=BOX, centre=(0.7, -1.3)):
    return jswarm.Problem(landscape, bounds, args=args(shape, centre))


def solve(method, shape="bowl", bounds=BOX, centre=(0.7, -1.3), **keywords):
    return jswarm.minimize(landscape, bounds, args=args(shape, centre), method=method, **keywords)


class Spy:
    """A differentiable objective that notes every point at which it really runs, in float32."""

    def __init__(self):
        self.points = []

    def _note(self, x):
        self.points.extend(np.array(x).reshape(-1, x.shape[-1]))
        return np.zeros(x.shape[:-1], np.float32)

    def __call__(self, x, shape, centre):
        zero = jax.ShapeDtypeStruct((), np.float32)
        seen = jax.pure_callback(
            self._note, zero, jax.lax.stop_gradient(x), vmap_method="expand_dims"
        )
        return landscape(x, shape, centre) + seen
