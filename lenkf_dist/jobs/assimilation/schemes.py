"""The settings of Algorithm 4, with the defaults of each scheme."""

from lenkf_dist.checks import check_choice, check_integer, check_number, check_seed
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.step import SCHEMES, check_calibrated_step
from lenkf_dist.errors import InputError


def choose_scheme(
    *,
    mixture: bool,
    members: int,
    shard_size: int,
    scheme: str = "calibrated",
    iterations: int | None = None,
    burn_in: int | None = None,
    batch_size: int | None = None,
    step_size: float | None = None,
    step_decay: float | None = None,
    seed: int = 0,
    gaussian_observations: bool = True,
    split: float = 0.9,
) -> Scheme:
    """Check the user's choices and fill in the rest.

    `mixture` says which predictive is used, and `gaussian_observations` that they are linear too.
    """
    paper = check_choice("scheme", scheme, SCHEMES) == "paper"
    if iterations is None:
        # With a Gaussian predictive one calibrated step at h = 1 is already an exact draw.
        exact = gaussian_observations and not mixture and step_size is None
        iterations = 20 if paper else 1 if exact else 10
    iterations = check_integer("iterations", iterations, 1, 2**24 - 1)
    burn_in = iterations // 2 if burn_in is None else check_integer("burn_in", burn_in, 0)
    if burn_in >= iterations:
        raise InputError(
            f"--burn-in {burn_in} leaves none of the {iterations} iterations; raise --iterations"
        )
    if step_size is not None:
        step_size = check_number("step_size", step_size, above=0)
        if not paper:
            check_calibrated_step(step_size)
    if step_decay is None:
        step_decay = 0.9 if paper else 0.0
    return Scheme(
        name=scheme,
        members=check_integer("members", members, 2),
        shard_size=check_integer("shard_size", shard_size, 1),
        iterations=iterations,
        burn_in=burn_in,
        batch_size=None if batch_size is None else check_integer("batch_size", batch_size, 1),
        step_size=step_size,
        step_decay=check_number("step_decay", step_decay, least=0, most=1),
        seed=check_seed(seed),
        split=check_number("split", split, above=0, below=1),
    )
