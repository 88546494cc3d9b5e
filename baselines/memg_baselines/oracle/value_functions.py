"""The Bellman step for one store, on piecewise-linear functions of its level. It is compiled.

Once all on/off decisions are made, a step's cost g(s, s') is the value of an LP in the level before
and after it. So g is convex: the highest of a few planes, each of which holds on a polygon.
They are found by outer approximation (Benson, 1998): the LP is solved at each polygon's corners,
and its duals give a further plane wherever it costs more there. Any duals give a plane below g.

    V(s) = min over s' of g(s, s') + V'(s')

On a polygon with the plane a·s + b·s' + c, that minimum lies on an edge, or at a local minimum of
V'(s') + b·s'. Each of those traces some line segments over s, and V is their lower envelope.

A function is an array of points (level, value). An envelope is an array of segments (first level,
first value, last value), of which each ends where the next begins.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.jit import entry, inline, noinline
from memg_env.kernel.linear_program import Indices, LinearProgram
from memg_env.kernel.simplex import find_reduced_costs, solve, start_cold
from memg_env.utils.array_types import Floats

BEFORE, AFTER = 0, 1  # the LP's first two columns, and the axes of a polygon
NOTHING = 1e300  # an envelope's value where it has no segment yet
SAME_LEVEL = 1e-14  # of the highest level
MOST_FACES, MOST_CORNERS = 200, 40  # beyond these, g is left lower than it is


class StepProblem(NamedTuple):
    """A step's LP, and room for its polygons."""

    lp: LinearProgram
    basis: Indices
    inverse: Floats
    planes: Floats  # [face, (a, b, c)]
    corners: Floats  # [face, corner, axis], anticlockwise; the last face is working space
    corner_counts: NDArray[np.int64]
    solved: Floats  # [point, axis]: where the LP has been solved


def new_step_problem(lp: LinearProgram) -> StepProblem:
    rows, faces = len(lp.rhs), MOST_FACES + 1
    return StepProblem(
        lp,
        np.zeros(rows, np.uint32),
        np.zeros((rows, rows)),
        np.zeros((faces, 3)),
        np.zeros((faces, MOST_CORNERS, 2)),
        np.zeros(faces, np.int64),
        np.zeros((5 * faces, 2)),
    )


@entry
def lower_by_step(
    step: StepProblem, uppers: Floats, later: Floats, envelope: Floats, size: int, tolerance: float
) -> int:
    """Lower an envelope to V, where V' is `later`. Returns its new size.

    `uppers` has the columns' upper bounds for each way to set the switches.
    """
    low, high = later[0, 0], later[-1, 0]
    for mode in range(len(uppers)):
        for face in range(_find_faces(step, uppers[mode], (low, high), (low, high), tolerance)):
            plane, polygon = step.planes[face], step.corners[face, : step.corner_counts[face]]
            for k in range(len(polygon)):
                if polygon[k, BEFORE] < polygon[k - 1, BEFORE]:  # a lower edge is another's upper
                    edge = polygon[k], polygon[k - 1]
                    size = _follow_edge(plane, edge, later, envelope, size, tolerance)
            if len(polygon):
                size = _follow_minima(plane, polygon, later, envelope, size, tolerance)
    return size


@entry
def best_move(
    step: StepProblem, uppers: Floats, later: Floats, level: float, tolerance: float
) -> tuple[float, float, int]:
    """V at one level, with the s' and the row of `uppers` that give it."""
    best = np.inf, level, 0
    afters = later[0, 0], later[-1, 0]
    for mode in range(len(uppers)):
        for face in range(_find_faces(step, uppers[mode], (level, level), afters, tolerance)):
            if step.corner_counts[face]:
                low, high = _extent(step.corners[face, : step.corner_counts[face]])
                for k in range(_piece(later, low), _piece(later, high) + 2):
                    after = min(max(later[k, 0], low), high)
                    value = _height(step.planes[face], level, after) + _value(later, after)
                    if value < best[0]:
                        best = value, after, mode
    return best


@entry
def lower_by_function(
    function: Floats, offset: float, envelope: Floats, size: int, tolerance: float
) -> int:
    """Lower an envelope to a function plus a constant. Returns its new size."""
    for k in range(1, len(function)):
        first = function[k - 1, 0], function[k - 1, 1] + offset
        size = _lower(envelope, size, first, (function[k, 0], function[k, 1] + offset), tolerance)
    return size


@entry
def simplify(envelope: Floats, size: int, tolerance: float) -> int:
    """Turn an envelope into the points of a function, in place. Returns their number.

    Those are left out that lie within the tolerance of the line between the others.
    """
    count, before, near = 0, NOTHING, SAME_LEVEL * abs(envelope[size, 0])
    for k in range(size + 1):
        level, value = envelope[k, 0], min(envelope[k, 1] if k < size else NOTHING, before)
        before = envelope[k, 2]
        if count and level - envelope[count - 1, 0] <= near:
            count -= 1
            level, value = envelope[count, 0], min(value, envelope[count, 1])
        envelope[count, 0], envelope[count, 1] = level, value
        count += 1
    kept, least, most = 0, -np.inf, np.inf  # the slopes that pass all points since the last kept
    for k in range(1, count):
        if not least <= _slope(envelope, kept, k, 0.0) <= most:
            kept, least, most = kept + 1, -np.inf, np.inf
            envelope[kept, 0], envelope[kept, 1] = envelope[k - 1, 0], envelope[k - 1, 1]
        least = max(least, _slope(envelope, kept, k, -tolerance))
        most = min(most, _slope(envelope, kept, k, tolerance))
    envelope[kept + 1, 0], envelope[kept + 1, 1] = envelope[count - 1, 0], envelope[count - 1, 1]
    return kept + 2


# The polygons of g

Range = tuple[float, float]
Point = tuple[float, float]


@noinline
def _find_faces(
    step: StepProblem, upper: Floats, befores: Range, afters: Range, tolerance: float
) -> int:
    """Fill in the planes and polygons over this rectangle, and return their number."""
    for j in range(len(upper)):
        step.lp.upper[j] = upper[j]
    start_cold(step.basis, step.inverse, len(upper))
    near = 1e3 * SAME_LEVEL * abs(afters[1])
    _find_plane(step, 0, befores[1], afters[1])
    _add_face(step, 0, befores, afters)
    faces, solved, face, corner = 1, 0, 0, 0
    while face < faces < MOST_FACES and solved < len(step.solved):
        if corner >= step.corner_counts[face]:
            face, corner = face + 1, 0
            continue
        before, after = step.corners[face, corner, BEFORE], step.corners[face, corner, AFTER]
        corner += 1
        is_known = False
        for k in range(solved):
            is_known |= abs(step.solved[k, 0] - before) + abs(step.solved[k, 1] - after) <= near
        if is_known:
            continue
        step.solved[solved, 0], step.solved[solved, 1] = before, after
        solved += 1
        _find_plane(step, faces, before, after)
        gain = _height(step.planes[faces], before, after)
        if gain - _height(step.planes[face], before, after) > tolerance:
            _add_face(step, faces, befores, afters)
            faces, corner = faces + 1, 0  # a face whose corners were all exact has lost none
    return faces


@noinline
def _find_plane(step: StepProblem, face: int, before: float, after: float) -> None:
    """The Lagrangian bound of the LP's duals at this point, as a function of the two levels."""
    lp = step.lp
    lp.lower[BEFORE] = lp.upper[BEFORE] = before
    lp.lower[AFTER] = lp.upper[AFTER] = after
    solve(lp, step.basis, step.inverse)
    find_reduced_costs(lp, step.basis, step.inverse)
    constant = 0.0
    for k in range(len(lp.rhs)):
        constant += lp.vector[k] * lp.rhs[k]
        lp.reduced[step.basis[k]] = lp.rows[k]["residual"] = 0.0  # the first is 0 but for rounding
    for j in range(2, len(lp.x)):
        constant += min(lp.reduced[j], 0.0) * lp.upper[j]
    step.planes[face, 0], step.planes[face, 1] = lp.reduced[BEFORE], lp.reduced[AFTER]
    step.planes[face, 2] = constant


@inline
def _add_face(step: StepProblem, face: int, befores: Range, afters: Range) -> None:
    for k in range(4):
        step.corners[face, k, BEFORE] = befores[1] if 0 < k < 3 else befores[0]
        step.corners[face, k, AFTER] = afters[1] if k > 1 else afters[0]
    step.corner_counts[face] = 4
    for other in range(face):
        _clip(step, face, other)
        _clip(step, other, face)


@noinline
def _clip(step: StepProblem, face: int, rival: int) -> None:
    """Cut a polygon down to where its plane is above the rival's (Sutherland and Hodgman)."""
    polygon, clipped = step.corners[face, : step.corner_counts[face]], step.corners[-1]
    own, other = step.planes[face], step.planes[rival]
    alpha, beta, gamma = own[0] - other[0], own[1] - other[1], own[2] - other[2]
    count = 0
    for k in range(len(polygon)):
        was = alpha * polygon[k - 1, 0] + beta * polygon[k - 1, 1] + gamma
        now = alpha * polygon[k, 0] + beta * polygon[k, 1] + gamma
        if count + 2 > MOST_CORNERS:
            return
        if was * now < 0.0:
            for axis in range(2):
                change = polygon[k, axis] - polygon[k - 1, axis]
                clipped[count, axis] = polygon[k - 1, axis] + change * was / (was - now)
            count += 1
        if now >= 0.0:
            clipped[count, 0], clipped[count, 1] = polygon[k, 0], polygon[k, 1]
            count += 1
    step.corner_counts[face] = count
    for k in range(count):
        step.corners[face, k, 0], step.corners[face, k, 1] = clipped[k, 0], clipped[k, 1]


@inline
def _height(plane: Floats, before: float, after: float) -> float:
    height: float = plane[0] * before + plane[1] * after + plane[2]
    return height


@inline
def _extent(polygon: Floats) -> Range:
    """Of s'."""
    low, high = np.inf, -np.inf
    for k in range(len(polygon)):
        low, high = min(low, polygon[k, AFTER]), max(high, polygon[k, AFTER])
    return low, high


@inline
def _chord(polygon: Floats, after: float) -> Range:
    """The levels s from which a polygon reaches this s'."""
    low, high = np.inf, -np.inf
    for k in range(len(polygon)):
        one, other = polygon[k - 1, AFTER], polygon[k, AFTER]
        if min(one, other) <= after <= max(one, other):
            share = (after - one) / (other - one) if other != one else 0.0
            before = polygon[k - 1, BEFORE] + share * (polygon[k, BEFORE] - polygon[k - 1, BEFORE])
            low, high = min(low, before), max(high, before)
    return low, high


# The segments that may belong to V


@noinline
def _follow_edge(
    plane: Floats,
    edge: tuple[Floats, Floats],
    later: Floats,
    envelope: Floats,
    size: int,
    tolerance: float,
) -> int:
    """Along an upper edge, as far as a lower s' would not be cheaper."""
    start, end = edge if edge[0][AFTER] <= edge[1][AFTER] else (edge[1], edge[0])
    rise, run = end[AFTER] - start[AFTER], end[BEFORE] - start[BEFORE]
    first, last = _piece(later, start[AFTER]), _piece(later, end[AFTER])
    for k in range(first, last + 1):
        slope = _slope(later, k, k + 1, 0.0)
        if slope + plane[1] > 0.0 and first < last:
            continue
        low = start[AFTER] if k == first else later[k, 0]
        high = end[AFTER] if k == last else later[k + 1, 0]
        left = start[BEFORE] + (0.0 if k == first else run * (low - start[AFTER]) / rise)
        right = end[BEFORE] - (0.0 if k == last else run * (end[AFTER] - high) / rise)
        one = left, _height(plane, left, low) + later[k, 1] + slope * (low - later[k, 0])
        other = right, _height(plane, right, high) + later[k, 1] + slope * (high - later[k, 0])
        one, other = (one, other) if left <= right else (other, one)
        size = _lower(envelope, size, one, other, tolerance)
    return size


@noinline
def _follow_minima(
    plane: Floats, polygon: Floats, later: Floats, envelope: Floats, size: int, tolerance: float
) -> int:
    """Across the polygon at each local minimum, as far as no lower one is within reach."""
    low, high = _extent(polygon)
    first, last = _piece(later, low), _piece(later, high) + 1
    for k in range(first, last + 1):
        value = later[k, 1] + plane[1] * later[k, 0]
        before, after = max(k - 1, 0), min(k + 1, len(later) - 1)
        if value > later[before, 1] + plane[1] * later[before, 0]:
            continue
        if value > later[after, 1] + plane[1] * later[after, 0]:
            continue
        level = min(max(later[k, 0], low), high)
        if abs(level - later[k, 0]) > 1e3 * SAME_LEVEL * abs(later[-1, 0]):
            continue
        left, right = _chord(polygon, level)
        for way in (-1, 1):
            j = k + way
            while first <= j <= last and later[j, 1] + plane[1] * later[j, 0] >= value:
                j += way
            if first <= j <= last:
                taken = _chord(polygon, later[j, 0])
                if taken[0] <= left:
                    left = max(left, taken[1])
                elif taken[1] >= right:
                    right = min(right, taken[0])
        one = left, _height(plane, left, level) + later[k, 1]
        other = right, _height(plane, right, level) + later[k, 1]
        size = _lower(envelope, size, one, other, tolerance)
    return size


# Functions and envelopes


@inline
def _piece(function: Floats, level: float) -> int:
    """The number of the segment that holds this level."""
    low, high = 0, len(function) - 2
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if function[middle, 0] <= level else (low, middle - 1)
    return low


@inline
def _slope(function: Floats, first: int, last: int, raised: float) -> float:
    rise = function[last, 1] + raised - function[first, 1]
    slope: float = rise / (function[last, 0] - function[first, 0])
    return slope


@inline
def _value(function: Floats, level: float) -> float:
    k = _piece(function, level)
    return _on_line(
        (function[k, 0], function[k, 1]), (function[k + 1, 0], function[k + 1, 1]), level
    )


@inline
def _on_line(first: Point, last: Point, level: float) -> float:
    return first[1] + (last[1] - first[1]) * ((level - first[0]) / (last[0] - first[0]))


@noinline
def _lower(envelope: Floats, size: int, first: Point, last: Point, tolerance: float) -> int:
    """To one segment, wherever that is lower by more than the tolerance. A full one gets size 0."""
    if not first[0] < last[0] or size == 0:
        return size
    k, joins = _piece(envelope[: size + 1], first[0]), False
    while k < size and envelope[k, 0] < last[0]:
        start, end = (envelope[k, 0], envelope[k, 1]), (envelope[k + 1, 0], envelope[k, 2])
        left, right = max(first[0], start[0]), min(last[0], end[0])
        gain_left = _on_line(start, end, left) - _on_line(first, last, left)
        gain_right = _on_line(start, end, right) - _on_line(first, last, right)
        if gain_left * gain_right < 0.0:
            crossing = left + (right - left) * gain_left / (gain_left - gain_right)
            left, right = (left, crossing) if gain_left > 0.0 else (crossing, right)
        if not (max(gain_left, gain_right) > tolerance and left < right):
            k, joins = k + 1, False
            continue
        keeps_left, keeps_right = left > start[0], right < end[0]
        joins &= not keeps_left  # it goes on from the segment before, which is a part of it
        added = int(keeps_left) + int(keeps_right) - int(joins)
        if size + added >= len(envelope):
            return 0
        _shift(envelope, k + 1, size + 1, added)
        size += added
        if keeps_left:
            envelope[k, 2] = _on_line(start, end, left)
            k += 1
        if joins:
            k -= 1
        else:
            envelope[k, 0], envelope[k, 1] = left, _on_line(first, last, left)
        envelope[k, 2] = _on_line(first, last, right)
        k += 1
        if keeps_right:
            envelope[k, 0], envelope[k, 1] = right, _on_line(start, end, right)
            envelope[k, 2] = end[1]
            k += 1
        joins = not keeps_right
    return size


@inline
def _shift(rows: Floats, first: int, end: int, by: int) -> None:
    for count in range(end - first if by else 0):
        k = end - 1 - count if by > 0 else first + count
        for column in range(3):
            rows[k + by, column] = rows[k, column]
