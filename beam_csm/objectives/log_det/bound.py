"""Log-det's bound on the optimum, from the concavity of the log-determinant.

Write a·K(x, y) as φ(x)·φ(y), so that f(S) = log det(I + Σ_{x∈S} φ(x)φ(x)ᵀ). A *design* is any
points y with weights w_y ≥ 0. It has the matrix W = I + Σ w_y φ(y)φ(y)ᵀ, and leaves each point the
*variance* v(x) = φ(x)ᵀW⁻¹φ(x). Log det lies below its tangent at W, and grows with its matrix:

    f(S) ≤ log det W − Σ w_y v(y) + Σ_{x∈S} v(x)        f(S) ≤ log det W + Σ_{x∈S} log(1 + v(x))

Every design gives valid bounds. The first is least where the largest variances are level.

Evicted points in few dimensions are remembered as boxes. √v is a norm of φ that is at most its
length, so within a box √v differs from that at the centre by at most the distance between the φs.
In more dimensions the members at the first eviction become the *anchor*, a design that is kept with
the k largest variances that it leaves to evicted points.
"""

from typing import NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import largest
from beam_csm.objectives.bounds import boxes
from beam_csm.objectives.bounds.boxes import Boxes
from beam_csm.objectives.bounds.summaries import joined, parts_of
from beam_csm.objectives.log_det.cholesky import factorise, solve
from beam_csm.objectives.log_det.rows import Rows

_FEWEST_AXES_FOR_AN_ANCHOR, _MOST_ANCHOR_NUMBERS = 4, 2**16
_WORK = 200_000_000  # multiplications
_ROUNDS, _STEPS_PER_ROUND = 6, 8
_POINTS_AT_ONCE = 256
_LIGHTEST = 0.01
_ROUNDING = 1e-12  # of the scale, from which a variance is a difference


class Outline(NamedTuple):
    """Attributes:
    boxed: empty if some evicted points have no boxes.
    anchor: its points, which may be none.
    """

    axes: int
    boxed: Floats
    anchor: Floats
    weight: float
    variances: Floats

    @classmethod
    def read(cls, outline: Floats, axes: int) -> Self:
        """What is known of points with other axes, as after an odd first vector, is of no use."""
        stored_axes, boxed, anchor, weight, variances = parts_of(outline, 5)
        if not np.isfinite(outline).all() or (weight < 0).any():
            raise ValueError("the outline of evicted events is out of range")
        if not axes or stored_axes.sum() != axes:
            boxed = anchor = variances = np.empty(0)
        return cls(axes, boxed, anchor.reshape(-1, axes or 1), float(weight.sum()), variances)

    def design(self, objective: Rows) -> "_Design":
        return _Design(objective, self.anchor, np.full(len(self.anchor), self.weight))


UNKNOWN = joined(0, (), (), (), ())


def widened(objective: Rows, k: int, members: Integers, earlier: Floats, rows: Integers) -> Floats:
    """The outline, once these rows are evicted too."""
    axes, points, is_new = objective.points.shape[1], objective.points[rows], not len(earlier)
    known = Outline.read(earlier, axes)
    if len(known.boxed) or (is_new and 0 < axes <= boxes.MOST_AXES):
        bandwidth = objective.similarity.bandwidth
        known = known._replace(
            boxed=Boxes.read(known.boxed, axes).plus(points, bandwidth, len(objective)).flat()
        )
    if is_new and axes >= _FEWEST_AXES_FOR_AN_ANCHOR and len(members):
        anchor = objective.points[members[:: -(-len(members) * axes // _MOST_ANCHOR_NUMBERS)]]
        anchored = known._replace(anchor=anchor, weight=len(members) / len(anchor))
        if _by_anchor(objective, k, anchored) < k * np.log1p(objective.scale):
            known = anchored
    if len(known.anchor) and len(rows):
        variances = known.design(objective).variances(points)
        known = known._replace(variances=largest(k, known.variances, variances))
    return joined(*known)


class _Design:
    def __init__(self, objective: Rows, points: Floats, weights: Floats) -> None:
        self._objective, self._points, self._roots = objective, points, np.sqrt(weights)[:, None]
        self._factor = objective.scaled_similarities(points, points) * self._roots * self._roots.T
        self.value = float(factorise(self._factor, 0)[-1])

    def variances(self, points: Floats) -> Floats:
        objective, found = self._objective, np.empty(len(points))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            cross = objective.scaled_similarities(self._points, points[part]) * self._roots
            found[part] = solve(self._factor, cross, objective.scale, False)
        return np.maximum(found, 0.0)

    def bound(self, k: int, own: float, variances: Floats) -> float:
        """`own` is Σ w_y v(y), and `variances` are at least those of all events."""
        leading = largest(k, variances) + 2 * _ROUNDING * self._objective.scale
        return self.value + float(min(leading.sum() - own, np.log1p(leading).sum()))


def _by_anchor(objective: Rows, k: int, known: Outline) -> float:
    design = known.design(objective)
    own = known.weight * float(design.variances(known.anchor).sum())
    return design.bound(k, own, np.append(design.variances(objective.points), known.variances))


def bound(
    objective: Rows, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats
) -> float:
    """The least bound of a few designs. The first is the members, and each is more level."""
    known = Outline.read(outline, objective.points.shape[1])
    least = _by_anchor(objective, k, known) if len(known.anchor) else np.inf
    points, reach, copies = _events(objective, k, known.boxed)
    unplaced = np.expm1(evicted) if len(points) == len(objective) else np.empty(0)
    weights = np.zeros(len(points))
    weights[list(members)] = 1.0
    spent = 0
    for _ in range(_ROUNDS if members and len(unplaced) < k else 0):
        support = weights.nonzero()[0]
        design = _Design(objective, points[support], weights[support])
        variances = design.variances(points)
        most = np.minimum((np.sqrt(variances) + reach) ** 2, objective.scale)
        leading = np.append(most.repeat(copies), unplaced)
        least = min(least, design.bound(k, float((weights * variances).sum()), leading))
        spent += len(points) * len(support) * (len(support) // 2 + points.shape[1])
        spent += _STEPS_PER_ROUND * (len(support) + k) ** 3
        if spent > _WORK:
            break
        weights = _levelled(objective, k, points, weights, variances)
    return least


def _events(objective: Rows, k: int, stored: Floats) -> tuple[Floats, Floats, Integers]:
    """The rows and then the boxes' centres; how far φ reaches from each; how often each counts."""
    rows = len(objective)
    if not len(stored):
        return objective.points, np.zeros(rows), np.ones(rows, np.int64)
    boxed = Boxes.read(stored, objective.points.shape[1])
    # With cosines, a centre would not have length 1.
    centres = (boxed.lows + boxed.highs) / 2
    if objective.similarity.bandwidth is None:
        centres[~centres.any(axis=1), 0] = 1.0
        centres /= np.abs(centres).max(axis=1, keepdims=True)
        centres /= np.sqrt((centres**2).sum(axis=1, keepdims=True))
    squares = (np.maximum(boxed.highs - centres, centres - boxed.lows) ** 2).sum(axis=1)
    # 2 − 2·similarity is the squared distance for cosines, and for rbf at most that over h².
    reach = np.sqrt(objective.scale * squares) / (objective.similarity.bandwidth or 1.0)
    return (
        np.vstack([objective.points, centres]),
        np.append(np.zeros(rows), reach),
        np.append(np.ones(rows), boxed.counts.clip(1, k)).astype(np.int64),
    )


def _levelled(
    objective: Rows, k: int, points: Floats, weights: Floats, variances: Floats
) -> Floats:
    """Brings in points of high variance, and moves weight to where the variance is highest."""
    weights = np.where(weights < _LIGHTEST, 0.0, weights)
    wanted = np.where(weights > 0, 0.0, variances)
    for _ in range(k):
        if wanted[best := int(wanted.argmax())] <= 0:
            break
        # Its neighbours would serve the same purpose.
        near = objective.scaled_similarities(points[best, None], points)[0] / objective.scale
        wanted *= 1 - np.minimum(near**2, 1.0)
        weights[best], wanted[best] = 0.25, 0.0
    support = weights.nonzero()[0]
    for _ in range(_STEPS_PER_ROUND):
        own = _Design(objective, points[support], weights[support]).variances(points[support])
        moved = weights[support] * own
        if not moved.any():
            break
        weights[support] = np.minimum(moved * (k / moved.sum()), 1.0)
    return weights
