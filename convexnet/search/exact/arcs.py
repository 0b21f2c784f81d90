"""Bodies of segments and circular arcs in the plane, as nearly all known geometric optima are.

Going round, each bend turns the normal by an angle at some radius, 0 for a corner, and a side may
follow it. Each bend and side is lengthened by a factor that is linear in its direction, so that the
curve closes whatever the numbers are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from convexnet.errors import Inadmissible
from convexnet.search.exact.form import Form

CHORD_ANGLES = (0.06, 5e-3, 5e-4)
"""For each grain. An arc loses a sixth of the square of that from its area."""
_LEAST = np.array([1e-3, 1e-4, 1e-4])
"""An angle, a radius or a side that gets so small has vanished."""
_SAMPLES, _MOST_BENDS = 240, 14
"""Of a body's support function, and of the bends that are fitted to it."""
ANGLE, RADIUS, SIDE = range(3)


@dataclass(frozen=True, kw_only=True)
class Arcs(Form):
    """The numbers are the position, the first normal's angle, and the entries of a table (m, 3) of
    angles, radii and sides that are `present`. `turns` are the angles when it was made."""

    present: np.ndarray
    turns: np.ndarray

    grains: ClassVar[int] = len(CHORD_ANGLES)

    def _with(self, head: np.ndarray, table: np.ndarray) -> Self:
        """Return the form of a table, without what has vanished from it."""
        table, head = table * (table > 1.5 * _LEAST), head.copy()
        for row in reversed(range(len(table))):
            own, before = table[row], table[row - 1]
            one_corner = not (own[RADIUS] or before[RADIUS] or before[SIDE])
            if len(table) > 1 and (one_corner or not own[ANGLE]):
                head[2] += own[ANGLE] * (row == 0)
                table[row - 1] += own * [1, 0, 1]
                table = np.delete(table, row, 0)
        if not table[:, RADIUS].any() and np.count_nonzero(table[:, SIDE]) < 3:
            raise Inadmissible("the curve has collapsed")
        table[:, ANGLE] *= 2 * np.pi / table[:, ANGLE].sum()
        x = np.append(head, table[table > 0])
        return replace(self, x=x, present=table > 0, turns=table[:, ANGLE])

    def _tables(self, x: np.ndarray) -> np.ndarray:
        """Return the tables (b, m, 3) of the closed curves."""
        tables = np.zeros((len(x), *self.present.shape))
        tables[:, self.present] = x[:, 3:]
        tables[..., ANGLE] *= 2 * np.pi / tables[..., ANGLE].sum(1, keepdims=True)
        self._oppose(tables[..., ANGLE])
        ends = x[:, 2:3] + tables[..., ANGLE].cumsum(1)
        angles = np.stack([ends - tables[..., ANGLE] / 2, ends], -1)
        directions = np.stack([np.cos(angles), np.sin(angles)], -1)
        lengths = tables[..., 1:].copy()
        lengths[..., 0] *= 2 * np.sin(tables[..., ANGLE] / 2)
        gap = np.einsum("bmk,bmkd->bd", lengths, directions)
        moments = np.einsum("bmk,bmkd,bmke->bde", lengths, directions, directions)
        tilt = np.linalg.solve(moments + 1e-9 * np.eye(2), gap[..., None])[..., 0]
        tables[..., 1:] *= 1 - np.einsum("bmkd,bd->bmk", directions, tilt)
        return tables

    def _oppose(self, turns: np.ndarray) -> None:
        """Two pieces, as in a lens, close only if the corners make their chords opposite."""
        pieces, rows = np.flatnonzero(self.present[:, 1:]), np.arange(len(self.present))
        if len(pieces) != 2:
            return
        corners, between = ~self.present[:, RADIUS], (pieces[0] < 2 * rows) & (2 * rows < pieces[1])
        if (corners & between).any() and (corners & ~between).any():
            chords = np.repeat(turns / 2, 2, 1).cumsum(1)[:, pieces]
            excess = chords[:, 1:] - chords[:, :1] - np.pi
            for side, sign in ((corners & between, -1), (corners & ~between, 1)):
                turns[:, side] += sign * excess / side.sum()

    def units(self, x: np.ndarray) -> np.ndarray:
        place, angle, parts, middle = np.zeros((len(x), 1), complex), x[:, 2:3], [], 0.0
        for row, (turn, radius, side) in enumerate(self._tables(x).transpose(1, 2, 0)[..., None]):
            chords = int(np.ceil(self.turns[row] / CHORD_ANGLES[self.grain]))
            shares = np.linspace(0, 1, chords + 1) if self.present[row, RADIUS] else np.ones(1)
            center = place - radius * np.exp(1j * angle)
            points = center + radius * np.exp(1j * (angle + turn * shares))
            parts.append(points[:, int(len(shares) > 1 and not self.present[row - 1, SIDE]) :])
            if len(shares) == 1 and not self.present[row - 1, SIDE]:
                parts.pop()
            middle, angle = middle + center * turn / (2 * np.pi), angle + turn
            place = points[:, -1:] + 1j * side * np.exp(1j * angle)
        # The position is that of the Steiner point.
        points = np.concatenate(parts, 1) - middle + x[:, :1] + 1j * x[:, 1:2]
        return np.stack([points.real, points.imag], -1)

    @property
    def parts(self) -> int:
        return int(self.present.sum())

    def lower(self) -> np.ndarray:
        return np.append(
            np.full(3, -np.inf), np.broadcast_to(_LEAST, self.present.shape)[self.present]
        )

    def bias(self) -> float:
        return CHORD_ANGLES[self.grain] ** 2 / 2 * bool(self.present[:, RADIUS].any())

    def at(self, x: np.ndarray) -> Self:
        table = self._tables(x[None])[0]
        table[self.present] *= x[3:] > 1.5 * self.lower()[3:]
        return self._with(x[:3], table)

    def simpler(self) -> Iterator[Form]:
        """Drop a side, sharpen an arc, or merge two bends; first what moves the curve least."""
        table, options = self._tables(self.x[None])[0], []
        for row, (turn, radius, side) in enumerate(table):
            for column, change in ((RADIUS, radius * turn), (SIDE, side)):
                if change:
                    options.append((change, self.x[:3], table.copy()))
                    options[-1][2][row, column] = 0
            if len(table) > 1:
                before, merged = table[row - 1], table.copy()
                length = before[ANGLE] * before[RADIUS] + turn * radius
                merged[row - 1] = before[ANGLE] + turn, 0, side
                # The narrower of the two takes the other's radius, and leaves its length to a side.
                wide = before if before[ANGLE] > turn else table[row]
                merged[row - 1, RADIUS] = (
                    wide[RADIUS]
                    if wide[ANGLE] > 5 * min(before[ANGLE], turn)
                    else length / merged[row - 1, ANGLE]
                )
                merged[row - 1 if wide is before else row - 2, SIDE] += before[SIDE]
                change = min(before[ANGLE], turn) * (
                    before[SIDE] + min(before[ANGLE], turn) * abs(before[RADIUS] - radius)
                )
                head = self.x[:3] + [0, 0, turn * (row == 0)]
                options.append((change, head, np.delete(merged, row, 0)))
        for _, head, other in sorted(options, key=lambda option: option[0]):
            if other[:, RADIUS].any() or np.count_nonzero(other[:, SIDE]) > 2:
                yield self._with(head, other)

    def richer(self, random: np.random.Generator) -> Self | None:
        """Bend sides into arcs; or cut a bend in two, and give all a radius and a side again."""
        table = self._tables(self.x[None])[0]
        corners = ~self.present[:, RADIUS]
        straight = np.flatnonzero(self.present[:, SIDE] & corners & np.roll(corners, -1))
        if len(straight) and random.random() < 0.6:
            short = straight[np.argsort(table[straight, SIDE])]
            return self._bent(table, np.sort(short[: random.integers(len(short)) + 1]))
        row = random.choice(len(table), p=table[:, ANGLE] / table[:, ANGLE].sum())
        share = random.uniform(0.3, 0.7)
        table = np.insert(table, row, table[row] * [share, 1, 0], 0)
        table[row + 1, ANGLE] *= 1 - share
        return (
            self._with(self.x[:3], np.maximum(table, 100 * _LEAST))
            if len(table) <= _MOST_BENDS
            else None
        )

    def _bent(self, table: np.ndarray, rows: np.ndarray) -> Self:
        """The sides after these rows become arcs, which take their angle from both corners."""
        following, head = (rows + 1) % len(table), self.x[:3].copy()
        halves = 0.4 * np.minimum(table[rows, ANGLE], table[following, ANGLE])
        arcs = np.column_stack([2 * halves, table[rows, SIDE] / (2 * np.sin(halves)), 0 * halves])
        table[rows, ANGLE] -= halves
        table[following, ANGLE] -= halves
        table[rows, SIDE] = 0
        head[2] += halves[following == 0].sum()
        return self._with(head, np.insert(table, rows + 1, arcs, 0))


def fitted_arcs(points: np.ndarray) -> Iterator[Arcs]:
    """Yield forms that are close to the hull of the points: with few bends, and with more.

    On a bend the support function is c·n + r. Neighbouring stretches of it are merged, first those
    that this fits best, and the forms are taken where the next merger would cost most.
    """
    origin = points.mean(0)
    scale = float(np.linalg.norm(points - origin, axis=1).mean())
    angles = 2 * np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    design = np.column_stack([np.cos(angles), np.sin(angles), np.ones(_SAMPLES)])
    heights = ((points - origin) @ design[:, :2].T).max(0) / scale

    def fit(start: int, stop: int) -> tuple[np.ndarray, float]:
        rows = np.arange(start, stop if stop > start else stop + _SAMPLES) % _SAMPLES
        circle = np.linalg.lstsq(design[rows], heights[rows])[0]
        return circle, float(((design[rows] @ circle - heights[rows]) ** 2).sum())

    def cost(place: int) -> float:
        start, middle, stop = (cuts[(place + i) % len(cuts)] for i in (-1, 0, 1))
        return fit(start, stop)[1] - fit(start, middle)[1] - fit(middle, stop)[1]

    cuts = list(range(0, _SAMPLES, 4))
    costs, stages = [cost(place) for place in range(len(cuts))], []
    while len(cuts) > 1:
        place = int(np.argmin(costs))
        stages.append((cuts.copy(), costs[place] + 1e-7))
        del cuts[place], costs[place]
        for near in (place - 1, place % len(cuts)):
            costs[near] = cost(near)
    jumps = {len(b[0]): b[1] / a[1] for a, b in zip(stages, stages[1:], strict=False)}
    counts = sorted((n for n in jumps if n <= _MOST_BENDS - 2), key=lambda n: -jumps[n])[:2]
    for cuts in (cuts for cuts, _ in reversed(stages) if len(cuts) in (*counts, 8)):
        stops = np.roll(cuts, -1)
        circles = np.array([fit(start, stop)[0] for start, stop in zip(cuts, stops, strict=True)])
        ends = 2 * np.pi * stops / _SAMPLES
        shifts = np.roll(circles, -1, 0) - circles
        sides = shifts[:, 1] * np.cos(ends) - shifts[:, 0] * np.sin(ends)
        turns = 2 * np.pi * ((stops - cuts) % _SAMPLES) / _SAMPLES
        table = np.maximum(np.column_stack([turns, circles[:, 2], sides]), 100 * _LEAST)
        head = np.append(2 * heights @ design[:, :2] / _SAMPLES, 2 * np.pi * cuts[0] / _SAMPLES)
        yield Arcs(x=head, origin=origin, scale=scale, present=table > 0, turns=turns)._with(
            head, table
        )
