"""``gpustab predict``."""

from dataclasses import replace
from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._cli.invocation import Flags
from gpustab._cli.loading import listed_values
from gpustab._cli.results import folder, output
from gpustab._data.origin import Origin
from gpustab._data.preparation.recipe import Recipe
from gpustab._data.table import Reading, Table
from gpustab._files.formats import read_cells
from gpustab._files.reading import arranged
from gpustab._model.contents import Contents
from gpustab._model.model import CORE, NOVEL, STATUSES, WEAK, Judged, load_model
from gpustab._scores.findings import Findings
from gpustab._utils.threads import count_threads

_MANY_NOVEL = 0.05


def run(flags: Flags) -> None:
    model = load_model(flags.model_file)
    if flags.out and flags.out.resolve() == flags.model_file.resolve().parent:
        raise click.UsageError(
            "--out would replace the results beside the model. Name another folder."
        )
    if flags.out and folder.holds_fit(flags.out):
        raise click.UsageError(
            f"{flags.out} holds the results of a fit, which these would replace. Change --out."
        )
    table = _read(flags, model.contents.recipe)
    rows = model.read(table, flags.missing)
    if not rows.kept.any():
        raise ValueError("Every new row lacks some value. Fill them in, or pass --missing median.")
    size = "{:,} new items, {:,} features".format(*rows.values.shape)
    output.begin(flags, [*table.notes, *rows.notes, size], ["items.csv"])
    judged = model.judge(rows, flags.jobs)
    shares, summary = _comparison(model.contents, Judged(*(field[rows.kept] for field in judged)))
    summary |= {"unseen_categories": rows.unseen, "filled_values": rows.filled}
    summary["dropped_rows"] = np.count_nonzero(~rows.kept)
    findings = _findings(shares, summary)
    if n_lowered := np.count_nonzero(rows.n_unknown):
        findings.remarks.append(
            f"{n_lowered:,} row(s) rest on filled or unknown values, and so are not core."
        )
    items = model.tabulated(judged, rows)[rows.kept]
    origin = Origin(rows.kept, rows.item_names)
    files = {"items.csv": output.items_csv(items, origin)} if flags.out else {}
    output.finish(flags, summary | model.settings, findings.lines(), lambda: files)


def _read(flags: Flags, recipe: Recipe) -> Table:
    """As the first file was, but for the flags that are given."""
    given = {name: value for name, value in vars(flags).items() if value is not None}
    given["na_values"] = [*recipe.columns.na_values, *listed_values(flags.na_values)]
    reading = Flags(**vars(recipe.reading) | given).fill(Reading)
    words = [recipe.columns.titles[at] for at in recipe.columns.levels]
    as_written = [*words, *filter(None, [reading.id])]
    table = read_cells(flags.file, reading, as_written, count_threads(flags.jobs), given)
    is_there = str(reading.id).casefold() in map(str.casefold, table.names)
    if flags.transpose is None and table.has_ids and (table.sparse is not None or table.scanpy):
        reading = replace(reading, transpose=None)
    reading = reading if flags.id or is_there else replace(reading, id=None)
    return arranged(
        table, reading, words, recipe.columns.titles if recipe.columns.is_named else ()
    )[0]


def _comparison(contents: Contents, judged: Judged) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A novel row belongs to no cluster's share."""
    n_items = len(judged.status)
    sizes = np.bincount(judged.clusters[judged.status != NOVEL] + 1, minlength=len(contents.sizes))[
        1:
    ]
    table = pd.DataFrame({"size": sizes, "share": sizes / n_items}).rename_axis("cluster")
    table["first_share"] = contents.sizes[1:] / contents.sizes.sum()
    summary = {"n_items": n_items, "n_first_items": contents.sizes.sum(), "alpha": contents.alpha}
    summary |= {f"cluster_{name}s": column.to_numpy() for name, column in table.items()}
    for status in (CORE, WEAK, NOVEL):
        summary[f"{STATUSES[status]}_fraction"] = np.mean(judged.status == status)
    summary["first_novel_fraction"] = contents.reach.novel_share[0]
    if contents.cluster_names is not None:
        summary["cluster_names"] = [str(name) for name in contents.cluster_names]
        table.insert(0, "name", summary["cluster_names"])
    return table, summary


def _findings(table: pd.DataFrame, summary: dict[str, Any]) -> Findings:
    core, weak, novel = (summary[f"{STATUSES[status]}_fraction"] for status in (CORE, WEAK, NOVEL))
    first_novel = summary["first_novel_fraction"]
    remarks = []
    if len(changes := abs(table["share"] - table["first_share"])):
        moved = table.loc[changes.idxmax()]
        remarks.append(
            f"The share that moved most is cluster {moved.get('name', moved.name)}'s, from "
            f"{moved['first_share']:.1%} to {moved['share']:.1%}."
        )
    if novel > first_novel + _MANY_NOVEL:
        remarks.append("Many rows are unlike the first data. Check their units, or cluster again.")
    headline = f"Of the new items, {core:.1%} are core, {weak:.1%} weak and {novel:.1%} novel"
    return Findings(
        headline, table, f"Of the first data, {first_novel:.1%} would be novel.", remarks
    )
