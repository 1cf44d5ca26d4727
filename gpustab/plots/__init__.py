"""Figures of results. Each function draws on ``ax``, or on a new figure, and returns the axes.

Large data are shown by a fixed sample of each cluster, and the figure then says so.
"""

from gpustab.plots._of_cores import cooccurrence, core_sizes, cores, stability
from gpustab.plots._of_selection import criterion, tree
from gpustab.plots._of_votes import convergence, gsd, membership

__all__ = [
    "convergence",
    "cooccurrence",
    "core_sizes",
    "cores",
    "criterion",
    "gsd",
    "membership",
    "stability",
    "tree",
]
