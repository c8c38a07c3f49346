"""Settings for the tests and the docstring examples alike."""

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")
