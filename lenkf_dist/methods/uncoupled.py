"""A filter whose shards never meet, so that on a cluster each can take a block of stages in one task."""

from dataclasses import dataclass, field
from operator import attrgetter

from lenkf_dist.core.method import Arrays, Handle, Submit
from lenkf_dist.core.stage import Blocks
from lenkf_dist.methods.filter import Filter, Report


class _Travelled(Blocks):
    """A checkpoint saves the blocks, and not the reports."""

    reports: list[Report]


@dataclass(frozen=True)
class UncoupledFilter(Filter):
    """For a predictive that neither meets nor learns, and a plan so cheap that each shard may make it."""

    halt: str = field(kw_only=True)  # a block that is true in a shard whose conclusion will stop the run

    def block(self, submit: Submit, steps: range, state: list[Handle]) -> tuple[list[Handle], Handle]:
        shards = enumerate(zip(self.shards, state, strict=True))
        state = [submit(self.travel, steps, members, blocks, lane=i) for i, (members, blocks) in shards]
        reports = [submit(attrgetter("reports"), shard, lane=i) for i, shard in enumerate(state)]
        return state, submit(self.conclude_block, steps, reports)

    def travel(self, steps: range, members: range, blocks: Blocks) -> _Travelled:
        reports = []
        for stage in steps:
            forecast = self.forecast(stage, members, blocks)
            blocks = self.analyse(stage, members, self.plan(stage, [], None), forecast)
            reports.append(blocks.report)
            if blocks[self.halt]:
                break
        shard = _Travelled(blocks)
        shard.reports = reports
        return shard

    def conclude_block(self, steps: range, reports: list[list[Report]]) -> list[Arrays]:
        """As far as the first stage at which a shard halted."""
        stages = zip(steps, *reports, strict=False)
        return [self.conclude(stage, self.plan(stage, [], None), own)[1] for stage, *own in stages]
