"""What the jobs on one data set keep of it, for work that is put off. The user's own may change."""

from typing import Any

from gpustab._data.blocks import is_fixed, is_narrow
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import size_in_bytes
from gpustab._fitting.job import Job
from gpustab._separation.coordinates import Geometry
from gpustab._utils.memory import has_room

# Little is left for the analyses, since doing without the copy may cost a second fit of everything.
_ROOM_FOR_A_COPY = 1.25


class Snapshot:
    def __init__(self) -> None:
        self._copies: dict[tuple, Any] = {}
        self._geometries: dict[tuple, Geometry] = {}

    def copy_of(self, data: Dataset) -> Any:
        """None if there is no room for it."""
        if is_fixed(data.values):
            return data.values
        form = data.is_irregular, is_narrow(data.values)
        n_bytes = int(_ROOM_FOR_A_COPY * size_in_bytes(data.values))
        if form not in self._copies and has_room(n_bytes):
            self._copies[form] = data.values.copy()
        return self._copies.get(form)

    def geometry(self, job: Job) -> Geometry | None:
        """The last is kept, since the next job mostly sees the items alike."""
        space = job.method.geometry
        groups = job.units.unit_of_item
        if space.steps:
            try:
                return Geometry(job.problem.X, job.method.fitted_geometry(job.data), groups)
            except Exception:  # The replicates may have worked all the same.
                return None
        view = space.takes, space.metric, job.data.is_irregular
        if view not in self._geometries:
            self._geometries = {view: Geometry(job.problem.X, space, groups)}
        return self._geometries[view]
