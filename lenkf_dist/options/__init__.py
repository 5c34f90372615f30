"""Every option, once. Flags, keywords, job keys, checks, stored settings and help all come from here.

An option applies wherever its class is inherited, and a job reads it as an attribute. After a change, run
`make reference`. A new option whose default changes results needs `before=`, its value in earlier runs.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lenkf_dist.errors import InputError, kw
from lenkf_dist.options import kinds
from lenkf_dist.options.declaring import Options, Rule, differs, option
from lenkf_dist.options.kinds import ANY, POSITIVE, SHARE, SWITCH, also, choice, instance_of, number, whole

if TYPE_CHECKING:
    from lenkf_dist.models.forward import ForwardModel
    from lenkf_dist.models.state_space.definition import StateSpaceModel
    from lenkf_dist.outputs import PathLike
    from lenkf_dist.runtime.clusters.queues import BatchQueue

FAMILIES = ("gaussian", *kinds.modules_in("likelihoods/families"))
PREDICTIVES = kinds.modules_in("methods/predictives")
FEWEST_KEPT = 4  # stages of an inversion: two in each half, for R-hat
_ESTIMATOR = choice("augmentation", "em", "stochastic")
_MODEL = also(choice("field", "lstm"), "package.module:name", kinds.is_dotted_name)._replace(is_open=True)
_RADIUS = also(POSITIVE, "False", lambda value: value is False)._replace(parse=kinds.number_or_false)
_DETECTED, _FITTED, _AUTOMATIC = Rule("detected"), Rule("fitted"), Rule("automatic")
_PAPER = kw("scheme", "paper")

# The entries read best as rows, which the formatter would spread over six lines each.
# fmt: off


class OutputOptions(Options, stored=False):
    """The output"""

    overwrite: bool = option(SWITCH, None, "replace the output, once the new one is finished", False)


class RunOptions(OutputOptions, page="clusters.md", stored=False):
    """Running"""

    output: PathLike | None = option(ANY, None, "where the result goes", has_flag=False)
    resume: bool = option(SWITCH, None, "continue from the last checkpoint, or start if there is none", False)
    workers: int | None = option(whole(0), "N", "local worker processes; 0 for none",
        Rule("the current Dask client's, or else as many as pay off"))
    memory_limit: Any = option(kinds.SIZE, "SIZE", "of each local worker, such as 4GB",
        Rule("no limit"))
    scheduler: str | None = option(ANY, "ADDRESS", "join a running Dask scheduler")
    scheduler_file: PathLike | None = option(ANY, "FILE", "join the Dask scheduler that this file names")
    checkpoint_seconds: float = option(number(least=0), "S", "time between checkpoints", 60.0)
    worker_timeout: float = option(POSITIVE, "S", "give up after this many seconds without a worker", 600.0)
    progress: bool = option(SWITCH, None, "show the progress", False, has_flag=False)
    _queue: BatchQueue | None = option(ANY, None, "set by job files", has_flag=False)

    def check_together(self) -> None:
        cluster = [place for place in (self.scheduler, self.scheduler_file, self._queue) if place is not None]
        if len(cluster) + (self.workers is not None) > 1:
            raise InputError(f"give only one of {kw.workers}, {kw.scheduler} and {kw.scheduler_file}")
        if self.memory_limit and cluster:
            raise InputError(f"{kw.memory_limit} is for local workers; a cluster's have their own limits")
        if self.resume and self.overwrite:
            raise InputError(f"{kw.resume} continues a result and {kw.overwrite} discards it; give only one")
        if self.resume and self.output is None:
            raise InputError(f"{kw.resume} needs the output of the run to continue")


class EnsembleOptions(Options, page="method.md"):
    """The ensemble"""

    seed: int = option(whole(0, 2**63 - 1), "N", "the same seed gives the same result on any cluster", 0)
    scheme: str = option(choice("calibrated", "paper"), None, "paper runs the algorithm as printed",
        "calibrated")
    members: int = option(whole(2), "M", "the ensemble's size", 100)
    shard_size: int | None = option(whole(1), "M", "members that one task advances", _AUTOMATIC)
    batch_size: int | None = option(whole(1), "N", "observations in a mini-batch", Rule("all"))

    @property
    def calibrated(self) -> bool:
        return self.scheme == "calibrated"


class FilterOptions(EnsembleOptions, page="method.md#what-runs-by-default"):
    """The filter"""

    model: str | StateSpaceModel = option(
        also(_MODEL, "a StateSpaceModel", instance_of("StateSpaceModel")), "NAME",
        "the dynamic model: field, lstm, or package.module:name for your own, which runs that code", "field")
    iterations: int | None = option(whole(1, 2**24 - 1), "K", "iterations at each stage",
        Rule(f"1 where one step is exact, else 10; 20 with {_PAPER}"))
    burn_in: int | None = option(whole(0), "K0", "iterations dropped at each stage", Rule("half"))
    step_size: float | None = option(POSITIVE, "E", "the first iteration's step size",
        Rule(f"2; half of the model error's least eigenvalue with {_PAPER}"))
    step_decay: float = option(number(least=0, most=1), "D", "iteration k takes the step E / k^D",
        Rule(f"0; 0.9 with {_PAPER}", lambda o: 0.0 if o.calibrated else 0.9))


class FamilyOptions(Options, page="families.md"):
    """Responses that are not Gaussian"""

    family: str = option(choice(*FAMILIES), None, "the law of the response", "gaussian")
    lower_bound: float | None = option(number(), "A", "where censored values stop below",
        Rule(f"0 if there is no {kw.upper_bound}, else none"))
    upper_bound: float | None = option(number(), "B", "where censored values stop above", Rule("none"))

    @property
    def law(self) -> dict[str, Any]:
        """The settings of the family."""
        names = (name for name in LatentOptions.declared if name in self.declared and name != "family")
        return {name: getattr(self, name) for name in names}


class LatentOptions(FamilyOptions):
    """Responses that are not Gaussian"""

    latent_sd: float | None = option(POSITIVE, "S", "the latent noise of poisson and censored", _FITTED)


class ScoringOptions(Options, page="tutorial.md"):
    """Scoring"""

    holdout: float | None = option(number(least=0, below=1)._replace(convert=lambda x: float(x) or None),
        "FRACTION", "hide this share in patches, and score it")
    train_until: Any = option(ANY._replace(convert=str), "DATE",
        "fit the model up to this year, month or day only", Rule("the end"))


class FitOptions(Options, page="field.md#model"):
    """The field model"""

    harmonics: int | None = option(whole(0, 12), "N", "annual waves in the seasonal cycle; 0 for none",
        _FITTED)
    persistence: float | None = option(number(least=0, below=1), "PHI",
        "correlation of anomalies with the step before", _FITTED)
    advection: bool = option(SWITCH, None, "follow a fitted drift, where that helps",
        Rule(f"on, except with {_PAPER}", lambda o: getattr(o, "calibrated", True)), before=False)
    correlation_length: float | None = option(POSITIVE, "KM", "length of a Matérn 3/2 correlation", _FITTED)
    model_error_sd: float | None = option(POSITIVE, "SD", "over one step, in the data's units", _FITTED)
    obs_error_sd: float | None = option(POSITIVE, "SD", "in the data's units", _FITTED,
        needs={"family": ["gaussian"]})


class TableOptions(Options, page="reading.md#text-files"):
    """Reading text tables"""

    encoding: str | None = option(kinds.ENCODING, "NAME", "such as cp1250 or shift_jis", _DETECTED)
    delimiter: str | None = option(kinds.DELIMITER, "CHAR", "one character, 'tab' or 'space'", _DETECTED)
    decimal: str | None = option(choice(".", ","), "MARK", "the decimal point or comma", _DETECTED)
    date_order: str | None = option(choice("dmy", "mdy", "ymd"), None, "how to read 01/02/03", _DETECTED)
    sheet: str | None = option(ANY, "NAME", "the sheet of a workbook", Rule("the only one with a table"),
        before=None)
    skip_rows: int | None = option(whole(0), "N", "the number of lines above the header", _DETECTED)


class FieldOptions(TableOptions, page="inputs.md"):
    """Reading fields and points"""

    var: str | None = option(ANY, "NAME", "the variable, or a point table's value column", _DETECTED,
        from_data=True)
    sel: Mapping[str, Any] | Sequence[str] | str | None = option(kinds.REPEATED, "NAME=VALUE",
        "keep a level, region, period or quality: level=850, lat=-30:30, time=1990:1999-06, quality=4:5")
    missing_value: float | str | Sequence[float | str] | None = option(kinds.REPEATED, "X",
        "a value that means missing; 'none' stops the search for undeclared ones")
    time_var: str | None = option(ANY, "NAME", "the variable, dimension or column of the times", _DETECTED)
    time_units: str | None = option(ANY, "UNITS", "such as 'days since 1990-01-01', or 'none'", _DETECTED)
    time_from_name: str | None = option(ANY, "FORMAT",
        "each file's date is in its name, in strftime codes such as %Y%m%d")
    calendar: str | None = option(ANY, "NAME", "a CF calendar", Rule("the file's"))
    lat_var: str | None = option(ANY, "NAME", "the variable or column of the latitudes", _DETECTED)
    lon_var: str | None = option(ANY, "NAME", "the variable or column of the longitudes", _DETECTED)
    station_var: str | None = option(ANY, "NAME", "the column of the stations' names", _DETECTED,
        before=None)
    stations: Any = option(ANY, "FILE",
        "a table of the stations' names and positions, or 'none' if there are none")
    grid: float | PathLike | None = option(ANY, "GRID",
        "bin points onto this grid: a spacing in degrees, lat=SOUTH:NORTH:STEP,lon=WEST:EAST:STEP, or a file")
    time_step: str | float | None = option(ANY, "STEP", "bin points in time: 6h, 1d, 1month, 1year")
    error_var: str | None = option(ANY, "NAME", "the variable or column of the error sds, or 'none'",
        Rule("detected in a table"))
    # 2 looks beyond CF's attributes for dates, positions and codes. A run keeps the rules that it began with.
    _reading_rules: int = option(whole(1), None, "set by the release", 2, before=1, has_flag=False)

    @property
    def files(self) -> list[Any]:
        """What is read besides the inputs."""
        return [self.grid, self.stations]

    @property
    def infers(self) -> bool:
        return self._reading_rules > 1


class MissingOptions(TableOptions, page="tables.md#missing-cells"):
    """Missing cells"""

    missing_value: float | str | Sequence[float | str] | None = option(kinds.REPEATED, "X",
        "a value that means missing; 'none' stops the search for undeclared ones")
    drop_missing: bool = option(SWITCH, None, "skip rows with a missing cell, and say how many", False)


class ColumnOptions(MissingOptions, page="tables.md"):
    """The columns of a regression"""

    response: str | None = option(ANY, "COLUMN", "the column to explain", from_data=True)
    columns: Sequence[str] | None = option(kinds.WORDS, "COLUMN", "the predictors", Rule("the other columns"))
    exclude: Sequence[str] | None = option(kinds.NAMES, "COLUMN", "columns that are not predictors")
    noise_column: str | None = option(ANY, "COLUMN", "the column of each row's noise sd", from_data=True)


class SelectionOptions(ColumnOptions, page="tables.md#large-tables"):
    """A table's store"""

    block_size: int = option(whole(1), "N", "keep runs of N rows together", 1)
    categorical_response: bool = option(SWITCH, None, "the response holds class labels", False)


class IngestFieldOptions(FieldOptions, RunOptions):
    """A field to ingest"""

    resume = differs(help="keep the blocks that a stopped ingest finished")
    checkpoint_seconds = differs(help="ignored, since each block is saved as it ends")


class IngestTableOptions(SelectionOptions, OutputOptions):
    """A table to ingest"""


class GriddedOptions(FilterOptions, ScoringOptions, FieldOptions, RunOptions):
    """What the built-in models share"""


class MaskOptions(Options, page="field.md#the-cells-to-fill"):
    """The cells to fill"""

    mask: Any = option(ANY, "FILE|VARIABLE|all", "fill the cells where this is not 0, observed or not",
        Rule("those that are ever observed; all in under six steps"), before=None)


class FieldModelOptions(GriddedOptions, MaskOptions, FitOptions, LatentOptions, page="field.md"):
    """The field's filter and smoother"""

    predictive: str = option(choice(*(name for name in PREDICTIVES if name != "auto")), None,
        "each stage's prior; mixture is the paper's importance resampling",
        Rule(f"gaussian; mixture with {_PAPER}", lambda o: "gaussian" if o.calibrated else "mixture"))
    smooth: bool = option(SWITCH, None, "add estimates from the whole record, by a backward pass",
        Rule(f"on, except with {kw('predictive', 'mixture')}", lambda o: o.predictive == "gaussian"),
        before=False)
    quantiles: Sequence[float] | None = option(kinds.LEVELS, "P,P,...",
        "add these quantiles of what would have been observed")
    draws: int | None = option(whole(1), "N", "add this many draws, coherent in space and time")
    gap_shift: bool = option(SWITCH, None, "in one image, carry a clear rise towards the gaps on into them",
        True, before=False)
    transform: str = option(choice("auto", "none", "sqrt", "log", "logit", "circular"), None,
        "the scale on which the field is Gaussian",
        Rule(f"auto, by validation; none with {_PAPER}", lambda o: "auto" if o.calibrated else "none"),
        before="none", needs={"family": ["gaussian"]})
    lower_bound = differs(kind=kinds.BOUND, help="where the values stop below; -inf for nowhere",
        default=Rule(f"detected; for censored, 0 if there is no {kw.upper_bound}"))
    upper_bound = differs(kind=kinds.BOUND, help="where the values stop above; inf for nowhere",
        default=Rule("detected; for censored, none"))
    members = differs(default=64)
    shard_size = differs(default=Rule("16; 64 for up to 150 cells and from 1,000 steps",
        lambda o: 16))  # the width of the sparse kernels

    def check_together(self) -> None:
        super().check_together()
        if self.smooth and self.predictive != "gaussian":
            raise InputError(f"{kw.smooth} needs {kw('predictive', 'gaussian')}, and so the default scheme")
        if self.draws and not self.smooth:
            raise InputError(f"{kw.draws} come from the backward pass, and so need {kw('smooth', True)}")


class LstmOptions(GriddedOptions, page="lstm.md"):
    """The LSTM"""

    method: str = option(choice("lenkf", "sgd"), None, "sgd trains one network, as the paper's baseline",
        "lenkf")
    hidden_units: int = option(whole(1, 2**20), "N", "the size of the hidden state", 20)
    lags: int = option(whole(1), "Q", "earlier steps that the network is shown", 6)
    split: float = option(SHARE, "ALPHA", "the share of the output noise that is in the field", 0.9)
    noise_variance: float | None = option(number(least=1e-10, most=1), "V", "the variance of every noise",
        Rule("0.0001", lambda o: None if o.calibrated else 1e-4), needs={"scheme": ["paper"]})
    scheme = differs(default=Rule(f"calibrated; paper with {kw('method', 'sgd')}",
        lambda o: "paper" if o.method == "sgd" else "calibrated"))
    members = differs(default=Rule("100", lambda o: 1 if o.method == "sgd" else 100),
        needs={"method": ["lenkf"]})
    shard_size = differs(default=25)
    iterations = differs(default=10, kind=whole(1, 2**24 - 2))
    burn_in = differs(needs={"method": ["lenkf"], "scheme": ["paper"]})
    # The paper's step equals its noise variance, and its stability rests on that ratio.
    step_size = differs(default=Rule(f"1; the noise variance with {_PAPER}",
        lambda o: o.noise_variance or 1.0))
    step_decay = differs(default=Rule(f"0; 0.95 with {_PAPER}", lambda o: 0.0 if o.calibrated else 0.95))

    def check_together(self) -> None:
        super().check_together()
        if self.method == "sgd" and self.calibrated and "scheme" in self.given:
            raise InputError(f"{kw('method', 'sgd')} has only the paper's scheme; leave out {kw.scheme}")


class OwnModelOptions(FilterOptions, FamilyOptions, RunOptions, page="own-model.md"):
    """Your own model"""

    var: str | Sequence[str] | None = option(ANY, "NAME", "the variable of the observations, or a list",
        _DETECTED, stored=False)
    method: str = option(choice("lenkf", "enkf", "letkf"), None, "enkf and letkf are baselines", "lenkf")
    predictive: str = option(choice(*PREDICTIVES), None, "auto takes the mixture where it holds", "auto")
    localisation: float | bool | None = option(_RADIUS, "R",
        "the distance beyond which covariances are 0, or False", Rule("learnt; none for the baselines"))
    inflation: float | None = option(number(least=1), "F", "a fixed factor on the propagated anomalies",
        Rule("adaptive; 1 for the baselines"))
    split: float = option(SHARE, "ALPHA", "the variance split, where observe is a function", 0.9)
    iterated: bool = option(SWITCH, None, "iterate each analysis through the propagator, for long intervals",
        False)
    reject_beyond: float | None = option(number(least=2), "SDS",
        "leave out observations this many sds from their forecast")
    diagnostics: bool = option(SWITCH, None, "keep each stage's innovation statistics and log-likelihood",
        True, before=False)
    replace_failed: bool = option(SWITCH, None, "replace a member whose propagation fails, and warn", False)
    smooth: bool = option(SWITCH, None, "add estimates from the whole record, by a backward pass", False)
    timeout: float | None = option(POSITIVE, "S", "seconds allowed for one call of a function", stored=False)
    keep_draws: bool = option(SWITCH, None, "keep the members of each stage", False)
    estimate: Iterable[str] | Mapping[str, float | None] | None = option(kinds.WORDS, "NAME",
        "the noises and parameters to estimate, or a mapping from them to their scales")
    # The job stores these two only if there is something to estimate.
    estimator: str | None = option(_ESTIMATOR, None, "how to estimate them",
        Rule("em with an unknown noise, else augmentation"), stored=False)
    passes: int | None = option(whole(1), "N", "passes over the data",
        Rule("1 for augmentation, at most 30 for em, 3 for stochastic"), stored=False)


class RegressionOptions(ColumnOptions, LatentOptions, page="invert.md"):
    """Model, prior and noise"""

    model: str | ForwardModel = option(
        also(choice("linear", "network"), "a ForwardModel", instance_of("ForwardModel")), None,
        "the regression function", "linear")
    intercept: bool = option(SWITCH, None, "fit an intercept", True, needs={"model": ["linear"]})
    hidden_units: Sequence[int] | None = option(kinds.several(whole(1)), "N", "the widths of the layers",
        Rule("5 5 5", lambda o: (5, 5, 5) if o.model == "network" else None), needs={"model": ["network"]})
    prior: Any = option(also(choice("normal", "spike-slab"),
        "frozen, continuous SciPy distributions, or a function that gives its log density's gradient",
        kinds.is_own_prior),
        None, "the prior of the coefficients", Rule("normal; spike-slab for a network",
        lambda o: "spike-slab" if o.model == "network" else "normal"))
    prior_sd: float | None = option(POSITIVE, "S", "of each coefficient, in the table's units",
        Rule(f"flat; the slab's is from the data; 1 for a network, and for the slab with {_PAPER}"),
        needs={"prior": ["normal", "spike-slab"]})
    prior_mean: Any = option(ANY, None, "a number, or one for each coefficient", Rule("0"),
        needs={"prior": ["normal"]}, before=None, has_flag=False)
    prior_covariance: Any = option(ANY, None, "of the coefficients: a matrix, or their variances",
        needs={"prior": ["normal"]}, has_flag=False)
    prior_members: Any = option(ANY, None, "draws as rows, whose mean and covariance make the prior",
        needs={"prior": ["normal"]}, has_flag=False)
    spike_sd: float | None = option(POSITIVE, "S", "of an excluded coefficient",
        Rule(f"a tenth of {kw.prior_sd}, or without it from the noise; for a network, from the rows"),
        needs={"prior": ["spike-slab"]})
    prior_inclusion: float | None = option(SHARE, "P", "the prior chance of the slab",
        Rule("1/coefficients, at most 0.5; 0.01 for a network"), needs={"prior": ["spike-slab"]})
    noise_sd: float | None = option(POSITIVE, "S", "the sd of a gaussian or censored response's noise",
        Rule("estimated"))
    noise_covariance: Any = option(ANY, "FILE",
        "the covariance of each block of rows: a matrix, or its text file", needs={"family": ["gaussian"]})
    estimator: str | None = option(_ESTIMATOR, None, "how to estimate the noise sd, from any that is given",
        Rule("augmentation, unless the noise is given"))
    link: str = option(choice("probit", "logit"), None, "logit gives logistic regression", "probit",
        before="probit", needs={"family": ["bernoulli"]})
    noise_column = differs(needs={"family": ["gaussian"]})
    replace_failed: bool = option(SWITCH, None, "refuse the parameters of a call that fails, and warn", False,
        has_flag=False)
    _estimates_latent_sd: bool = option(SWITCH, None, "set by the release", True, before=False,
        has_flag=False)
    latent_sd = differs(default=Rule("estimated"))

    @property
    def noises(self) -> list[str]:
        """The options that describe the noise."""
        names = "noise_sd", "latent_sd", "noise_column", "noise_covariance"
        return [name for name in names if getattr(self, name) is not None]


class SamplerOptions(EnsembleOptions, page="method-inversion.md"):
    """The sampler"""

    method: str = option(choice("lenkf", "sgld", "psgld", "sgnht"), None, "the others are baselines", "lenkf")
    stages: int | None = option(whole(FEWEST_KEPT), "T", "stages after the automatic warm-up", _AUTOMATIC)
    burn_in: int | None = option(whole(0), "T", "how many of those to discard", _AUTOMATIC)
    step_size: float | None = option(POSITIVE, "E", "the step at stage t is E / max(T, t)^D", _AUTOMATIC)
    step_decay: float | None = option(number(least=0, most=1), "D", "the D of that step", _AUTOMATIC)
    step_plateau: int | None = option(whole(1), "T", "the T of that step", _AUTOMATIC)
    split: float = option(SHARE, "ALPHA", "the variance split of a nonlinear model", 0.9)
    iterations: int = option(whole(1), "K", "of the printed Algorithm 3, at each stage", 5)
    draws: int | None = option(whole(1), "N", "thinned draws to keep, over all members",
        Rule("6,400, or fewer beyond 625 parameters"))
    max_calls: int | None = option(whole(1), "N", "the most calls of a ForwardModel that has no vjp",
        Rule("until it converges, up to about 200,000"), before=None, rises_from=200_000, has_flag=False)
    members = differs(default=_AUTOMATIC)
    batch_size = differs(default=_AUTOMATIC)


class InvertOptions(RegressionOptions, SamplerOptions, RunOptions, page="invert.md#the-result"):
    """Predictions"""

    predict: Any = option(ANY, "TABLE", "add predictions for this table's rows to the result", stored=False)

    def check_together(self) -> None:
        super().check_together()
        if len(self.noises) > 1:
            raise InputError(f"{' and '.join(map(kw, self.noises))} each describe the noise; give only one")
        if self.stages is not None and self.stages - (self.burn_in or 0) < FEWEST_KEPT:
            raise InputError(f"{kw.burn_in} must leave at least {FEWEST_KEPT} of {self.stages} {kw.stages}")


class PredictOptions(MissingOptions, page="invert.md#the-result"):
    """Predicting"""

    model: ForwardModel | None = option(ANY, None, "the result's own model, since a result stores no code")
    level: float = option(SHARE, "P", "the probability of the central intervals", 0.95)
    keep_draws: bool = option(SWITCH, None, "add the mean response under each posterior draw", False)


class JobOptions(Options, page="clusters.md#job-files"):
    """The job"""

    check: bool = option(SWITCH, None, "check the job, show what would run, and write nothing", False)
    resume: bool = option(SWITCH, None, "continue each step that has saved work", False)
    overwrite: bool = option(SWITCH, None, "replace the output of every step", False)

    def check_together(self) -> None:
        if self.resume and self.overwrite:
            raise InputError(f"{kw.resume} continues a result and {kw.overwrite} discards it; give only one")
