"""Standard test functions, each a ``Problem`` that knows its optimum.

Most have their optimum at the origin and their variables apart, which flatters some algorithms.
Compare on ``.shifted(key).rotated(key)``.
"""

from jswarm import checks
from jswarm.benchmarks import formulas
from jswarm.benchmarks.benchmark import Benchmark, Formula

__all__ = [
    "Benchmark",
    "ackley",
    "griewank",
    "himmelblau",
    "levy",
    "rastrigin",
    "rosenbrock",
    "schwefel_1_2",
    "schwefel_2_22",
    "schwefel_2_26",
    "sphere",
    "two_n_minima",
    "zakharov",
]

# One object per formula, so that every problem of a kind shares its compiled programs.
_SPHERE = Formula(formulas.sphere, -100, 100)
_ROSENBROCK = Formula(formulas.rosenbrock, -2.048, 2.048, 1.0)
_RASTRIGIN = Formula(formulas.rastrigin, -5.12, 5.12)
_GRIEWANK = Formula(formulas.griewank, -600, 600)
_ACKLEY = Formula(formulas.ackley, -32.768, 32.768)
_SCHWEFEL_2_22 = Formula(formulas.schwefel_2_22, -10, 10)
_SCHWEFEL_1_2 = Formula(formulas.schwefel_1_2, -100, 100)
_TWO_N_MINIMA = Formula(formulas.two_n_minima, -5, 5, -2.903534027771177, -78.33233140754282)
_LEVY = Formula(formulas.levy, -10, 10, 1.0)
_ZAKHAROV = Formula(formulas.zakharov, -5, 10)
_SCHWEFEL_2_26 = Formula(formulas.schwefel_2_26, -500, 500, formulas.SCHWEFEL_HOME)
_HIMMELBLAU = Formula(formulas.himmelblau, -5, 5, (3.0, 2.0))


def sphere(dim: int) -> Benchmark:
    """``sum x_i^2`` on [-100, 100]. The minimum is 0 at the origin.

    Examples:
        >>> round(float(sphere(2)([1.0, 2.0])), 2)
        5.0
    """
    return Benchmark(_SPHERE, dim)


def rosenbrock(dim: int) -> Benchmark:
    """``sum 100 (x_i+1 - x_i^2)^2 + (1 - x_i)^2`` on [-2.048, 2.048]; 0 at all ones.

    Examples:
        >>> round(float(rosenbrock(2)([1.0, 2.0])), 2)
        100.0
    """
    return Benchmark(_ROSENBROCK, checks.count("dim", dim, 2))


def rastrigin(dim: int) -> Benchmark:
    """``sum x_i^2 + 10 - 10 cos(2 pi x_i)`` on [-5.12, 5.12]. The minimum is 0 at the origin.

    Examples:
        >>> round(float(rastrigin(2)([1.0, 2.0])), 2)
        5.0
    """
    return Benchmark(_RASTRIGIN, dim)


def griewank(dim: int) -> Benchmark:
    """``1 + sum x_i^2 / 4000 - prod cos(x_i / sqrt i)`` on [-600, 600]; 0 at the origin.

    Examples:
        >>> round(float(griewank(2)([1.0, 2.0])), 2)
        0.92
    """
    return Benchmark(_GRIEWANK, dim)


def ackley(dim: int) -> Benchmark:
    """Ackley's rippled funnel on [-32.768, 32.768]. The minimum is 0 at the origin.

    Examples:
        >>> round(float(ackley(2)([1.0, 2.0])), 2)
        5.42
    """
    return Benchmark(_ACKLEY, dim)


def schwefel_2_22(dim: int) -> Benchmark:
    """``sum |x_i| + prod |x_i|`` on [-10, 10]. The minimum is 0 at the origin.

    Examples:
        >>> round(float(schwefel_2_22(2)([1.0, 2.0])), 2)
        5.0
    """
    return Benchmark(_SCHWEFEL_2_22, dim)


def schwefel_1_2(dim: int) -> Benchmark:
    """``sum (x_1 + ... + x_i)^2`` on [-100, 100]. The minimum is 0 at the origin.

    Examples:
        >>> round(float(schwefel_1_2(2)([1.0, 2.0])), 2)
        10.0
    """
    return Benchmark(_SCHWEFEL_1_2, dim)


def two_n_minima(dim: int) -> Benchmark:
    """``sum x_i^4 - 16 x_i^2 + 5 x_i`` on [-5, 5]. The minimum is -78.332 per variable.

    Examples:
        >>> round(float(two_n_minima(2)([1.0, 2.0])), 2)
        -48.0
    """
    return Benchmark(_TWO_N_MINIMA, dim)


def levy(dim: int) -> Benchmark:
    """Levy's function on [-10, 10]. The minimum is 0 at all ones.

    Examples:
        >>> round(float(levy(2)([1.0, 2.0])), 2)
        0.12
    """
    return Benchmark(_LEVY, dim)


def zakharov(dim: int) -> Benchmark:
    """``sum x_i^2 + s^2 + s^4`` with ``s = sum i x_i / 2``, on [-5, 10]; 0 at the origin.

    Examples:
        >>> round(float(zakharov(2)([1.0, 2.0])), 2)
        50.31
    """
    return Benchmark(_ZAKHAROV, dim)


def schwefel_2_26(dim: int) -> Benchmark:
    """``sum 418.98 - x_i sin sqrt |x_i|`` on [-500, 500]. The minimum is 0 at all 420.97.

    Examples:
        >>> round(float(schwefel_2_26(2)([1.0, 2.0])), 2)
        835.15
    """
    return Benchmark(_SCHWEFEL_2_26, dim)


def himmelblau(dim: int = 2) -> Benchmark:
    """Himmelblau's function of two variables on [-5, 5]. It is 0 at (3, 2) and three more points.

    Examples:
        >>> round(float(himmelblau(2)([1.0, 2.0])), 2)
        68.0
    """
    if dim != 2:
        raise ValueError(f"himmelblau has 2 variables, got dim={dim!r}")
    return Benchmark(_HIMMELBLAU, dim)
