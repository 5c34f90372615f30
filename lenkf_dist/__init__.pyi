# Written by `make reference`, from the table of options.
# ruff: noqa
# fmt: off
from collections.abc import Iterable, Mapping, Sequence
from lenkf_dist.api.cycling import Filter
from lenkf_dist.errors import DivergenceError, InputError, LenkfError, LenkfWarning, RunError
from lenkf_dist.models.forward import ForwardModel
from lenkf_dist.models.state_space.definition import Observation, StateSpaceModel
from lenkf_dist.outputs import PathLike
from lenkf_dist.version import __version__
from pathlib import Path
from typing import Any
import xarray as xr

__all__ = ['DivergenceError', 'InputError', 'LenkfError', 'LenkfWarning', 'RunError', '__version__', 'assimilate', 'ingest', 'invert', 'predict', 'ForwardModel', 'report', 'StateSpaceModel', 'Filter', 'Observation']

def assimilate(
    inputs: Any, output: PathLike | None=None, *, overwrite: bool | None = False, resume: bool | None = False,
    workers: int | None = None, memory_limit: Any = None, scheduler: str | None = None,
    scheduler_file: PathLike | None = None, checkpoint_seconds: float | None = 60.0,
    worker_timeout: float | None = 600.0, progress: bool | None = False, seed: int | None = 0,
    scheme: str | None = None, members: int | None = None, shard_size: int | None = None,
    batch_size: int | None = None, model: str | StateSpaceModel | None = 'field',
    iterations: int | None = None, burn_in: int | None = None, step_size: float | None = None,
    step_decay: float | None = None, family: str | None = None, lower_bound: float | None = None,
    upper_bound: float | None = None, latent_sd: float | None = None, holdout: float | None = None,
    train_until: Any = None, harmonics: int | None = None, persistence: float | None = None,
    advection: bool | None = None, correlation_length: float | None = None,
    model_error_sd: float | None = None, obs_error_sd: float | None = None, encoding: str | None = None,
    delimiter: str | None = None, decimal: str | None = None, date_order: str | None = None,
    sheet: str | None = None, skip_rows: int | None = None, var: str | str | Sequence[str] | None = None,
    sel: Mapping[str, Any] | Sequence[str] | str | None = None,
    missing_value: float | str | Sequence[float | str] | None = None, time_var: str | None = None,
    time_units: str | None = None, time_from_name: str | None = None, calendar: str | None = None,
    lat_var: str | None = None, lon_var: str | None = None, station_var: str | None = None,
    stations: Any = None, grid: float | PathLike | None = None, time_step: str | float | None = None,
    error_var: str | None = None, mask: Any = None, predictive: str | None = None, smooth: bool | None = None,
    quantiles: Sequence[float] | None = None, draws: int | None = None, gap_shift: bool | None = None,
    transform: str | None = None, method: str | None = None, hidden_units: int | None = None,
    lags: int | None = None, split: float | None = None, noise_variance: float | None = None,
    localisation: float | bool | None = None, inflation: float | None = None, iterated: bool | None = None,
    reject_beyond: float | None = None, diagnostics: bool | None = None, replace_failed: bool | None = None,
    timeout: float | None = None, keep_draws: bool | None = None,
    estimate: Iterable[str] | Mapping[str, float | None] | None = None, estimator: str | None = None,
    passes: int | None = None
) -> 'xr.Dataset':
    """Filter a time series: an analysis, a one-step forecast and their uncertainty at every stage.

    `inputs` is a file, a glob, a list of them, an ingested store or an xarray object; with a
    `StateSpaceModel` as `model`, or the package.module:name of one, it holds that model's observations.
    The result goes to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output`
    it is returned in memory.

    Keywords (None leaves one at its default):

    overwrite: replace the output, once the new one is finished
    resume: continue from the last checkpoint, or start if there is none
    workers: local worker processes; 0 for none. Default: the current Dask client's, or else as many as pay off
    memory_limit: of each local worker, such as 4GB. Default: no limit
    scheduler: join a running Dask scheduler
    scheduler_file: join the Dask scheduler that this file names
    checkpoint_seconds: time between checkpoints. Default: 60
    worker_timeout: give up after this many seconds without a worker. Default: 600
    progress: show the progress
    seed: the same seed gives the same result on any cluster. Default: 0
    scheme: paper runs the algorithm as printed (one of calibrated, paper). Default: [field, own model] calibrated. [lstm] calibrated; paper with `method="sgd"`
    members: the ensemble's size. [lstm] Only with `method="lenkf"`. Default: [field] 64. [lstm, own model] 100
    shard_size: members that one task advances. Default: [field] 16; 64 for up to 150 cells and from 1,000 steps. [lstm] 25. [own model] automatic
    batch_size: observations in a mini-batch. Default: all
    model: the dynamic model: field, lstm, or package.module:name for your own, which runs that code. Default: field
    iterations: iterations at each stage. Default: [field, own model] 1 where one step is exact, else 10; 20 with `scheme="paper"`. [lstm] 10
    burn_in: iterations dropped at each stage. [lstm] Only with `method="lenkf"` and `scheme="paper"`. Default: half
    step_size: the first iteration's step size. Default: [field, own model] 2; half of the model error's least eigenvalue with `scheme="paper"`. [lstm] 1; the noise variance with `scheme="paper"`
    step_decay: iteration k takes the step E / k^D. Default: [field, own model] 0; 0.9 with `scheme="paper"`. [lstm] 0; 0.95 with `scheme="paper"`
    family: [field, own model] the law of the response (one of gaussian, bernoulli, censored, multinomial, poisson). Default: gaussian
    lower_bound: [field] where the values stop below; -inf for nowhere. [own model] where censored values stop below. Default: [field] detected; for censored, 0 if there is no `upper_bound`. [own model] 0 if there is no `upper_bound`, else none
    upper_bound: [field] where the values stop above; inf for nowhere. [own model] where censored values stop above. Default: [field] detected; for censored, none. [own model] none
    latent_sd: [field] the latent noise of poisson and censored. Default: fitted
    holdout: [field, lstm] hide this share in patches, and score it
    train_until: [field, lstm] fit the model up to this year, month or day only. Default: the end
    harmonics: [field] annual waves in the seasonal cycle; 0 for none. Default: fitted
    persistence: [field] correlation of anomalies with the step before. Default: fitted
    advection: [field] follow a fitted drift, where that helps. Default: on, except with `scheme="paper"`
    correlation_length: [field] length of a Matérn 3/2 correlation. Default: fitted
    model_error_sd: [field] over one step, in the data's units. Default: fitted
    obs_error_sd: [field] in the data's units. Only with `family="gaussian"`. Default: fitted
    encoding: [field, lstm] such as cp1250 or shift_jis. Default: detected
    delimiter: [field, lstm] one character, 'tab' or 'space'. Default: detected
    decimal: [field, lstm] the decimal point or comma (one of '.', ','). Default: detected
    date_order: [field, lstm] how to read 01/02/03 (one of dmy, mdy, ymd). Default: detected
    sheet: [field, lstm] the sheet of a workbook. Default: the only one with a table
    skip_rows: [field, lstm] the number of lines above the header. Default: detected
    var: [field, lstm] the variable, or a point table's value column. [own model] the variable of the observations, or a list. Default: detected
    sel: [field, lstm] keep a level, region, period or quality: level=850, lat=-30:30, time=1990:1999-06, quality=4:5
    missing_value: [field, lstm] a value that means missing; 'none' stops the search for undeclared ones
    time_var: [field, lstm] the variable, dimension or column of the times. Default: detected
    time_units: [field, lstm] such as 'days since 1990-01-01', or 'none'. Default: detected
    time_from_name: [field, lstm] each file's date is in its name, in strftime codes such as %Y%m%d
    calendar: [field, lstm] a CF calendar. Default: the file's
    lat_var: [field, lstm] the variable or column of the latitudes. Default: detected
    lon_var: [field, lstm] the variable or column of the longitudes. Default: detected
    station_var: [field, lstm] the column of the stations' names. Default: detected
    stations: [field, lstm] a table of the stations' names and positions, or 'none' if there are none
    grid: [field, lstm] bin points onto this grid: a spacing in degrees, lat=SOUTH:NORTH:STEP,lon=WEST:EAST:STEP, or a file
    time_step: [field, lstm] bin points in time: 6h, 1d, 1month, 1year
    error_var: [field, lstm] the variable or column of the error sds, or 'none'. Default: detected in a table
    mask: [field] fill the cells where this is not 0, observed or not. Default: those that are ever observed; all in under six steps
    predictive: [field] each stage's prior; mixture is the paper's importance resampling (one of gaussian, mixture). [own model] auto takes the mixture where it holds (one of auto, gaussian, mixture). Default: [field] gaussian; mixture with `scheme="paper"`. [own model] auto
    smooth: [field, own model] add estimates from the whole record, by a backward pass. Default: [field] on, except with `predictive="mixture"`
    quantiles: [field] add these quantiles of what would have been observed
    draws: [field] add this many draws, coherent in space and time
    gap_shift: [field] in one image, carry a clear rise towards the gaps on into them. Default: on
    transform: [field] the scale on which the field is Gaussian (one of auto, none, sqrt, log, logit, circular). Only with `family="gaussian"`. Default: auto, by validation; none with `scheme="paper"`
    method: [lstm] sgd trains one network, as the paper's baseline (one of lenkf, sgd). [own model] enkf and letkf are baselines (one of lenkf, enkf, letkf). Default: lenkf
    hidden_units: [lstm] the size of the hidden state. Default: 20
    lags: [lstm] earlier steps that the network is shown. Default: 6
    split: [lstm] the share of the output noise that is in the field. [own model] the variance split, where observe is a function. Default: 0.9
    noise_variance: [lstm] the variance of every noise. Only with `scheme="paper"`. Default: 0.0001
    localisation: [own model] the distance beyond which covariances are 0, or False. Default: learnt; none for the baselines
    inflation: [own model] a fixed factor on the propagated anomalies. Default: adaptive; 1 for the baselines
    iterated: [own model] iterate each analysis through the propagator, for long intervals
    reject_beyond: [own model] leave out observations this many sds from their forecast
    diagnostics: [own model] keep each stage's innovation statistics and log-likelihood. Default: on
    replace_failed: [own model] replace a member whose propagation fails, and warn
    timeout: [own model] seconds allowed for one call of a function
    keep_draws: [own model] keep the members of each stage
    estimate: [own model] the noises and parameters to estimate, or a mapping from them to their scales
    estimator: [own model] how to estimate them (one of augmentation, em, stochastic). Default: em with an unknown noise, else augmentation
    passes: [own model] passes over the data. Default: 1 for augmentation, at most 30 for em, 3 for stochastic
    """

def ingest(
    inputs: Any, output: PathLike, *, overwrite: bool | None = False, resume: bool | None = None,
    workers: int | None = None, memory_limit: Any = None, scheduler: str | None = None,
    scheduler_file: PathLike | None = None, checkpoint_seconds: float | None = None,
    worker_timeout: float | None = None, progress: bool | None = None, encoding: str | None = None,
    delimiter: str | None = None, decimal: str | None = None, date_order: str | None = None,
    sheet: str | None = None, skip_rows: int | None = None, var: str | None = None,
    sel: Mapping[str, Any] | Sequence[str] | str | None = None,
    missing_value: float | str | Sequence[float | str] | None = None, time_var: str | None = None,
    time_units: str | None = None, time_from_name: str | None = None, calendar: str | None = None,
    lat_var: str | None = None, lon_var: str | None = None, station_var: str | None = None,
    stations: Any = None, grid: float | PathLike | None = None, time_step: str | float | None = None,
    error_var: str | None = None, drop_missing: bool | None = None, response: str | None = None,
    columns: Sequence[str] | None = None, exclude: Sequence[str] | None = None,
    noise_column: str | None = None, block_size: int | None = None, categorical_response: bool | None = None
) -> xr.Dataset:
    """Write `inputs` to the Zarr store `output`, in bounded memory, and return the store opened lazily.

    `inputs` is a NetCDF file, a Zarr store, a glob, a list of them or an xarray object. The store holds
    one variable under its own name: unpacked, NaN where missing, on a decoded and sorted time axis.
    With `grid`, `inputs` holds point observations and may also be CSV, Parquet or a DataFrame. With
    `response` it is a table for `invert`.

    Keywords (None leaves one at its default):

    overwrite: replace the output, once the new one is finished
    resume: [fields] keep the blocks that a stopped ingest finished
    workers: [fields] local worker processes; 0 for none. Default: the current Dask client's, or else as many as pay off
    memory_limit: [fields] of each local worker, such as 4GB. Default: no limit
    scheduler: [fields] join a running Dask scheduler
    scheduler_file: [fields] join the Dask scheduler that this file names
    checkpoint_seconds: [fields] ignored, since each block is saved as it ends. Default: 60
    worker_timeout: [fields] give up after this many seconds without a worker. Default: 600
    progress: [fields] show the progress
    encoding: such as cp1250 or shift_jis. Default: detected
    delimiter: one character, 'tab' or 'space'. Default: detected
    decimal: the decimal point or comma (one of '.', ','). Default: detected
    date_order: how to read 01/02/03 (one of dmy, mdy, ymd). Default: detected
    sheet: the sheet of a workbook. Default: the only one with a table
    skip_rows: the number of lines above the header. Default: detected
    var: [fields] the variable, or a point table's value column. Default: detected
    sel: [fields] keep a level, region, period or quality: level=850, lat=-30:30, time=1990:1999-06, quality=4:5
    missing_value: a value that means missing; 'none' stops the search for undeclared ones
    time_var: [fields] the variable, dimension or column of the times. Default: detected
    time_units: [fields] such as 'days since 1990-01-01', or 'none'. Default: detected
    time_from_name: [fields] each file's date is in its name, in strftime codes such as %Y%m%d
    calendar: [fields] a CF calendar. Default: the file's
    lat_var: [fields] the variable or column of the latitudes. Default: detected
    lon_var: [fields] the variable or column of the longitudes. Default: detected
    station_var: [fields] the column of the stations' names. Default: detected
    stations: [fields] a table of the stations' names and positions, or 'none' if there are none
    grid: [fields] bin points onto this grid: a spacing in degrees, lat=SOUTH:NORTH:STEP,lon=WEST:EAST:STEP, or a file
    time_step: [fields] bin points in time: 6h, 1d, 1month, 1year
    error_var: [fields] the variable or column of the error sds, or 'none'. Default: detected in a table
    drop_missing: [tables] skip rows with a missing cell, and say how many
    response: [tables] the column to explain
    columns: [tables] the predictors. Default: the other columns
    exclude: [tables] columns that are not predictors
    noise_column: [tables] the column of each row's noise sd
    block_size: [tables] keep runs of N rows together. Default: 1
    categorical_response: [tables] the response holds class labels
    """

def invert(
    table: Any, output: PathLike | None=None, *, overwrite: bool | None = False, resume: bool | None = False,
    workers: int | None = None, memory_limit: Any = None, scheduler: str | None = None,
    scheduler_file: PathLike | None = None, checkpoint_seconds: float | None = 60.0,
    worker_timeout: float | None = 600.0, progress: bool | None = False, seed: int | None = 0,
    scheme: str | None = 'calibrated', members: int | None = None, shard_size: int | None = None,
    batch_size: int | None = None, family: str | None = 'gaussian', lower_bound: float | None = None,
    upper_bound: float | None = None, latent_sd: float | None = None, encoding: str | None = None,
    delimiter: str | None = None, decimal: str | None = None, date_order: str | None = None,
    sheet: str | None = None, skip_rows: int | None = None,
    missing_value: float | str | Sequence[float | str] | None = None, drop_missing: bool | None = False,
    response: str | None = None, columns: Sequence[str] | None = None, exclude: Sequence[str] | None = None,
    noise_column: str | None = None, model: str | ForwardModel | None = 'linear',
    intercept: bool | None = True, hidden_units: Sequence[int] | None = None, prior: Any = None,
    prior_sd: float | None = None, prior_mean: Any = None, prior_covariance: Any = None,
    prior_members: Any = None, spike_sd: float | None = None, prior_inclusion: float | None = None,
    noise_sd: float | None = None, noise_covariance: Any = None, estimator: str | None = None,
    link: str | None = 'probit', replace_failed: bool | None = False, method: str | None = 'lenkf',
    stages: int | None = None, burn_in: int | None = None, step_size: float | None = None,
    step_decay: float | None = None, step_plateau: int | None = None, split: float | None = 0.9,
    iterations: int | None = 5, draws: int | None = None, max_calls: int | None = None, predict: Any = None
) -> xr.Dataset:
    """Sample the posterior of a regression of `response` on the other columns, or on `columns`.

    `table` is a CSV, Parquet, NetCDF or Zarr file, a glob or list of them, an ingested store, a
    DataFrame, a Dataset or a pair of arrays `(X, y)`. It may be larger than memory. The result goes
    to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output` it is
    returned in memory.

    Keywords (None leaves one at its default):

    overwrite: replace the output, once the new one is finished
    resume: continue from the last checkpoint, or start if there is none
    workers: local worker processes; 0 for none. Default: the current Dask client's, or else as many as pay off
    memory_limit: of each local worker, such as 4GB. Default: no limit
    scheduler: join a running Dask scheduler
    scheduler_file: join the Dask scheduler that this file names
    checkpoint_seconds: time between checkpoints. Default: 60
    worker_timeout: give up after this many seconds without a worker. Default: 600
    progress: show the progress
    seed: the same seed gives the same result on any cluster. Default: 0
    scheme: paper runs the algorithm as printed (one of calibrated, paper). Default: calibrated
    members: the ensemble's size. Default: automatic
    shard_size: members that one task advances. Default: automatic
    batch_size: observations in a mini-batch. Default: automatic
    family: the law of the response (one of gaussian, bernoulli, censored, multinomial, poisson). Default: gaussian
    lower_bound: where censored values stop below. Default: 0 if there is no `upper_bound`, else none
    upper_bound: where censored values stop above. Default: none
    latent_sd: the latent noise of poisson and censored. Default: estimated
    encoding: such as cp1250 or shift_jis. Default: detected
    delimiter: one character, 'tab' or 'space'. Default: detected
    decimal: the decimal point or comma (one of '.', ','). Default: detected
    date_order: how to read 01/02/03 (one of dmy, mdy, ymd). Default: detected
    sheet: the sheet of a workbook. Default: the only one with a table
    skip_rows: the number of lines above the header. Default: detected
    missing_value: a value that means missing; 'none' stops the search for undeclared ones
    drop_missing: skip rows with a missing cell, and say how many
    response: the column to explain
    columns: the predictors. Default: the other columns
    exclude: columns that are not predictors
    noise_column: the column of each row's noise sd. Only with `family="gaussian"`
    model: the regression function (one of linear, network, or a ForwardModel). Default: linear
    intercept: fit an intercept. Only with `model="linear"`. Default: on
    hidden_units: the widths of the layers. Only with `model="network"`. Default: 5 5 5
    prior: the prior of the coefficients (one of normal, spike-slab, or frozen, continuous SciPy distributions, or a function that gives its log density's gradient). Default: normal; spike-slab for a network
    prior_sd: of each coefficient, in the table's units. Only with `prior="normal"` or `prior="spike-slab"`. Default: flat; the slab's is from the data; 1 for a network, and for the slab with `scheme="paper"`
    prior_mean: a number, or one for each coefficient. Only with `prior="normal"`. Default: 0
    prior_covariance: of the coefficients: a matrix, or their variances. Only with `prior="normal"`
    prior_members: draws as rows, whose mean and covariance make the prior. Only with `prior="normal"`
    spike_sd: of an excluded coefficient. Only with `prior="spike-slab"`. Default: a tenth of `prior_sd`, or without it from the noise; for a network, from the rows
    prior_inclusion: the prior chance of the slab. Only with `prior="spike-slab"`. Default: 1/coefficients, at most 0.5; 0.01 for a network
    noise_sd: the sd of a gaussian or censored response's noise. Default: estimated
    noise_covariance: the covariance of each block of rows: a matrix, or its text file. Only with `family="gaussian"`
    estimator: how to estimate the noise sd, from any that is given (one of augmentation, em, stochastic). Default: augmentation, unless the noise is given
    link: logit gives logistic regression (one of probit, logit). Only with `family="bernoulli"`. Default: probit
    replace_failed: refuse the parameters of a call that fails, and warn
    method: the others are baselines (one of lenkf, sgld, psgld, sgnht). Default: lenkf
    stages: stages after the automatic warm-up. Default: automatic
    burn_in: how many of those to discard. Default: automatic
    step_size: the step at stage t is E / max(T, t)^D. Default: automatic
    step_decay: the D of that step. Default: automatic
    step_plateau: the T of that step. Default: automatic
    split: the variance split of a nonlinear model. Default: 0.9
    iterations: of the printed Algorithm 3, at each stage. Default: 5
    draws: thinned draws to keep, over all members. Default: 6,400, or fewer beyond 625 parameters
    max_calls: the most calls of a ForwardModel that has no vjp. Default: until it converges, up to about 200,000
    predict: add predictions for this table's rows to the result
    """

def predict(
    result: xr.Dataset | PathLike, table: Any, *, encoding: str | None = None, delimiter: str | None = None,
    decimal: str | None = None, date_order: str | None = None, sheet: str | None = None,
    skip_rows: int | None = None, missing_value: float | str | Sequence[float | str] | None = None,
    drop_missing: bool | None = False, model: ForwardModel | None = None, level: float | None = 0.95,
    keep_draws: bool | None = False
) -> xr.Dataset:
    """Predict each row of `table`, with central intervals of probability `level`.

    `result` is what `invert` returned, or its path. `table` is anything that `invert` reads and has
    the same predictors, or a bare array of them.

    Keywords (None leaves one at its default):

    encoding: such as cp1250 or shift_jis. Default: detected
    delimiter: one character, 'tab' or 'space'. Default: detected
    decimal: the decimal point or comma (one of '.', ','). Default: detected
    date_order: how to read 01/02/03 (one of dmy, mdy, ymd). Default: detected
    sheet: the sheet of a workbook. Default: the only one with a table
    skip_rows: the number of lines above the header. Default: detected
    missing_value: a value that means missing; 'none' stops the search for undeclared ones
    drop_missing: skip rows with a missing cell, and say how many
    model: the result's own model, since a result stores no code
    level: the probability of the central intervals. Default: 0.95
    keep_draws: add the mean response under each posterior draw
    """

def report(
    result: xr.Dataset | PathLike, output: PathLike, *, overwrite: bool | None = False
) -> Path:
    """Write a page about the result of `assimilate` or `invert`, and return its path.

    `result` is a Zarr store, a NetCDF file or a dataset. It is read in samples, so it may be larger
    than memory. The page holds its own images, runs no script and fetches nothing.

    Keywords (None leaves one at its default):

    overwrite: replace the output, once the new one is finished
    """
