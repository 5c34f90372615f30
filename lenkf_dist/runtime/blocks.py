"""A chain's rounds on a cluster, a block at a time, as one task or as many. Neither changes a bit."""

from collections.abc import Sequence
from operator import getitem
from typing import Any

from lenkf_dist.core.method import Arrays, Chain, Handle, Submit, at_once
from lenkf_dist.results.store import Draft

# A stop waits for two blocks and a checkpoint, within the grace that a batch system gives.
_LONGEST_BLOCK_SECONDS = 5.0
# What a round loses when its shards meet through Dask, and what the scheduler spends on its tasks.
_MEETING_SECONDS, _SCHEDULING_SECONDS = 0.1, 0.025


def is_worth_spreading(round_seconds: float, chains: int = 1) -> bool:
    """Whether a round's shards gain from workers of their own, while so many chains run."""
    return round_seconds > _MEETING_SECONDS + chains * _SCHEDULING_SECONDS


def block_length(chain: Chain, first: int) -> int:
    """The rounds from number `first` to the end of a chunk of the result, or of the spin-up."""
    if chain.pace is None:
        return 1
    (seconds, chunk), step = chain.pace, chain.steps[first]
    in_chunk = chunk - step % chunk if chain.steps.step > 0 else step % chunk + 1
    end = chain.spin_up if first < chain.spin_up else len(chain.steps)
    return min(in_chunk, max(int(_LONGEST_BLOCK_SECONDS / seconds), 1), end - first)


def spread_out(
    submit: Submit, method: Any, steps: range, state: list[Handle], spins: bool, drafts: Handle
) -> tuple[list[Handle], Handle]:
    """The state after these steps, and the list of their records, less what the `drafts` have taken."""
    records: list[Handle] = []
    for step in steps:
        state, record = (method.spin(submit, step, state), {}) if spins else method.round(submit, step, state)
        records.append(record)
    # The records of a spin-up are empty, and only say that it is done.
    return state, submit(write, drafts, steps, records, state[:1] if spins else [], lane=0 if spins else None)


def in_one_task(
    submit: Submit, shared: Handle, steps: range, state: list[Handle], spins: bool, drafts: Handle
) -> tuple[list[Handle], Handle]:
    """The same from a `shared` method, with nothing to send between workers."""
    whole = submit(block, shared, steps, state, spins, drafts, lane=0)
    records, *state = (submit(getitem, whole, i, lane=0) for i in range(len(state) + 1))
    return state, records


def block(method: Any, steps: range, state: list[Arrays], spins: bool, drafts: Sequence[Draft]) -> list[Any]:
    state, records = spread_out(at_once, method, steps, state, spins, drafts)
    return [records, *state]


def write(drafts: Sequence[Draft], steps: range, records: list[Arrays], _awaited: object) -> list[Arrays]:
    for draft in drafts:
        records = draft(steps, records)
    return records
