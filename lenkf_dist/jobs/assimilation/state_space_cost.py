"""What filtering a user's model will take."""

import time
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from lenkf_dist.core.method import cut_into_shards
from lenkf_dist.errors import LenkfError, kw
from lenkf_dist.jobs.assimilation.state_space_choices import FilterChoice
from lenkf_dist.methods.localisation import DistanceTaper
from lenkf_dist.models.state_space.system import System
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.cost import Cost

_SECONDS_PER_WEIGHT = 1.5e-10  # of one ancestor for one member, per component
# A radius that is learnt is not known yet. This many neighbours for each dimension are usual.
_USUAL_NEIGHBOURS = 18
_TIMED_VALUES = 2**22
# What tiles take for each member and component even if the radius is short, and for each pair within it.
_SECONDS_PER_VALUE, _SECONDS_PER_PAIR = 3e-8, 5e-8
_BYTES_AS_A_TASK = 5e6  # moving so many takes as long as Dask spends on a task


def state_space_cost(
    system: System, choice: FilterChoice, observations: int, ensembles: int, passes: int, options: RunOptions
) -> Cost:
    """`seconds` counts only what workers surely share: the propagation, the resampling and the tiles."""
    settings, size = choice.settings, system.size
    shards = cut_into_shards(settings.members, settings.shard_size)
    kept = settings.iterations - settings.burn_in
    copies = ensembles * (1 if choice.predictive == "gaussian" else kept)
    undecided = (options.workers, options.scheduler, options.scheduler_file, options._queue) == (None,) * 4
    each = (
        _seconds_to_propagate(system, shards[0]) if undecided and len(shards) > 1 and system.stages > 1 else 0
    )
    if choice.predictive == "mixture":
        each += _SECONDS_PER_WEIGHT * (size + 20) * settings.iterations * len(shards[0]) * settings.members
    rounds = system.stages * passes

    ensemble = 8 * settings.members * size
    rows = observations if system.family else min(observations, settings.batch_size or observations)
    task_bytes: float = ensemble * (3 * copies + kept + 2) + 32 * settings.members * rows
    advice = f"lower {kw.members} or {kw.batch_size}"
    tasks, moved = 4 * len(shards) + 5, 3.0 * ensemble * copies
    if choice.predictive != "gaussian":
        task_bytes += 24 * len(shards[0]) * settings.members * kept
    elif choice.method == "letkf":
        # Components are analysed 64 at a time, each with its own weights and transform.
        task_bytes += (64 if choice.taper else 1) * (32 * observations + 48 * settings.members**2)
    elif isinstance(choice.taper, DistanceTaper) and choice.is_sparse:
        observed = min(rows / size, 1)
        pairs, pair_bytes = _sparse_gain(choice.taper, observed)
        if choice.tiles and choice.is_tiled:
            # All weights are kept, and one tile's gain with its halo. Shards and tiles take turns.
            task_bytes += pairs * (16 + pair_bytes * min(2 / len(choice.tiles), 1))
            sure = _SECONDS_PER_PAIR * pairs * observed if choice.taper.radius else 0
            each += (_SECONDS_PER_VALUE * settings.members * size + sure) / len(shards)
            tasks, moved = 6, ensemble  # on two workers; more have more tasks, but gain more too
        else:
            task_bytes += ensembles * pairs * pair_bytes
            moved += 24 * pairs * observed
        advice += f", or shorten {kw.localisation}"
    elif choice.method == "lenkf" or choice.taper:
        task_bytes += 8 * size**2 * ((6 if choice.taper else 2) + 3 * ensembles)
        moved += 16 * size * min(rows, size) * ensembles
        advice += ", or give the model positions and a model_noise that is not dense"
    return Cost(
        seconds=copies * each * len(shards) * (rounds - passes),
        shards=len(shards),
        shard_bytes=ensemble * copies / len(shards),
        task_bytes=task_bytes,
        advice=advice,
        tasks=(tasks + moved / _BYTES_AS_A_TASK) * rounds,
    )


def _sparse_gain(taper: DistanceTaper, observed_share: float) -> tuple[float, float]:
    """The pairs within the radius, and the bytes of each, with the fill of the gain's factor."""
    size, tree = len(taper.points), KDTree(taper.points)
    sample = taper.points[:: max(size // 64, 1)]
    near, far = np.median(tree.query(sample, [16, 128])[0], axis=0)
    dimensions = float(np.clip(np.log(8) / np.log(far / near), 1, 3)) if far > near > 0 else 1.0
    neighbours = _USUAL_NEIGHBOURS * dimensions
    if taper.radius:
        neighbours = tree.query_ball_point(sample, taper.radius, return_length=True).mean()
    fill = 30 * size ** (0.11 * (dimensions - 1))
    return size * neighbours, (80 + fill * observed_share)


def _seconds_to_propagate(system: System, members: range) -> float:
    """Timed here, on the prior's mean. A failure is left for the run to report."""
    tried = members[: max(_TIMED_VALUES // system.size, 1) if system.model.vectorised else 1]
    states, times = np.tile(system.initial_mean, (len(tried), 1)), [0.0]
    with suppress(LenkfError):
        for _ in range(2):  # the first call may compile
            began = time.perf_counter()
            system.propagate(1, tried, states)
            times.append(time.perf_counter() - began)
            if not 1e-3 < times[-1] < 10:
                break
    return times[-1] * len(members) / len(tried)
