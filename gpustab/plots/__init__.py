"""Figures of results. Each function draws on ``ax``, or on a new figure, and returns the axes.

Large data are shown by a fixed sample of each cluster, and the figure then says so.
"""

from gpustab.plots._of_changes import drift, flows
from gpustab.plots._of_consensus import consensus, consensus_cdf, delta_area, tracking
from gpustab.plots._of_cores import cooccurrence, core_sizes, cores, stability
from gpustab.plots._of_markers import markers
from gpustab.plots._of_selection import criterion, tree
from gpustab.plots._of_votes import convergence, gsd, membership

__all__ = [
    "consensus",
    "consensus_cdf",
    "convergence",
    "cooccurrence",
    "core_sizes",
    "cores",
    "criterion",
    "delta_area",
    "drift",
    "flows",
    "gsd",
    "markers",
    "membership",
    "stability",
    "tracking",
    "tree",
]
