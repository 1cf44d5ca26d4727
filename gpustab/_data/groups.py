"""Groups of items, such as a subject's repeated measures or a batch's cells."""

import numpy as np
import pandas as pd

_MIN_GROUPS_TO_DRAW = 5
_ALMOST_WHOLLY = 0.9


def are_too_few_to_draw(groups: np.ndarray) -> bool:
    """A single group is no design, but a mistake, and is refused later."""
    return bool(1 < groups.max() + 1 < _MIN_GROUPS_TO_DRAW)


def clusters_of_one_group(labels: np.ndarray, groups: np.ndarray | None) -> tuple[int, ...]:
    """Those in which other groups have under a tenth of the items, and far less than elsewhere."""
    if groups is None:
        return ()
    cells = pd.DataFrame({"cluster": labels, "group": groups})[labels >= 0].value_counts()
    sizes = np.bincount(labels[labels >= 0])
    group_sizes = np.bincount(groups)
    found = []
    for (cluster, group), n_shared in zip(cells.index, cells.tolist(), strict=True):
        if n_shared >= _ALMOST_WHOLLY * sizes[cluster]:
            # A group that has most of the data has most of every cluster.
            usual_share = 1 - group_sizes[group] / len(groups)
            if 1 - n_shared / sizes[cluster] < usual_share / 4:
                found.append(int(cluster))
    return tuple(sorted(found))
