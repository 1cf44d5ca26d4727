"""From a Dataset to an Ensemble: the only expensive step."""

from types import ModuleType

from gpustab._utils.extras import require_extra


def dask_tools(client: object) -> ModuleType:
    require_extra("distributed", "dask", "Running on a cluster")
    from gpustab._fitting import dask

    dask.check_client(client)
    return dask
