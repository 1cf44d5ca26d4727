"""Methods that are fitted in one go, because they share most of the work."""

from collections.abc import Sequence

from gpustab._clusterers.protocol import Fitter, Footprint, Method, Problem


class Family(Method):
    """Where a method gives a label for each item, this gives a row of them for each member."""

    def __init__(self, members: Sequence[Method]) -> None:
        self.members = members
        self.always_labels_all = members[0].always_labels_all

    def fits_full_data(self, problem: Problem) -> bool:
        return self.members[0].fits_full_data(problem)

    def footprint(self, problem: Problem) -> Footprint:
        prepared, per_fit, _ = zip(
            *(member.footprint(problem) for member in self.members), strict=True
        )
        return Footprint(
            max(prepared), max(per_fit) + 16 * len(self.members) * problem.data.n_items
        )

    def prepare(self, problem: Problem) -> Fitter:
        return self.members[0].prepare_family(self.members, problem)
