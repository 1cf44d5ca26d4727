"""The command's reading and preparation of a file, with nothing fitted."""

from types import SimpleNamespace

import numpy as np

from gpustab._cli import fit_options, loading
from gpustab._cli.flags import cores
from gpustab._cli.invocation import Flags
from gpustab._utils.wording import naming_flags


def load(path, *words):
    words += ("--clusterer", "pam") if "--distances" in words else ()
    flags = Flags(**cores.make_context("cores", [str(path), *words]).params)
    with naming_flags():
        data = loading.load(flags, [fit_options.clusterer_of(flags)]).data
    ids = data.origin.ids
    known = {"ids": None if ids is None else np.array(ids), "id_name": getattr(ids, "name", None)}
    known |= {"features": data.values, "classes": data.y, "groups": data.groups}
    return SimpleNamespace(**data.origin._asdict() | known)
