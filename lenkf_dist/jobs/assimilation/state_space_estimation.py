"""Running a user's model with unknown parameters, by each of the three estimators."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import log
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays, Handle
from lenkf_dist.core.stage import Collector
from lenkf_dist.core.unknowns import VARIANCES, Tunable, Unknown, traces, values_at
from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.jobs.assimilation.state_space_choices import FilterChoice
from lenkf_dist.jobs.assimilation.upgrades import spread_over_shards
from lenkf_dist.methods.estimation.estimators import (
    ExpectationMaximisation,
    StochasticApproximation,
    about_unknowns,
)
from lenkf_dist.methods.filter import Filter
from lenkf_dist.models.state_space.augmented import Augmented
from lenkf_dist.models.state_space.system import System
from lenkf_dist.options import OwnModelOptions, kinds
from lenkf_dist.results.state_space import final_estimates
from lenkf_dist.runtime.run import Run

_DEFAULT_PASSES = {"augmentation": 1, "em": 30, "stochastic": 3}


@dataclass(frozen=True)
class Estimation:
    estimator: str
    passes: int
    augmented: tuple[Unknown, ...]  # carried in the state
    nudged: tuple[Unknown, ...]  # learnt from the likelihood

    @classmethod
    def choose(cls, system: System, options: OwnModelOptions) -> "Estimation":
        unknowns = _unknowns(system, options.estimate)
        if not unknowns and options.given.keys() & {"estimator", "passes"}:
            raise InputError(
                f"an estimator needs {kw.estimate}, a list from {', '.join([*VARIANCES, *system.parameters])}"
            )
        has_variances = any(one.name in VARIANCES for one in unknowns)
        estimator = options.estimator or ("em" if has_variances else "augmentation")
        passes = options.passes or _DEFAULT_PASSES[estimator]
        if estimator != "augmentation":
            return cls(estimator, passes, (), unknowns)
        if passes > 1 and "passes" in options.given:
            raise InputError(f"augmentation makes one pass; leave {kw.passes} out")
        # A variance has no covariance with the state, so no gain can move it. It is updated alongside.
        variances = tuple(one for one in unknowns if one.name in VARIANCES)
        return cls(estimator, 1, tuple(one for one in unknowns if one not in variances), variances)

    @property
    def names(self) -> list[str]:
        return [one.name for one in self.augmented + self.nudged]

    @property
    def traced(self) -> list[str]:
        """The unknowns that change from stage to stage."""
        return [] if self.estimator == "em" else self.names

    @property
    def settings(self) -> dict[str, Any]:
        scales = {one.name: one.scale for one in self.augmented + self.nudged}
        return (
            {"estimate": scales, "estimator": self.estimator, "passes": self.passes}
            if scales
            else {"estimate": None}
        )

    def check(self, choice: FilterChoice, options: OwnModelOptions) -> None:
        if self.nudged and options.replace_failed:
            raise InputError(f"{kw.replace_failed} cannot be used while {self.nudged[0].name} is estimated")
        if self.traced and options.smooth:
            raise InputError(f"{kw.smooth} needs one model for all stages; use {kw('estimator', 'em')}")
        if self.nudged and not (choice.is_gaussian and choice.method == "lenkf" and not choice.iterated):
            raise InputError(
                f"estimating {self.nudged[0].name} by {self.estimator} needs linear observations with "
                "Gaussian noise, and the default method, scheme and predictive, not iterated; "
                "augmentation estimates the propagator's parameters under any observations"
            )

    def execute(
        self, run: Run, system: System, choice: FilterChoice, collectors: Sequence[Collector]
    ) -> tuple[xr.Dataset, list[Handle]]:
        """Filter, and return what is known of the unknowns only at the end, and the filter's last state."""
        model: Tunable = Augmented(system, self.augmented) if self.augmented else system
        predictive, closing = choice.build(model, ()).predictive, xr.Dataset()

        def estimator(kind: Any, **details: Any) -> Filter:
            return kind(
                model=model,
                predictive=predictive,
                scheme=choice.settings,
                screen=choice.screen,
                unknowns=self.nudged,
                **details,
            )

        def learn(name: str, kind: type, passes: int, start: Arrays | None = None) -> Arrays:
            """Passes that leave no record."""
            method = estimator(kind, stages=_span(run, system.stages), passes=passes, learnt=start)
            return run.remember(f"{name}-result", partial(_learnt, run, method, name))

        if self.estimator == "em":
            # With its propagator far off a filter loses the truth, and its likelihood is too rough to climb.
            is_rough = any(one.name not in VARIANCES for one in self.nudged)
            start = learn("approach", StochasticApproximation, 1) if is_rough else None
            learnt = learn("estimation", ExpectationMaximisation, self.passes, start)
            state = _execute(run, choice.build(model.at(values_at(self.nudged, learnt["best"])), collectors))
            return self._em_summary(
                learnt, system.whitening_log_determinant(_span(run, system.stages))
            ), state
        if self.nudged:
            kind, more = StochasticApproximation, self.passes - 1
            earlier = learn("estimation", kind, more) if more else None
            state = _execute(
                run, estimator(kind, collectors=collectors, stages=system.stages, passes=1, learnt=earlier)
            )
            if earlier:
                closing = self._by_pass("pass_trace", np.vstack([earlier["trace"], earlier["parameters"]]))
        else:
            state = _execute(run, choice.build(model, collectors))
        if self.names:
            written = run.written()
            closing.update(
                final_estimates(self.names, written.isel({written[f"{self.names[0]}_trace"].dims[0]: -1}))
            )
        return closing, state

    def _em_summary(self, learnt: Arrays, constant: float) -> xr.Dataset:
        if not learnt["converged"]:
            warn(f"EM did not converge in {self.passes} passes; raise {kw.passes}, or start nearer")
        summary = self._by_pass("trace", learnt["trace"])
        summary["log_likelihood_trace"] = (
            "passes",
            learnt["likelihoods"] + constant,
            {"long_name": "log-likelihood"},
        )
        final = final_estimates(self.names, traces(self.nudged, learnt["best"], learnt["offset_sd"]))
        return summary.merge(final).assign_attrs(converged=int(learnt["converged"]))

    def _by_pass(self, suffix: str, offsets: np.ndarray) -> xr.Dataset:
        return xr.Dataset(
            {
                f"{one.name}_{suffix}": (
                    "passes",
                    one.value(column),
                    {"long_name": f"{one.name} as each pass began"},
                )
                for one, column in zip(self.nudged, offsets.T, strict=True)
            }
        )


def _execute(run: Run, method: Filter, **keywords: Any) -> list[Handle]:
    return run.execute(method, upgrade=partial(spread_over_shards, method), **keywords)


def _span(run: Run, stages: int) -> int:
    """A resume keeps to the stages that the estimation began with."""
    return int(run.remember("estimation-span", lambda: {"stages": np.array(stages)})["stages"])


def _learnt(run: Run, method: Filter, name: str) -> Arrays:
    memory = _execute(run, method, name=name, recorded=False)[-1]
    return run.executor.result(run.executor.submit(about_unknowns, memory))


def _unknowns(system: System, estimate: Any) -> tuple[Unknown, ...]:
    if not isinstance(estimate, Iterable | None):
        raise InputError(
            f"{kw.estimate} must be a list of names, or a mapping from names to scales, not {estimate!r}"
        )
    if not isinstance(estimate, Mapping):
        estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate or ())
    unknowns = []
    for name, scale in estimate.items():
        start = system.value_of(kinds.choice(*VARIANCES, *system.parameters).check(kw.estimate, name))
        if start == 0 and name in VARIANCES:
            raise InputError(f"{name} is estimated as a multiple of its start, so that cannot be 0")
        if start == 0 and scale is None:
            raise InputError(
                f"{name} starts at 0, which gives it no scale; pass estimate={{{name!r}: its sd}}"
            )
        default = log(10) if name in VARIANCES else abs(start) / 2
        unknowns.append(
            Unknown(name, start, default if scale is None else kinds.POSITIVE.check(kw.estimate, scale))
        )
    return tuple(unknowns)
