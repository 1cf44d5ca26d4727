"""``gpustab compare``."""

from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._cli import loading
from gpustab._cli.commands.predict import read_new_rows
from gpustab._cli.invocation import Flags
from gpustab._cli.results import folder, output
from gpustab._cli.results.folder import Content
from gpustab._comparing.comparison import Comparison, compare
from gpustab._comparing.many import Common
from gpustab._comparing.sides import Side, side_of, side_of_model
from gpustab._data.origin import Origin
from gpustab._data.preparation.rows import known_texts
from gpustab._ensemble.ensemble import Ensemble
from gpustab._model.model import load_model
from gpustab._utils.limits import MAX_COMPARED_COLUMNS, check_limit
from gpustab._utils.threads import count_threads, map_threads

_MAX_PRINTED_ROWS = 60


def run(flags: Flags) -> None:
    if bool(flags.second) == bool(flags.columns) or (flags.rows and not flags.second):
        raise click.UsageError("Give two results folders, or one file and its --columns of labels.")
    folder.check_no_fit(flags.out)
    output.begin(flags, [], ["fates.csv", "items.csv"])
    ids = None
    if flags.second:
        names = [flags.file, flags.second]
        sides = _of_models(flags, names) if flags.rows else _of_folders(flags, names)
    else:
        names, sides, ids = _of_columns(flags)
    result = Common.of(dict(zip(names, sides, strict=True))) if sides[2:] else compare(*sides)
    summary: dict[str, Any] = {"compared": names, "dropped_rows": 0}
    tables: dict[str, Content] = {}
    if isinstance(result, Comparison):
        records = result.clusters.to_dict("records")
        summary |= {"n_items": result.n_shared, "ari": result.ari, "clusters": records}
        tables["fates.csv"] = output.table_csv(result.clusters)
    else:
        summary |= {"n_items": len(result.groups), "agreement": result.ari.to_dict()}
        summary["group_sizes"] = result.table.iloc[:, 0].to_numpy()
        origin = Origin(np.ones(len(result.groups), bool), ids=ids)
        tables["items.csv"] = output.items_csv(pd.DataFrame({"group": result.groups}), origin)

    def files() -> dict[str, Content]:
        from gpustab._cli.results.report_file import page_file
        from gpustab._report.of_changes import report_of_common, report_of_comparison

        report = (
            report_of_common(result) if isinstance(result, Common) else report_of_comparison(result)
        )
        subject = Path(flags.file).name if sides[2:] else " and then ".join(names)
        return page_file(report, subject, []) | tables

    output.finish(flags, summary, result.findings().lines(_MAX_PRINTED_ROWS), files)


def _file_in(name: str, file: str) -> Path:
    path = Path(name, file) if Path(name).is_dir() else Path(name)
    if not path.is_file():
        cure = (
            " A model that holds rows is written only with --model." if file == "model.npz" else ""
        )
        raise ValueError(f"There is no {path}. Give a folder that cores wrote with --out.{cure}")
    return path


def _of_folders(flags: Flags, names: list[str]) -> list[Side]:
    ensembles: list[Ensemble] = []
    paths = [_file_in(name, "ensemble.npz") for name in names]
    map_threads(Ensemble.load, paths, count_threads(flags.jobs), ensembles.append)
    sources = {(one.origin.flags.get("file"), one.origin.flags.get("example")) for one in ensembles}
    if len(sources) > 1 and any(one.origin.flags and one.origin.ids is None for one in ensembles):
        raise ValueError(
            "The runs are of different files, and one has no ids, so their items cannot be matched. Fit with "
            "--id, or let the two models label the same rows, with --rows."
        )
    return [
        side_of(ensemble, name, flags.jobs) for ensemble, name in zip(ensembles, names, strict=True)
    ]


def _of_models(flags: Flags, names: list[str]) -> list[Side]:
    models = [load_model(_file_in(name, "model.npz")) for name in names]
    of_rows = flags.but(file=flags.rows, columns=None, na_values=())
    return [
        side_of_model(one, read_new_rows(of_rows, one.contents.recipe), flags.jobs)
        for one in models
    ]


def _of_columns(flags: Flags) -> tuple[list[str], list[Side], pd.Index | None]:
    asked = loading.listed_values(flags.columns)
    table, reading = loading.read(flags.but(na_values=(), transpose=False), asked)
    positions = table.locate_all(reading.columns, "columns")
    if check_limit("The columns to compare", len(positions), MAX_COMPARED_COLUMNS) < 2:
        raise click.UsageError("--columns must name two columns of labels, or more.")
    if max(positions) >= table.cells.shape[1]:
        raise ValueError("The features of a sparse matrix are no labels.")
    names = [table.names[at] for at in positions]
    labels = (known_texts(table, at, (), is_reference=True).or_none() for at in positions)
    sides = [
        side_of(vector, repr(name), flags.jobs) for vector, name in zip(labels, names, strict=True)
    ]
    return names, sides, table.item_names
