"""Cycling a user's model by hand: the same filter as a whole run's, driven one round at a time."""

import json
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import OURS, Arrays, at_once
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.errors import InputError, blaming
from lenkf_dist.jobs.assimilation import state_space_warnings as warnings
from lenkf_dist.jobs.assimilation.state_space_setup import Setup, build_system
from lenkf_dist.methods.tiles import members_of
from lenkf_dist.models.state_space.augmented import Augmented
from lenkf_dist.models.state_space.definition import Observation
from lenkf_dist.models.state_space.fingerprint import Trial, all_digests
from lenkf_dist.models.state_space.system import Survey
from lenkf_dist.observations.series import Series, open_series
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.outputs import PathLike, staged_output
from lenkf_dist.results.layout import provenance
from lenkf_dist.results.store import MemoryResult
from lenkf_dist.runtime.blas import one_blas_thread
from lenkf_dist.runtime.manifest import as_json
from lenkf_dist.runtime.saving import DamagedFile, load_arrays, save_arrays

FORMAT_VERSION = 1
_JUDGED_STAGES = 20  # after each so many, the filter's confidence is checked
_NOTHING = Observation(np.empty(0))


class _Latest(Sequence[Observation]):
    """A series without end, of which only one stage has observations."""

    stage, observation = -1, _NOTHING

    def __len__(self) -> int:
        return max(self.stage + 1, 2)

    def __getitem__(self, stage: Any) -> Any:
        return self.observation if stage == self.stage else _NOTHING


class Cycle:
    def __init__(self, options: OwnModelOptions, nonlinear: bool = False) -> None:
        self._series, self.stage = _Latest(), 0
        self._system, self._options = build_system(options, self._series)
        model = self._system.model
        self._set_up(nonlinear or callable(model.observe) or model.log_likelihood is not None)
        if nudged := self._setup.estimation.nudged:
            raise InputError(
                f"a Filter cannot estimate {nudged[0].name}, which takes whole passes; use assimilate"
            )
        self._state: list[Arrays] = self._filter.start(at_once)
        self._recent = deque[dict[str, np.ndarray]](maxlen=_JUDGED_STAGES)

    def step(self, values: Any) -> xr.Dataset:
        with blaming(f"stage {self.stage}"):
            observation = self._read(values)
        self._series.stage, self._series.observation = self.stage, observation
        try:
            survey = self._system.survey(False, range(self.stage, self.stage + 1))
            if survey.nonlinear and not self._nonlinear:
                self._set_up(True)
            method = self._setup.choice.for_stage(self._filter, self._system, survey, self._options)
            state, result = self._run(method, 1)
        finally:
            self._series.observation = _NOTHING
        self._recent.append(found := warnings.statistics_of(result))
        messages = [
            warnings.about_outliers(found, self._options, self.stage),
            warnings.about_failures(found, self.stage),
        ]
        if (self.stage + 1) % _JUDGED_STAGES == 0:
            names = found.keys() & self._recent[0].keys()
            recent = {name: np.concatenate([one[name] for one in self._recent]) for name in names}
            messages.append(
                warnings.about_confidence(
                    recent, self._system, self._options, self.stage + 1 - len(self._recent)
                )
            )
        if not self.stage:
            messages.append(warnings.about_members(self._system, self._options))
        for message in messages:
            warnings.warn_of(message)
        self._state, self.stage = state, self.stage + 1
        return result.isel(time=0)

    def forecast(self, stages: int) -> xr.Dataset:
        result = self._run(self._filter, stages)[1]
        warnings.warn_of(warnings.about_failures(warnings.statistics_of(result), self.stage))
        # Without observations the analysis is the forecast, and has its interval.
        kept = {
            name: str(name).replace("analysis_", "forecast_") for name in result if "analysis_" in str(name)
        }
        kept |= {name: str(name) for name in result if str(name).endswith("draws")}
        found = result[list(kept)].rename(kept)
        for name, array in found.items():
            array.attrs["long_name"] = str(name).replace("_", " ")
        return found

    def members(self) -> xr.DataArray | xr.Dataset:
        pieces = [piece for piece in self._state if "samples" in piece]
        if "components" in pieces[0]:
            states = members_of(pieces, range(self._options.members))
        else:  # a pool's last samples are the members
            pairs = zip(pieces, self._filter.shards, strict=True)
            states = np.concatenate([piece["samples"][-len(shard) :] for piece, shard in pairs])
        system = self._system
        states = states[:, : system.size]
        if not self.stage:
            noise = Noise(self._options.seed, 0, range(len(states)))
            states = states + system.initial_covariance.colour(
                noise.centred(Stream.START, 0, system.size, float)
            )
            states = system.confined(states)
        return self._setup.frames.label(states, "member")

    def save(self, path: PathLike, overwrite: bool) -> None:
        options = self._options
        given = {name: value for name, value in options.given.items() if name != "model"}
        given |= {"estimate": self._setup.estimation.settings["estimate"]}
        about = {
            "format_version": FORMAT_VERSION,
            "stage": self.stage,
            "nonlinear": self._nonlinear,
            "given": given,
        }
        about |= {"chosen": self._stored_options(), "digests": self._digests()}
        arrays = {f"{i}.{name}": part for i, piece in enumerate(self._state) for name, part in piece.items()}
        with staged_output(path, overwrite=overwrite) as scratch:
            save_arrays(scratch, arrays | {"about": np.array(as_json(about | {"pieces": len(self._state)}))})

    @classmethod
    def load(
        cls, path: PathLike, options: Callable[[dict[str, Any], dict[str, Any]], OwnModelOptions]
    ) -> "Cycle":
        """`options` takes the settings that were given, and the values that the others had."""
        try:
            arrays = load_arrays(Path(path).expanduser())
            about = json.loads(str(arrays.pop("about")))
        except (DamagedFile, OSError, KeyError, ValueError):
            raise InputError(f"{path} is missing, damaged or not a saved Filter") from None
        if about["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release; upgrade lenkf-dist")
        later = {
            name: one.earlier_value for name, one in OwnModelOptions.declared.items() if one.before is not ...
        }
        cycle = cls(options(about["given"], later | about["chosen"]), about["nonlinear"])
        then, now = about["digests"], cycle._digests()
        for part in (part for part in then | now if then.get(part) != now.get(part) != OURS):
            raise InputError(f"cannot load {path}: {part} has changed; pass the model that it was saved with")
        cycle.stage, cycle._state = about["stage"], [{} for _ in range(about["pieces"])]
        for key, part in arrays.items():
            cycle._state[int(key.partition(".")[0])][key.partition(".")[2]] = part
        return cycle

    def _set_up(self, nonlinear: bool) -> None:
        """Once `observe` has been a function, the stages are those of a nonlinear run."""
        survey = Survey(nonlinear, 0, {}, False)
        self._setup = setup = Setup.of(
            self._system, Series(self._series, _times(range(1))), survey, self._options
        )
        augmented = setup.estimation.augmented
        model = Augmented(self._system, augmented) if augmented else self._system
        self._filter, self._nonlinear = setup.choice.build(model, setup.collectors), nonlinear

    def _read(self, values: Any) -> Observation:
        if not isinstance(values, xr.Dataset | Mapping):
            return open_series(
                [values if isinstance(values, Observation | None) else Observation(values)], None
            ).stages[0]
        stage = values if isinstance(values, xr.Dataset) else self._labelled(values)
        series = open_series(
            stage.drop_vars("time", errors="ignore").expand_dims("time"), None, self._system.start.variables
        )
        return self._system.fitted_to(series.stages, series.variables).series[0]

    def _labelled(self, values: Mapping[str, Any]) -> xr.Dataset:
        variables = self._system.start.variables
        if variables is None or self._system.model.observe is not None:
            raise InputError("a mapping of observations needs a Dataset as the state, and no observe")
        flat = variables.flat("the observations", values, np.nan)
        parts = self._setup.frames.parts(flat)
        return xr.Dataset({name: parts[name] for name in values})

    def _run(self, method: Any, stages: int) -> tuple[list[Arrays], xr.Dataset]:
        layout, state, steps = self._setup.layout, self._state, range(self.stage, self.stage + stages)
        layout = replace(
            layout,
            sizes=layout.sizes | {"time": stages},
            fixed=layout.fixed.assign_coords(time=_times(steps)),
        )
        settings = as_json(self._options.stored | self._setup.chosen)
        result = MemoryResult(layout, provenance("assimilation", self._options.seed, settings))
        with one_blas_thread():
            for row, stage in enumerate(steps):
                state, record = method.round(at_once, stage, state)
                result.write("", row, row, record)
        return state, result.written()

    def _stored_options(self) -> dict[str, Any]:
        """What a later release's defaults must not change."""
        stored = self._options.stored | {"shard_size": self._setup.choice.settings.shard_size}
        return {name: value for name, value in stored.items() if name not in ("model", "estimate")}

    def _digests(self) -> dict[str, str]:
        return all_digests(self._system, np.empty(0), {}) | Trial(self._system).digests()


def _times(stages: range) -> xr.DataArray:
    return xr.DataArray(np.array(stages), dims="time", attrs={"long_name": "stage", "units": "1"})
