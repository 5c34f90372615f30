"""Checkpoints of version 1, as today's filter needs them."""

from lenkf_dist.core.method import Arrays, Handle, Submit
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives.mixture import MixturePredictive


def spread_over_shards(method: Filter, submit: Submit, state: list[Handle]) -> list[Handle]:
    """Except under the mixture, a user's model had one piece: its memory, and "samples" of all members."""
    if isinstance(method.predictive, MixturePredictive):
        return state
    shards = [submit(_shard, state[0], members, lane=i) for i, members in enumerate(method.shards)]
    return [*shards, submit(_memory, state[0])] if method.predictive.learns else shards


def _shard(whole: Arrays, members: range) -> Arrays:
    samples = whole["samples"]  # (copies, members, components)
    return {"samples": samples[:, members.start : members.stop].reshape(-1, samples.shape[2])}


def _memory(whole: Arrays) -> Arrays:
    return {name: values for name, values in whole.items() if name != "samples"}
