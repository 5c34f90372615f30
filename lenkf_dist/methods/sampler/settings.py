"""How to sample. What is left as None is chosen for the problem."""

from dataclasses import dataclass

from lenkf_dist.checks import check_choice, check_integer, check_number, check_seed
from lenkf_dist.core.step import SCHEMES, Schedule
from lenkf_dist.errors import InputError

METHODS = ("lenkf", "sgld", "psgld", "sgnht")
_FEWEST_KEPT = 4  # two in each half, for R-hat


@dataclass(frozen=True, kw_only=True)
class SamplerSettings:
    method: str = "lenkf"
    scheme: str = "calibrated"
    members: int | None = None
    shard_size: int | None = None
    batch_size: int | None = None
    stages: int | None = None
    burn_in: int | None = None
    step_size: float | None = None
    step_decay: float | None = None
    step_plateau: int | None = None
    split: float = 0.9
    iterations: int = 5
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("scheme", self.scheme, SCHEMES)
        least = {"members": 2, "stages": _FEWEST_KEPT, "burn_in": 0, "seed": 0}
        for name in [*least, "shard_size", "batch_size", "step_plateau", "iterations", "draws"]:
            if getattr(self, name) is not None or name in ("seed", "iterations"):
                value = check_integer(name, getattr(self, name), least.get(name, 1))
                object.__setattr__(self, name, value)
        check_seed(self.seed)
        object.__setattr__(self, "split", check_number("split", self.split, above=0, below=1))
        if self.step_size is not None:
            object.__setattr__(self, "step_size", check_number("step_size", self.step_size, above=0))
        if self.step_decay is not None:
            object.__setattr__(
                self, "step_decay", check_number("step_decay", self.step_decay, least=0, most=1)
            )
        if self.stages is not None and self.stages - (self.burn_in or 0) < _FEWEST_KEPT:
            raise InputError(f"--burn-in must leave at least {_FEWEST_KEPT} of the {self.stages} --stages")

    @property
    def calibrated(self) -> bool:
        return self.scheme == "calibrated"

    def schedule(self, default: Schedule) -> Schedule:
        decay = default.decay if self.step_decay is None else self.step_decay
        return Schedule(self.step_size or default.size, decay, self.step_plateau or default.plateau)

    def span(self, kept: int, burn_in_share: float) -> tuple[int, int]:
        """Stages and burn-in, given the stages worth keeping and the share to add as burn-in."""
        if self.stages is None:
            burn_in = round(kept * burn_in_share) if self.burn_in is None else self.burn_in
            return burn_in + kept, burn_in
        burn_in = min(int(self.stages * burn_in_share / (1 + burn_in_share)), self.stages - _FEWEST_KEPT)
        return self.stages, burn_in if self.burn_in is None else self.burn_in
