"""The range in which a period is sought, and its scan from coarse to fine.

The frequencies are divided into cells. Data of an eighth of the time span needs an eighth as many,
so a wide range is first scanned on the densest part of the data. Only the cells that fit it about
as well as the best are divided further.
"""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from convexnet.io.progress import counted
from convexnet.problems.lightcurves.periodogram import BAND, POLES, TURNING, UNKNOWNS, Periodogram
from convexnet.problems.lightcurves.photometry import Photometry
from convexnet.search.driver.trainer import Trainer

_PARTS = 8
"""A cell has so many frequencies, and is divided into so many cells of the next level. On the last
level it is as wide as the spacing of the misfit's local minima."""
_BATCH, _BATCH_NIGHTS = 32, 8000
"""The most cells in one task, and the most pairs of a cell and a night. A task takes seconds."""
_KEEP = 1.5**2
"""A cell goes on, with its neighbours, if its misfit is within this factor of the least."""
_LEAST_ASPECT = math.radians(30)
"""The synodic offset grows as the line of sight nears the axis, but the curve then fades. The range
allows for aspect angles down to this."""
_APPARITION = 120.0
"""Dates that are more days apart than this do not show how fast the geometry changes."""
_USUAL_RATE = math.radians(0.4)
"""About the fastest daily motion of a main-belt asteroid's bisector, for files that show none."""
_BEST_SPINS, _OTHER_POLE = 12, math.cos(math.radians(25))


class Spin(NamedTuple):
    """A point of the periodogram. `pole` is an index into `POLES`."""

    misfit: float
    frequency: float
    pole: int


def range_around(period: float, photometry: Photometry, exact: bool = False) -> tuple[float, float]:
    """Return the sidereal periods that a catalogue's period may stand for.

    Unless it is `exact`, it is known to one unit of its last digit. It may also be synodic: seen
    along the bisector of the Sun and the Earth, whose motion adds to the rotation or takes from it.
    """
    unit = 0.0 if exact else 10.0 ** int(Decimal(str(period)).as_tuple().exponent)
    turns_per_hour = _bisector_rate(photometry) / math.sin(_LEAST_ASPECT) / (2 * math.pi * 24)
    reach = max(unit + period**2 * turns_per_hour, 2 * photometry.spacing(period))
    reach = min(reach, period / 2)
    return period - reach, period + reach


def _bisector_rate(photometry: Photometry) -> float:
    """Return the greatest rate of the bisector between successive nights, in radians a day."""
    curves = photometry.curves
    firsts = np.unique(np.floor(curves.dates), return_index=True)[1]
    bisectors = (curves.sun + curves.earth)[firsts]
    bisectors /= np.linalg.norm(bisectors, axis=1, keepdims=True)
    days = np.diff(curves.dates[firsts])
    angles = np.arccos((bisectors[1:] * bisectors[:-1]).sum(1).clip(-1, 1))
    usable = (days > 0.5) & (days < _APPARITION)
    return float((angles[usable] / days[usable]).max()) if usable.any() else _USUAL_RATE


class Scan:
    """A scan of the periods from `least` to `greatest`.

    After `run`, `spins` are the best distinct ones, and `curve` (n, 2) has the period and the least
    misfit of each cell of the last level that was reached. `left` counts that level's cells that a
    stop has left out, and is 0 only if the scan is complete.
    """

    def __init__(
        self, photometry: Photometry, deviations: np.ndarray, least: float, greatest: float
    ) -> None:
        self.photometry, self.deviations = photometry, deviations
        self.lowest, width = 1 / greatest, 1 / least - 1 / greatest
        self.cells = max(math.ceil(width * max(2 * photometry.span, _PARTS / BAND)), 1)
        self.width = width / self.cells
        self.spins: list[Spin] = []
        self.curve, self.left = np.zeros((0, 2)), 0
        self.levels = [Periodogram(photometry, deviations, np.arange(len(deviations)))]
        while self.cells > _BATCH * _PARTS ** (len(self.levels) - 1):
            coarsening = _PARTS ** len(self.levels)
            coarser = Periodogram(photometry, deviations, self._densest(coarsening))
            if coarser.freedom < 2 * UNKNOWNS or self.width * coarsening > BAND:
                break
            self.levels.append(coarser)

    def _densest(self, coarsening: int) -> np.ndarray:
        """Return the points of the weightiest time window that is so much shorter than the data."""
        dates = self.photometry.curves.dates
        order = dates.argsort()
        ends = dates[order].searchsorted(dates[order] + np.ptp(dates) / coarsening, "right")
        totals = np.append(0, np.cumsum(1 / self.deviations[order]))
        first = int((totals[ends] - totals[:-1]).argmax())
        return order[first : ends[first]]

    def run(self, trainer: Trainer) -> None:
        """Scan until the end or a stop. Each task's result goes into the checkpoint."""
        data = np.append(self.photometry.curves.dates, self.photometry.curves.brightness)
        name = f"scan {self.lowest!r} {self.width!r} {self.cells} {zlib.crc32(data.tobytes())}"
        done = trainer.state.memory.setdefault(name, {})
        top = len(self.levels) - 1
        cells = np.arange(math.ceil(self.cells / _PARTS**top))
        for level in range(top, -1, -1):
            results = self._level(level, cells, trainer, done)
            if not results:
                self.left = len(cells)
                return
            misfits = np.concatenate([result["misfits"] for result in results])
            frequencies = self.lowest + (cells[: len(misfits)] + 0.5) * self.width * _PARTS**level
            self.curve = np.column_stack([1 / frequencies, misfits])
            self.spins = self._distinct([Spin(*x) for result in results for x in result["spins"]])
            self.left = len(cells) - len(misfits)
            if self.left:
                return
            good = cells[misfits <= _KEEP * misfits.min()]
            cells = np.unique(good[:, None] * _PARTS + np.arange(-_PARTS, 2 * _PARTS))
            cells = cells[(cells >= 0) & (cells * _PARTS ** max(level - 1, 0) < self.cells)]

    def _level(
        self, level: int, cells: np.ndarray, trainer: Trainer, done: dict[str, Any]
    ) -> list[dict[str, Any]]:
        """Return the results of a level's tasks, up to the first that a stop has left out."""
        batches = {f"{level} {own[0]} {len(own)}": own for own in self._batches(level, cells)}
        todo = [key for key in batches if key not in done]
        if todo and not (trainer.stopped and done):
            tasks = [functools.partial(self._scanned, level, batches[key]) for key in todo]
            title = f"period scan, pass {len(self.levels) - level} of {len(self.levels)}"
            found = counted(trainer.each(tasks), len(tasks), title)
            for key, result in zip(todo, found, strict=False):
                done[key] = result
                trainer.step({"loss": min(result["misfits"])})
                trainer.save()
                if trainer.stopped:
                    break
        missing = next((n for n, key in enumerate(batches) if key not in done), len(batches))
        return [done[key] for key in list(batches)[:missing]]

    def _batches(self, level: int, cells: np.ndarray) -> Iterator[np.ndarray]:
        most = min(_BATCH, max(_BATCH_NIGHTS // len(self.levels[level].starts), 1))
        reach = max(int(BAND / (self.width * _PARTS**level)), 1)
        while len(cells):
            count = min(most, int(cells.searchsorted(cells[0] + reach)))
            yield cells[:count]
            cells = cells[count:]

    def _scanned(self, level: int, cells: np.ndarray) -> dict[str, Any]:
        places = (cells[:, None] + (np.arange(_PARTS) + 0.5) / _PARTS).ravel()
        frequencies = self.lowest + places * self.width * _PARTS**level
        misfits = self.levels[level].misfits(frequencies)
        best = np.argsort(misfits, axis=None)[: 50 * _BEST_SPINS]
        spins = [
            Spin(float(misfits[row, pole]), float(frequencies[row]), int(pole))
            for row, pole in zip(*np.unravel_index(best, misfits.shape), strict=True)
        ]
        return {
            "misfits": misfits.reshape(len(cells), -1).min(1).tolist(),
            "spins": [list(spin) for spin in self._distinct(spins)],
        }

    def _distinct(self, spins: Sequence[Spin]) -> list[Spin]:
        kept: list[Spin] = []
        near = 1 / (4 * max(self.photometry.span, 1e-9))
        for spin in sorted(spins):
            if len(kept) < _BEST_SPINS and all(
                abs(spin.frequency - other.frequency) > near
                or POLES[spin.pole] @ POLES[other.pole] < _OTHER_POLE
                for other in kept
            ):
                kept.append(spin)
        return kept

    def false_alarm(self, repeats: float) -> float:
        """Return a bound on the chance that noise alone gains as much, over a body that does not
        turn, as the best spin does. It is an F-test with Bonferroni's correction for the scan, in
        which `repeats` points count as one."""
        whole, best = self.levels[0], self.spins[0].misfit
        if whole.freedom < 1:
            return 1.0
        ratio = max(whole.without_rotation() - best, 0) / TURNING / (best / whole.freedom)
        chance = fdtrc(TURNING, whole.freedom, ratio / repeats)
        return float(min(chance * self.cells * len(POLES), 1.0))
