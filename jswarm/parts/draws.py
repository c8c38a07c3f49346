"""One block of random words for a step, read in whichever way the step's stage needs."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.parts.randomness import random_words
from jswarm.pytree import working_dtype

_BELL_SCALE = math.pow((256**2 - 1) / 3, -0.5)


def _real(bits: Array) -> Array:
    return bits.astype(jnp.int32).astype(working_dtype())


class Draws(NamedTuple):
    """A word for each coordinate of each particle, and two more for each particle."""

    words: Array

    @staticmethod
    def of(key: Array, dim: int, particles: int) -> "Draws":
        """Draw them all at once, so that the generator is compiled once."""
        return Draws(random_words(key, (dim + 2, particles)))

    @property
    def uniform(self) -> Array:
        """Numbers in (0, 1), shape (dim, particles)."""
        return (_real(self.words[2:] >> 9) + 0.5) * 2.0**-23

    @property
    def coin(self) -> Array:
        """Fair coins that are independent of ``uniform``."""
        return (self.words[2:] & 1) == 1

    @property
    def pair(self) -> tuple[Array, Array]:
        """Two independent arrays in [0, 1), shape (dim, particles)."""
        return _real(self.words[2:] >> 16) * 2.0**-16, _real(self.words[2:] & 0xFFFF) * 2.0**-16

    @property
    def bell(self) -> Array:
        """Nearly normal numbers, shape (dim, particles): the standardised sum of four bytes."""
        halves = (self.words[2:] & 0x00FF00FF) + ((self.words[2:] >> 8) & 0x00FF00FF)
        return (_real((halves >> 16) + (halves & 0xFFFF)) - 510) * _BELL_SCALE

    def each(self, which: int) -> Array:
        """One of two numbers in (0, 1) per particle, independent of all the above."""
        return (_real(self.words[which] >> 9) + 0.5) * 2.0**-23
