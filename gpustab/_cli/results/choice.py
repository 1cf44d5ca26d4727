"""What a command prints and writes of a choice among candidates."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from gpustab._cli import fit_options
from gpustab._cli.invocation import Flags
from gpustab._cli.loading import Loaded
from gpustab._cli.results import folder, output, saved_ensemble
from gpustab._cli.results.folder import Content
from gpustab._data.origin import Origin
from gpustab._explaining.consensus import consensus_classes
from gpustab._selection.findings import answer_of
from gpustab._selection.selection import Selection

FILES = "scores.csv", "items.csv", "consensus_classes.csv"
# Up to here, the consensus tree takes about a second for each k.
_MAX_CLASSED_ITEMS = 5_000


def finds_nothing(flags: Flags, selection: Selection) -> bool:
    return (selection.segments if flags.k == "segments" else selection.best) is None


def finish_without_clusters(
    flags: Flags, loaded: Loaded, origin: Origin, selection: Selection
) -> None:
    """In place of the fit that was asked for, which would be of one cluster."""
    if flags.out:
        folder.check(flags, FILES)
    method = selection.provenance.method
    flags = flags.but(clusterer=method and method.name)
    remarks = ["No model is saved."] if flags.out else []
    if selection.segments is not None:
        named = "" if flags.clusterer == "kmeans" else f" --clusterer {flags.clusterer}"
        remarks.append(f"To take the best reproducible cut all the same, pass -k segments{named}.")
    finish(flags, loaded, origin, selection, remarks)


def with_answer(
    selection: Selection | None, origin: Origin, summary: dict[str, Any], lines: list[str]
) -> Origin:
    """Say why a fit has its k: in the ``summary``, the ``lines`` and the origin's account."""
    if selection is None:
        return origin
    summary["choice_of_k"] = answer = answer_of(selection)
    lines.insert(0, answer)
    return origin._replace(account=[*origin.account, answer])


def finish(
    flags: Flags, loaded: Loaded, origin: Origin, selection: Selection, remarks: Sequence[str] = ()
) -> None:
    summary = output.data_summary(origin) | _summary(selection) | selection.settings
    lines = selection.findings().lines() + output.what_points_reveal(flags, origin)
    has_classes = selection.is_of_k and loaded.data.n_items <= _MAX_CLASSED_ITEMS
    if flags.out and selection.is_of_k and not has_classes:
        lines.append(f"Consensus classes are written for at most {_MAX_CLASSED_ITEMS:,} items.")
    lines += remarks
    if selection.null_test is False:
        lines.append("--null-test runs that test.")

    def files() -> dict[str, Content]:
        from gpustab._cli.results.report_file import item_data, report_file
        from gpustab._report.of_selection import report_of_selection

        report = report_of_selection(selection, item_data(flags, origin, loaded))
        prefix = "k=" if selection.is_of_k else ""
        ensembles = {f"{prefix}{name}": one for name, one in selection.ensembles.items()}
        tables = {"items.csv": {name: one.reference for name, one in ensembles.items()}}
        tables["consensus_classes.csv"] = {
            f"k={k}": consensus_classes(one, k, n_jobs=flags.jobs)
            for k, one in selection.ensembles.items()
            if has_classes
        }
        shown = fit_options.with_segments(flags, selection)
        return {
            **report_file(report, selection, flags, origin, summary),
            "scores.csv": _scores(selection).to_csv().encode(),
            **{
                name: output.items_csv(pd.DataFrame(one), origin)
                for name, one in tables.items()
                if one
            },
            **saved_ensemble.ensemble_file(
                shown, selection.ensembles.get(selection.segments), origin
            ),
        }

    output.finish(flags, summary, lines, files)


def _scores(selection: Selection) -> pd.DataFrame:
    if not selection.is_of_k:
        return selection.summary()
    scores = selection.scores.join(selection.standard_errors.add_suffix("_se"))
    areas = selection.delta_area() if selection.ensembles else None
    return pd.concat([scores, areas, selection.evidence, selection.ari], axis=1)


def _summary(selection: Selection) -> dict[str, Any]:
    names = ["best", "best_k", "segments", "structure", "reason", "coarser_k", "finer_k"]
    names += ["runner_up", "p_value", "choices"]
    summary = {name: getattr(selection, name) for name in names} | {
        "evidence": None if selection.evidence is None else selection.evidence.to_dict(),
        "n_clusters": selection.best_k,
        "choice_of_k": answer_of(selection),
        "ari": None if selection.ari is None else selection.ari.to_dict(),
        "scores": selection.scores.to_dict(),
        "standard_errors": selection.standard_errors.to_dict(),
        "null_test": bool(selection.null_test),
    }
    if selection.is_of_k:
        return summary | {"left_out_k": selection.left_out}
    return summary | {
        "coarser": selection.coarser,
        "finer": selection.finer,
        "left_out": selection.left_out,
        "agreement": selection.agreement().to_dict(),
        "candidates": selection.summary().to_dict("index"),
    }
