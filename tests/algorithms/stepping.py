"""Sweeps that share one compiled program for an algorithm's step test and its orderings."""

import functools

import jax
import numpy as np

import jswarm
from jswarm.benchmarks import formulas
from jswarm.parts import randomness

DIM = 10
RANGES = {"sphere": 100, "rosenbrock": 2.048, "rastrigin": 5.12, "two_n_minima": 5}


def family(x, which, shift):
    return jax.lax.switch(which, [getattr(formulas, name) for name in RANGES], x - shift)


def problem(name, shift=0.0, bounds=None):
    """One of the functions, with its optimum moved by a share of the range's half."""
    half = RANGES[name]
    with jax.enable_x64():
        args = np.int32(list(RANGES).index(name)), np.full(DIM, shift) * half
        return jswarm.Problem(family, bounds or [(-half, half)] * DIM, args=args)


def sweep(algorithm, iterations):
    seeds = 8 if hasattr(algorithm, "fit") else 32  # A model is dear, and its effects are large.
    with jax.enable_x64():
        return jswarm.sweep(algorithm, seeds, iterations)[:]


def median(algorithm, iterations):
    return np.median(sweep(algorithm, iterations).fun)


def steps(algorithm, done, seeds=range(3)):
    """For some seeds, the states before and after the step that follows ``done`` others."""
    before, after = sweep(algorithm, done), sweep(algorithm, done + 1)
    return [(before[seed].state, after[seed].state) for seed in seeds]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _draw(words, iteration, law, shape, stream):
    key = randomness.key_at(words, iteration + 1)
    return law(key if stream is None else jax.random.fold_in(key, stream), shape, float)


def drawn(state, law, shape, stream=None):
    """The random numbers that the step from this state draws."""
    with jax.enable_x64():
        return np.array(_draw(state.key, state.iteration, law, shape, stream))


def rows(*arrays):
    """Copies of (dim, particles) arrays, with a row for each particle."""
    return [np.array(array).T for array in arrays]


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def both_ways(f, x, b, dx, half):
    """Algorithm 1 of the Kaczmarz paper for one particle: its point, its bias and the branch."""
    for sign in (1, -1):
        trial = np.clip(x + b + sign * dx, -half, half)
        if f(trial) < f(x):
            return trial, 0.2 * b + sign * 0.4 * dx, sign
    return x, 0.5 * b, 0
