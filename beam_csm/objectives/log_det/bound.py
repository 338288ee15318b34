"""Log-det's bound on the optimum, from the concavity of the log-determinant.

Write a·K(x, y) as φ(x)·φ(y), so that f(S) = log det(I + Σ_{x∈S} φ(x)φ(x)ᵀ). A *design* is any
points y with weights w_y ≥ 0. It has the matrix W = I + Σ w_y φ(y)φ(y)ᵀ, and leaves each point the
*variance* v(x) = φ(x)ᵀW⁻¹φ(x). Log det lies below its tangent at W, and grows with its matrix:

    f(S) ≤ log det W − Σ w_y v(y) + Σ_{x∈S} v(x)        f(S) ≤ log det W + Σ_{x∈S} log(1 + v(x))

Every design gives valid bounds. As in D-optimal experimental design, the first is least where the
largest variances are equal.

Evicted points in few dimensions are remembered as boxes. √v is a norm of φ that is at most its
length, so within a box √v differs from that at the centre by at most the distance between the φs.
In more dimensions the members at the first eviction become the *anchor*, a design that is kept with
the k largest variances that it leaves to evicted points. Those hold for one bandwidth only, so a
bandwidth that follows the stream has no anchor.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import largest
from beam_csm.objectives.bounds import boxes
from beam_csm.objectives.bounds.boxes import Boxes
from beam_csm.objectives.bounds.summaries import joined, parts_of
from beam_csm.objectives.log_det.cholesky import factorise, solve
from beam_csm.objectives.log_det.rows import Rows

# An anchor is kept from this many dimensions up, and is thinned to about this many coordinates.
_FEWEST_AXES_FOR_AN_ANCHOR, _MOST_ANCHOR_NUMBERS = 4, 2**16
_WORK = 200_000_000  # The search for a design ends after about this many multiplications.
_ROUNDS, _STEPS_PER_ROUND = 6, 8
_POINTS_AT_ONCE = 256
_LEAST_WEIGHT = 0.01  # A point whose weight falls below this leaves the design.
# A variance is a difference from the scale, so this share of the scale is allowed for rounding.
_ROUNDING = 1e-12


class EvictedSummary(NamedTuple):
    """What is remembered of evicted points.

    Attributes:
        axes: the number of coordinates of a point.
        boxed: the packed `Boxes`, or an empty array if they would not cover all evicted points.
        anchor: the anchor's points, of which there may be none.
        weight: the weight of each of those points in the design.
        variances: the k largest variances that the anchor leaves to evicted points.
    """

    axes: int
    boxed: Floats
    anchor: Floats
    weight: float
    variances: Floats

    @classmethod
    def read(cls, summary: Floats, objective: Rows) -> Self:
        """Unpacks a summary, but discards it if its points have another number of coordinates.

        That happens when a stream's first vector had an unusual length.
        """
        axes = objective.points.shape[1]
        stored_axes, boxed, anchor, weight, variances = parts_of(summary, 5)
        if not np.isfinite(summary).all() or (weight < 0).any():
            raise ValueError("the outline of evicted events is out of range")
        if not axes or stored_axes.sum() != axes:
            boxed = anchor = variances = np.empty(0)
        if objective.resample:
            anchor = variances = np.empty(0)
        return cls(axes, boxed, anchor.reshape(-1, axes or 1), float(weight.sum()), variances)

    def design(self, objective: Rows) -> "_Design":
        return _Design(objective, self.anchor, np.full(len(self.anchor), self.weight))


UNKNOWN_SUMMARY = joined(0, (), (), (), ())
"""The summary which says that events were evicted, and that their points are not known."""


def merged(objective: Rows, summaries: Sequence[Floats]) -> Floats:
    """Only the boxes remain, since each summary has an anchor of its own."""
    parts = [EvictedSummary.read(summary, objective) for summary in summaries]
    if not all(len(part.boxed) for part in parts):
        return UNKNOWN_SUMMARY
    boxed = [Boxes.read(part.boxed, part.axes) for part in parts]
    return joined(
        parts[0].axes, Boxes.merged(boxed, objective.similarity.bandwidth).flat(), (), (), ()
    )


def summarise(
    objective: Rows, k: int, members: Integers, earlier: Floats, rows: Integers
) -> Floats:
    """The summary `earlier`, extended to cover these rows, which are about to be evicted."""
    axes, points, is_new = objective.points.shape[1], objective.points[rows], not len(earlier)
    known = EvictedSummary.read(earlier, objective)
    if len(known.boxed) or (is_new and 0 < axes <= boxes.MOST_AXES):
        bandwidth = objective.similarity.bandwidth
        known = known._replace(
            boxed=Boxes.read(known.boxed, axes).plus(points, bandwidth, len(objective)).flat()
        )
    if is_new and axes >= _FEWEST_AXES_FOR_AN_ANCHOR and len(members) and not objective.resample:
        anchor = objective.points[members[:: -(-len(members) * axes // _MOST_ANCHOR_NUMBERS)]]
        anchored = known._replace(anchor=anchor, weight=len(members) / len(anchor))
        # The anchor is kept only if it beats the trivial bound, k times a singleton's value.
        if _bound_by_anchor(objective, k, anchored) < k * np.log1p(objective.scale):
            known = anchored
    if len(known.anchor) and len(rows):
        variances = known.design(objective).variances(points)
        known = known._replace(variances=largest(k, known.variances, variances))
    return joined(*known)


class _Design:
    """Weighted points, as in the module's docstring. `value` is log det W."""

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

    def bound(self, k: int, own_variance: float, variances: Floats) -> float:
        """The lesser of the two bounds.

        `own_variance` is Σ w_y v(y), and `variances` are upper bounds on those of all events.
        """
        top_variances = largest(k, variances) + 2 * _ROUNDING * self._objective.scale
        return self.value + float(
            min(top_variances.sum() - own_variance, np.log1p(top_variances).sum())
        )


def _bound_by_anchor(objective: Rows, k: int, known: EvictedSummary) -> float:
    design = known.design(objective)
    own_variance = known.weight * float(design.variances(known.anchor).sum())
    return design.bound(
        k, own_variance, np.append(design.variances(objective.points), known.variances)
    )


def bound(
    objective: Rows, k: int, members: tuple[int, ...], evicted: Floats, summary: Floats
) -> float:
    """An upper bound on f of any k events, which is the least that a few designs give.

    The first design is the members, and each later one evens out the largest variances further.
    `evicted` has the largest singleton values of evicted events.
    """
    known = EvictedSummary.read(summary, objective)
    least = _bound_by_anchor(objective, k, known) if len(known.anchor) else np.inf
    points, radii, copies = _points_and_box_centres(objective, k, known.boxed)
    # Without boxes, an evicted event's variance is bounded by way of its singleton value.
    unboxed_variances = np.expm1(evicted) if len(points) == len(objective) else np.empty(0)
    weights = np.zeros(len(points))
    weights[list(members)] = 1.0
    spent = 0
    for _ in range(_ROUNDS if members and len(unboxed_variances) < k else 0):
        support = weights.nonzero()[0]
        design = _Design(objective, points[support], weights[support])
        variances = design.variances(points)
        most_variances = np.minimum((np.sqrt(variances) + radii) ** 2, objective.scale)
        top_variances = np.append(most_variances.repeat(copies), unboxed_variances)
        least = min(least, design.bound(k, float((weights * variances).sum()), top_variances))
        spent += len(points) * len(support) * (len(support) // 2 + points.shape[1])
        spent += _STEPS_PER_ROUND * (len(support) + k) ** 3
        if spent > _WORK:
            break
        weights = _improved_weights(objective, k, points, weights, variances)
    return least


def _points_and_box_centres(
    objective: Rows, k: int, stored: Floats
) -> tuple[Floats, Floats, Integers]:
    """The rows' points and then the boxes' centres, each with a radius and a count.

    The radius bounds the distance from the centre's φ to that of any point in the box. The count is
    how many of the best k events the box could hold. A row has radius 0 and count 1.
    """
    rows = len(objective)
    if not len(stored):
        return objective.points, np.zeros(rows), np.ones(rows, np.int64)
    boxed = Boxes.read(stored, objective.points.shape[1])
    centres = (boxed.lows + boxed.highs) / 2
    if objective.similarity.bandwidth is None:  # The cosine similarity needs vectors of length 1.
        centres[~centres.any(axis=1), 0] = 1.0
        centres /= np.abs(centres).max(axis=1, keepdims=True)
        centres /= np.sqrt((centres**2).sum(axis=1, keepdims=True))
    squares = (np.maximum(boxed.highs - centres, centres - boxed.lows) ** 2).sum(axis=1)
    # 2 − 2·similarity is the squared distance for cosines, and for rbf at most that over h².
    radii = np.sqrt(objective.scale * squares) / (objective.similarity.bandwidth or 1.0)
    return (
        np.vstack([objective.points, centres]),
        np.append(np.zeros(rows), radii),
        np.append(np.ones(rows), boxed.counts.clip(1, k)).astype(np.int64),
    )


def _improved_weights(
    objective: Rows, k: int, points: Floats, weights: Floats, variances: Floats
) -> Floats:
    """Brings in points of high variance, and moves weight to where the variance is highest."""
    weights = np.where(weights < _LEAST_WEIGHT, 0.0, weights)
    priorities = np.where(weights > 0, 0.0, variances)
    for _ in range(k):
        if priorities[best := int(priorities.argmax())] <= 0:
            break
        # Points near the new one would do the same work, so their priority falls.
        near = objective.scaled_similarities(points[best, None], points)[0] / objective.scale
        priorities *= 1 - np.minimum(near**2, 1.0)
        weights[best], priorities[best] = 0.25, 0.0
    support = weights.nonzero()[0]
    for _ in range(_STEPS_PER_ROUND):
        own_variance = _Design(objective, points[support], weights[support]).variances(
            points[support]
        )
        moved = weights[support] * own_variance
        if not moved.any():
            break
        weights[support] = np.minimum(moved * (k / moved.sum()), 1.0)
    return weights
