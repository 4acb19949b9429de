"""What running a job gives, and what is done about a result that its check condemns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torchvex._arrays import Array
from torchvex.inference.checks.chunked import Collector
from torchvex.inference.checks.inspection import Checked, Inspection
from torchvex.inference.job import Job
from torchvex.inference.plan import Plan


class Outcome(NamedTuple):
    job: Job  # with the plans that were followed in the end
    result: Array  # laid out like the request, and lazy if that is
    inspection: Inspection  # of a lazy result, only on a few pieces, or on none
    collector: Collector | None = None  # for a lazy result: the check of the chunks that have been computed

    def problems(self) -> dict[str, str]:
        """Return sentences by their keys. Of a lazy result, they tell of all that has been computed."""
        on_pieces = self.inspection.problems()
        if self.collector is None:
            return on_pieces
        return on_pieces | self.collector.inspection(self.inspection.results).problems()


def gentler_plans(job: Job, checked: Sequence[Checked]) -> dict[int, Plan]:
    """Return new plans, by the images' indices, for those whose results are condemned.

    The frames of a series share their plan, so the one that represents them decides.
    """
    replacements = {}
    for one in checked:
        may_change = job.representative(one.index) == one.index and one.plan.gentler is not None
        if may_change and (channels := one.condemned_channels()):
            assert one.plan.gentler is not None
            replacements[one.index] = one.plan.gentler(channels)
    return {
        index: replace(gentler, mask=plan.mask, frame=plan.frame, preserves=plan.preserves)
        for index, plan in enumerate(job.plans)
        if (gentler := replacements.get(job.representative(index)))
    }
