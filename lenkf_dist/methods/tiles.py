"""The default stage of a large state with positions, analysed by tiles: as in PDAF (Nerger and Hiller 2013).

    shard 1:  forecast ─┐ ┌─ tile 1: gain, analysis ─┐
    shard 2:  forecast ─┼─┼─ tile 2: gain, analysis ─┼─ conclude
    shard S:  forecast ─┘ └─ tile T: gain, analysis ─┘

A tile's gain is that of the observations within a halo, as wide as the taper's radius. It is made once, and
the members come to it, since they are several times smaller. Noise is keyed by component and by observation,
so neighbouring tiles perturb alike, and differ from the whole state's gain only by what lies beyond the halo.
Each worker takes its shards in one task and its tiles in another, since Dask's cost is mostly by the task.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lenkf_dist.core.covariances import DiagonalCovariance, SparseCovariance
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.method import Arrays, Handle, Submit, grouped
from lenkf_dist.core.moments import Estimate, Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Batch, MatrixOperator, Operator, Selection, places, reach_of
from lenkf_dist.core.stage import Blocks, Conclusion
from lenkf_dist.core.step import FULL_STEP, Update, iterate
from lenkf_dist.likelihoods.evidence import log_determinant, normal_constant
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.innovations import RANKS, as_variables, innovations_of, outliers, summed
from lenkf_dist.methods.localisation import DistanceTaper, EnsembleMemory
from lenkf_dist.methods.perturbations import centred_columns

LARGEST_TILE = 6000
_LONG_RUN = 32


def cut_into_tiles(points: np.ndarray) -> list[np.ndarray]:
    """The components of each tile, by halving across the longest side. The cut ignores the cluster."""
    tiles = [np.arange(len(points))]
    while len(tiles[-1]) > LARGEST_TILE:
        ordered = (
            tile[points[tile, np.ptp(points[tile], axis=0).argmax()].argsort(kind="stable")] for tile in tiles
        )
        tiles = [half for tile in ordered for half in np.split(tile, [len(tile) // 2])]
    return [np.sort(tile) for tile in tiles]


class _Findings(NamedTuple):
    """What a tile's own components and observations add to the stage's conclusion."""

    rows: np.ndarray  # (5, components): both means and variances, and `EnsemblePredictive.sampling_cost`
    sums: np.ndarray  # the observations' count and misfit, `moved` and `freedom`, and the log density
    statistics: np.ndarray  # see `innovations.summed`


class Band(Blocks):
    """The "samples" of all members at the "components" of a run of tiles. A checkpoint saves only those."""

    findings: _Findings  # with a row of sums and of statistics for each tile
    memory: Any  # with this stage's taper; only the first band has it


@dataclass(frozen=True)
class TiledFilter(Filter):
    """For an `EnsemblePredictive` with a sparse taper, and one full step on linear observations."""

    model: Any
    predictive: Any
    tiles: list[np.ndarray] = field(kw_only=True)
    untiled: frozenset[int] = frozenset()  # stages whose observations or prior reach too far for a halo
    _surroundings: dict[int, tuple[float, np.ndarray, np.ndarray]] = field(default_factory=dict)
    _tapers: dict[int, tuple[np.ndarray, DistanceTaper]] = field(default_factory=dict)

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        *state, record = self.stage(index, state, submit)
        return state, record

    def _forecasts(self, stage: int, state: list[Handle], submit: Submit) -> list[Handle]:
        count = len(self.shards)
        runs = [range(i, i + 1) for i in range(count)] if stage in self.untiled else grouped(count, submit)
        return [submit(self.forecast_from, stage, run, state[:-1], lane=i) for i, run in enumerate(runs)]

    def assimilate(self, stage: int, forecasts: list[Handle], memory: Handle, submit: Submit) -> list[Handle]:
        if stage in self.untiled:
            return super().assimilate(stage, forecasts, memory, submit)
        runs = enumerate(grouped(len(self.tiles), submit))
        bands = [submit(self.analyse_band, stage, run, forecasts, memory, lane=i) for i, run in runs]
        memory = submit(self.adapt, stage, bands, lane=0)
        return [*bands, memory, submit(self.conclude_tiles, stage, bands, lane=len(bands) - 1)]

    def forecast_from(self, stage: int, shards: range, pieces: list[Blocks]) -> np.ndarray:
        """Of a run of shards. The pieces are bands, or shards after a stage that had no tiles."""
        own = [self.shards[i] for i in shards]
        if "components" in pieces[0]:
            states = members_of(pieces, range(own[0].start, own[-1].stop))
        else:
            states = np.concatenate([pieces[i]["samples"] for i in shards])
        for members in own:
            rows = slice(members.start - own[0].start, members.stop - own[0].start)
            states[rows] = self.forecast(stage, members, {"samples": states[rows]})
        return states

    def analyse_band(
        self, stage: int, tiles: range, forecasts: list[np.ndarray], memory: EnsembleMemory
    ) -> Band:
        if self.predictive.is_learning(stage):  # in every band, which is quicker than waiting for one
            whole = np.concatenate(forecasts) if len(forecasts) > 1 else forecasts[0]
            memory = self.predictive.learn_taper(stage, whole, memory)
            del whole
        components = np.concatenate([self.tiles[index] for index in tiles])
        band = Band(samples=np.empty((self.scheme.members, len(components))), components=components)
        found, band.memory, end = [], None if tiles.start else memory, 0
        for index in tiles:
            states, findings = self.analyse_tile(stage, index, forecasts, memory)
            start, end = end, end + states.shape[1]
            band["samples"][:, start:end] = states
            found.append(findings)
        rows, sums, statistics = zip(*found, strict=True)
        band.findings = _Findings(np.hstack(rows), np.array(sums), np.array(statistics))
        return band

    def analyse_tile(
        self, stage: int, index: int, forecasts: list[np.ndarray], memory: EnsembleMemory
    ) -> tuple[np.ndarray, _Findings]:
        own, taper = self.tiles[index], self.predictive.taper
        radius = taper.radius or float(memory["radius"]) if stage or self.predictive.given_start else 0.0
        likelihood = self.model.likelihood(stage)
        components, rows, batch = _within(
            likelihood if likelihood.count else None, self._near(index, radius), len(taper.points)
        )
        inner = np.searchsorted(components, own)

        noise = Noise(self.scheme.seed, stage, range(self.scheme.members))
        predictive = replace(self.predictive, taper=self._taper_of(index, components))
        if "inflation" in memory:
            memory = memory | {"inflation": memory["inflation"][components]}
        propagated = np.concatenate([forecast.take(components, axis=1) for forecast in forecasts])
        error, draws = _error_at(self.predictive.error(self.model, stage, memory), components, noise)
        prior = predictive.prior(propagated, error, memory, noise, draws)
        states, pull, sums = prior.starts, np.zeros(len(components)), np.zeros(5)
        statistics = np.zeros(5 + RANKS)
        if batch and self.screen:
            found, mine = (
                innovations_of(batch, prior, self.scheme, stage),
                np.isin(places(batch.operator), inner),
            )
            is_outlier, rejects = outliers(*found, self.screen.limit), self.screen.rejects
            statistics = summed(found[0][mine], found[1][mine], is_outlier[mine], rejects)
            if rejects and is_outlier.any():
                rows, batch = (
                    rows[~is_outlier],
                    None if is_outlier.all() else batch.take(np.flatnonzero(~is_outlier)),
                )
        if batch:
            gain = prior.covariance.gain(batch.operator, FULL_STEP.ridge)
            prior = replace(
                prior, perturb=lambda noise, stream, *_: centred_columns(noise, stream, rows)
            ).for_gain(gain)
            with np.errstate(over="ignore", invalid="ignore"):  # `record` reports a blow-up
                (states,) = iterate(states, prior, [Update(FULL_STEP, gain, batch.values, 0, True)], noise)
        free, states = states, self.model.confined(states, components)
        analysis = Moments.of(states).estimate
        if batch:
            fitted = Moments.of(batch.operator.apply(states))
            innovation, residual = batch.values - [batch.operator.apply(prior.mean[None])[0], fitted.mean]
            turns = self._owners[components[places(batch.operator)]] - index
            pull, mine = batch.operator.adjoint(residual[None])[0], turns == 0
            moved = (pull * (analysis.mean - prior.mean))[inner].sum()
            sums[:4] = mine.sum(), innovation[mine] @ residual[mine], moved, fitted.variance[mine].sum()
            if self.screen:
                left = residual if free is states else batch.values - batch.operator.apply(free).mean(axis=0)
                deviance = innovation[mine] @ left[mine]
                deviance += _share_of_log_determinant(prior.covariance, batch.operator, gain, turns)
                sums[4] = normal_constant(mine.sum(), likelihood.log_sds[rows[mine]]) - deviance / 2
        cost = predictive.sampling_cost(prior, pull) if predictive.adapts(stage) else 0 * pull
        own_rows = np.array([*prior.estimate, *analysis, cost]).take(inner, axis=1)
        return states.take(inner, axis=1), _Findings(own_rows, sums, statistics)

    def adapt(self, stage: int, bands: list[Band]) -> EnsembleMemory:
        """The next stage's memory."""
        if not self.predictive.adapts(stage):
            return bands[0].memory
        (_, before, _, after, cost), (_, _, moved, freedom, _), _ = self._gathered(bands)
        return self.predictive.adapted(
            bands[0].memory, self.scheme.members, moved, freedom, cost, before, after
        )

    def conclude_tiles(self, stage: int, bands: list[Band]) -> Arrays:
        rows, (count, misfit, _, _, density), statistics = self._gathered(bands)
        extras = {"misfit": np.array(misfit / count if count else np.nan), "log_likelihood": density}
        conclusion = Conclusion(
            stage, Estimate(*rows[:2]), Estimate(*rows[2:4]), extras | as_variables(statistics)
        )
        needs_members = any(one.needs_members for one in self.collectors)
        samples = [members_of(bands, range(self.scheme.members))] if needs_members else []
        return self.record(conclusion, [[one.collect(samples)] for one in self.collectors])

    def _gathered(self, bands: list[Band]) -> _Findings:
        """Of the whole state. The sums go tile by tile, whatever the bands."""
        rows = np.empty((5, len(self.model.initial_mean)))
        for band in bands:
            _scatter(band.findings.rows, band["components"], rows)
        sums = np.concatenate([band.findings.sums for band in bands]).sum(axis=0)
        return _Findings(rows, sums, np.concatenate([band.findings.statistics for band in bands]).sum(axis=0))

    def _near(self, index: int, radius: float) -> np.ndarray:
        """A tile's components, and those of its halo."""
        reach = max(radius, self._reach_of_error) if radius else 0.0
        known = self._surroundings.get(index)
        if known is None or known[0] < reach:  # with room for a radius that grows
            points, own, far = self.predictive.taper.points, self.tiles[index], 2 * reach
            low, high = points[own].min(axis=0) - far, points[own].max(axis=0) + far
            boxed = np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
            others, distances = self._owners[boxed] != index, np.full(len(boxed), -1.0)
            distances[others] = KDTree(points[own]).query(points[boxed[others]], distance_upper_bound=far)[0]
            known = self._surroundings[index] = far, boxed, distances
        return known[1][known[2] < reach]

    def _taper_of(self, index: int, components: np.ndarray) -> DistanceTaper:
        """Kept from stage to stage, with the weights that it has found."""
        known, whole = self._tapers.get(index), self.predictive.taper
        if known is None or not np.array_equal(known[0], components):
            known = self._tapers[index] = (
                components,
                DistanceTaper(whole.points[components], whole.radius, True),
            )
        return known[1]

    @cached_property
    def _owners(self) -> np.ndarray:
        """Each component's tile."""
        owners = np.empty(sum(map(len, self.tiles)), int)
        for index, tile in enumerate(self.tiles):
            owners[tile] = index
        return owners

    @cached_property
    def _reach_of_error(self) -> float:
        return reach_of(self.model.model_error(1).matrix, self.predictive.taper.points)


def members_of(bands: Sequence[Blocks], members: range) -> np.ndarray:
    states = np.empty((len(members), sum(len(band["components"]) for band in bands)))
    for band in bands:
        _scatter(band["samples"][members.start : members.stop], band["components"], states)
    return states


def _scatter(part: np.ndarray, components: np.ndarray, states: np.ndarray) -> None:
    """states[:, components] = part, a run of components at a time if runs are long, as that is faster."""
    breaks = np.flatnonzero(np.diff(components) != 1) + 1
    if len(breaks) * _LONG_RUN > len(components):
        states[:, components] = part
        return
    for start, end in pairwise([0, *breaks, len(components)]):
        states[:, components[start] : components[start] + end - start] = part[:, start:end]


def _within(batch: Batch | None, near: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, Batch | None]:
    """The observations that see any of `near`: the components that they need, their rows, and their batch."""
    is_near = np.zeros(size, bool)
    is_near[near] = True
    if batch is None:
        return near, near[:0], None
    if isinstance(operator := batch.operator, Selection):
        rows = np.flatnonzero(is_near[operator.index])
        part: Operator = Selection(
            np.searchsorted(near, operator.index[rows]), operator.weight[rows], len(near)
        )
    else:
        rows = np.flatnonzero(abs(operator.matrix) @ is_near)
        matrix = operator.matrix[rows]
        near = np.union1d(near, matrix.indices)
        part = MatrixOperator(matrix[:, near])
    return near, rows, Batch(part, batch.values[rows]) if len(rows) else None


def _share_of_log_determinant(covariance: Any, operator: Operator, gain: Gain, turns: np.ndarray) -> float:
    """Of a tile's own observations, given those of earlier tiles, whose `turns` are negative.

    By the chain rule the shares sum to log |H P Hᵀ + I|. The gain's factor has the later tiles' observations
    too, so theirs is taken away again, given the others that they are correlated with.
    """

    def of(rows: np.ndarray) -> float:
        return log_determinant(covariance, operator.rows(np.flatnonzero(rows))) if rows.any() else 0.0

    later, matrix = turns > 0, abs(operator.matrix)
    reached = np.zeros(matrix.shape[1])
    reached[covariance.matrix[matrix[later].indices].indices] = 1
    beside = ~later & (matrix @ reached > 0)
    return log_determinant(covariance, operator, gain) - of(later | beside) + of(beside) - of(turns < 0)


def _error_at(error: Any, components: np.ndarray, noise: Noise) -> tuple[Any, np.ndarray | float]:
    """U at these components, and each member's draw from it."""
    if isinstance(error, DiagonalCovariance):
        part = DiagonalCovariance(error.variances[components])
        return part, 0.0 if part.is_zero else part.colour(centred_columns(noise, Stream.START, components))
    root = error.root[components]
    sources = np.unique(root.indices)
    draws = centred_columns(noise, Stream.START, sources) @ root[:, sources].T
    return SparseCovariance(error.matrix[components][:, components]), draws
