"""What ``find_roots`` returns."""

from typing import Any

import jax
import numpy as np

from jswarm.drivers.result import Result
from jswarm.drivers.stopping import Status
from jswarm.pytree import pytree
from jswarm.solvers.roots.equations import Equations, residual
from jswarm.solvers.roots.line import Line
from jswarm.solvers.roots.system import System


@pytree
class Roots(Result):
    """A ``Result`` with a row of ``x``, an entry of ``fun`` and one of ``isolated`` for each root.

    Attributes:
        isolated: False for a row that stands for a stretch, a curve or a region of roots.
        closest: The evaluated point with the least residual, in the form of a row of ``x``.
    """

    isolated: Any = None
    closest: Any = None

    __repr__ = Result.__repr__


def conclude(
    equations: Equations, search: Line | System, status: Status, history: list[float]
) -> Roots:
    """The roots in order, in the user's structure."""
    points, layout = equations.whole(search.x) + 0.0, equations.layout
    # By each variable in turn, where a difference in the last digits does not count.
    sizes = np.abs(points).max(axis=0, initial=1e-300)
    order = np.lexsort((*points.T[::-1], *np.round(points / sizes, 12).T[::-1]))
    scalar = jax.tree_util.treedef_is_leaf(layout.structure) and layout.shapes == ((),)
    structured = np.asarray if scalar else layout.unflatten
    closest = structured(equations.whole(equations.closest))
    return Roots(
        x=structured(points[order]),
        fun=residual(search.values[order]),
        success=bool(len(points)) and status != Status.INTERRUPTED,
        status=status,
        nit=len(history),
        nfev=equations.evaluations,
        njev=0,
        violation=0.0 if len(points) else equations.least,
        history=np.array(history),
        state=None,
        isolated=search.isolated[order],
        closest=closest,
        _message=_message(equations, search, status, closest),
    )


def _message(equations: Equations, search: Line | System, status: Status, closest: Any) -> str:
    count, spread = len(search.x), np.sum(~search.isolated)
    if count:
        text = f"Found {count} root{'s' * (count > 1)}."
    elif equations.least == np.inf:
        text = "No root was found: every evaluated point gave NaN or infinity."
    else:
        place = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), closest)
        place = f" at {place}" if equations.layout.dim <= 4 else ""
        text = f"No root was found. The least residual is {equations.least:.3g}{place}"
        text += (
            ", which is underflow." if equations.least == 0 and status == Status.CONVERGED else "."
        )
    if spread:
        which = "The roots are" if spread == count else "Some roots are"
        text += f" {which} not isolated: x holds only a sample of them."
    if status == Status.MAX_EVALS:
        return f"{text} The budget of evaluations is spent, so there may be more."
    if status == Status.INTERRUPTED:
        return f"{text} Interrupted, so there may be more."
    if search.unresolved:
        return f"{text} In places the function is too rough to follow, so there may be more."
    return text
