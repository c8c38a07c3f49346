import jax
import numpy as np
import pytest

import jswarm

KEY = jax.random.key(0)
BOX = [(-2, 3)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def lab(**keywords):
    algorithm = jswarm.pso(jswarm.Problem(None, **{"bounds": BOX} | keywords), particles=8)
    return algorithm, jax.jit(type(algorithm).init)(algorithm, KEY)


def test_asking_and_telling_is_the_run_itself():
    algorithm, state = lab()
    assert state.evaluations == 0
    for _ in range(6):
        state = algorithm.tell(state, bowl(np.asarray(algorithm.ask(state))))
    twin = jswarm.pso(jswarm.Problem(bowl, BOX), particles=8)
    expected = jswarm.run(twin, KEY, 5).state
    assert (state.iteration, state.evaluations) == (5, 48)
    np.testing.assert_allclose(state.positions, expected.positions, atol=1e-5)
    np.testing.assert_allclose(state.best_value, expected.best_value, atol=1e-5)


def test_failed_points_are_told_as_nan_or_none():
    algorithm, state = lab()
    state = algorithm.tell(state, [np.nan] * 8)
    assert state.best_value == np.inf
    points = np.asarray(algorithm.ask(state))
    state = algorithm.tell(state, [None, 3, np.nan, 2.5, None, 7, 7, 7])
    assert state.best_value == 2.5 and state.evaluations == 16
    np.testing.assert_array_equal(state.best_position, points[3])
    assert np.isfinite(np.asarray(algorithm.ask(state))).all()


def test_a_saved_state_asks_for_the_same_points(tmp_path):
    algorithm, state = lab()
    for _ in range(2):
        jswarm.save(tmp_path / "lab.npz", state)
        loaded = jswarm.load(tmp_path / "lab.npz", lab()[0])
        np.testing.assert_array_equal(algorithm.ask(loaded), algorithm.ask(state))
        state = algorithm.tell(loaded, np.arange(8))


def test_structure_sign_integers_and_constraints():
    algorithm, state = lab(
        bounds=jswarm.Box(0, {"layers": 9, "heat": 1.0}),
        integrality={"layers": True, "heat": False},
        constraints=jswarm.Constraint(lambda p: p["layers"], upper=4),
        maximize=True,
    )
    for _ in range(5):
        asked = jax.device_get(algorithm.ask(state))
        assert (asked["layers"] % 1 == 0).all() and asked["heat"].shape == (8,)
        state = algorithm.tell(state, asked["layers"] + asked["heat"])
    assert state.best_position["layers"] == 4 and 4.5 < state.best_value <= 5


def test_mistakes_are_named():
    algorithm, state = lab()
    with pytest.raises(ValueError, match=r"shape \(3,\).*\(8,\)"):
        algorithm.tell(state, [1, 2, 3])
    with pytest.raises(TypeError, match="values must be numbers"):
        algorithm.tell(state, ["failed"] * 8)
    with pytest.raises(TypeError, match="ask and tell"):
        algorithm.step(state)
