"""The LSTM's settings, with the paper's as defaults, and the model that they describe."""

from dataclasses import dataclass, fields

from lenkf_dist.checks import check_choice, check_integer, check_number, check_seed, flag
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.step import SCHEMES, check_calibrated_step
from lenkf_dist.errors import InputError
from lenkf_dist.models.lstm.calibrated import CalibratedLstm
from lenkf_dist.models.lstm.model import LstmModel
from lenkf_dist.models.lstm.network import Lstm
from lenkf_dist.models.lstm.printed import PrintedLstm, SgdLstm
from lenkf_dist.models.lstm.scaling import ScaledSeries

_PAPER_VARIANCE, _PAPER_DECAY = 1e-4, 0.95


@dataclass(frozen=True)
class LstmSettings:
    method: str
    scheme: str
    members: int
    shard_size: int
    hidden_units: int
    lags: int
    iterations: int
    burn_in: int
    batch_size: int | None
    step_size: float
    step_decay: float
    split: float
    noise_variance: float | None  # None: learnt
    seed: int

    def model(self, series: ScaledSeries, network: Lstm) -> LstmModel:
        if self.noise_variance is None:
            return CalibratedLstm(series, network, self.split)
        return (SgdLstm if self.method == "sgd" else PrintedLstm)(
            series, network, self.split, self.noise_variance
        )

    @property
    def as_scheme(self) -> Scheme:
        return Scheme(self.scheme, *(getattr(self, field.name) for field in fields(Scheme)[1:]))


def lstm_settings(
    *,
    method: str,
    scheme: str | None,
    members: int | None,
    shard_size: int,
    hidden_units: int,
    lags: int,
    iterations: int,
    burn_in: int | None,
    batch_size: int | None,
    step_size: float | None,
    step_decay: float | None,
    split: float,
    noise_variance: float | None,
    seed: int,
) -> LstmSettings:
    """Check the user's choices and fill in the rest."""
    sgd = check_choice("method", method, ("lenkf", "sgd")) == "sgd"
    scheme = check_choice("scheme", scheme or ("paper" if sgd else "calibrated"), SCHEMES)
    if sgd:
        _refuse("--method sgd, which is the paper's single network", members=members, burn_in=burn_in)
        if scheme != "paper":
            raise InputError("--method sgd has only the paper's scheme; leave out --scheme")
    if scheme == "paper":
        noise_variance = _PAPER_VARIANCE if noise_variance is None else noise_variance
        noise_variance = check_number("noise_variance", noise_variance, least=1e-10, most=1)
    else:
        _refuse(
            "the LSTM's default scheme, only in --scheme paper",
            noise_variance=noise_variance,
            burn_in=burn_in,
        )
    # The paper's step equals its noise variance, and its stability rests on that ratio.
    step_size = check_number(
        "step_size", (noise_variance or 1.0) if step_size is None else step_size, above=0
    )
    if scheme != "paper":
        check_calibrated_step(step_size)
    if step_decay is None:
        step_decay = _PAPER_DECAY if scheme == "paper" else 0.0
    iterations = check_integer("iterations", iterations, 1, 2**24 - 2)
    return LstmSettings(
        method=method,
        scheme=scheme,
        members=1 if sgd else check_integer("members", 100 if members is None else members, 2),
        shard_size=check_integer("shard_size", shard_size, 1),
        hidden_units=check_integer("hidden_units", hidden_units, 1, 2**20),
        lags=check_integer("lags", lags, 1),
        iterations=iterations,
        burn_in=iterations // 2 if burn_in is None else check_integer("burn_in", burn_in, 0, iterations - 1),
        batch_size=None if batch_size is None else check_integer("batch_size", batch_size, 1),
        step_size=step_size,
        step_decay=check_number("step_decay", step_decay, least=0, most=1),
        split=check_number("split", split, above=0, below=1),
        noise_variance=noise_variance,
        seed=check_seed(seed),
    )


def _refuse(where: str, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None:
            raise InputError(f"{flag(name)} has no meaning in {where}; leave it out")
