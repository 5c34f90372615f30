"""The scheme of Algorithm 4 that a run's options describe."""

from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.step import check_calibrated_step
from lenkf_dist.errors import InputError, kw
from lenkf_dist.options import FilterOptions


def choose_scheme(options: FilterOptions, *, is_linear_gaussian: bool = False) -> Scheme:
    """With a Gaussian predictive and linear Gaussian observations, one step at h = 1 is an exact draw."""
    is_exact = is_linear_gaussian and options.step_size is None
    iterations = options.iterations or (20 if not options.calibrated else 1 if is_exact else 10)
    burn_in = iterations // 2 if options.burn_in is None else options.burn_in
    if burn_in >= iterations and "burn_in" in options.given:
        raise InputError(
            f"{kw('burn_in', burn_in)} leaves none of the {iterations} iterations; raise {kw.iterations}"
        )
    if options.calibrated and options.step_size is not None:
        check_calibrated_step(options.step_size)
    return Scheme(
        name=options.scheme,
        members=options.members,
        shard_size=options.shard_size or options.members,
        iterations=iterations,
        burn_in=min(burn_in, iterations - 1),
        batch_size=options.batch_size,
        step_size=options.step_size,
        step_decay=options.step_decay,
        seed=options.seed,
        split=getattr(options, "split", Scheme.split),
    )
