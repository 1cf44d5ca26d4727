"""``gpustab select-k``."""

import re

import click

from gpustab._cli import fit_options, output, saved_ensemble
from gpustab._cli.loading import Flags, load
from gpustab._cli.reporting import report_file
from gpustab._cli.scheduler import connected
from gpustab._files.file_data import FileData
from gpustab._selection.feasibility import DEFAULT_CANDIDATES
from gpustab._selection.select import select_k
from gpustab._utils.limits import MAX_CANDIDATES, check_limit

# Items x features x the sum of the candidates, up to which k-means' null test takes seconds.
_CHEAP_NULL_TEST = 500_000


def run(flags: Flags) -> None:
    ks = None if flags["k"] is None else _candidates(flags["k"])
    if saved_ensemble.is_saved_ensemble(flags["file"]):
        raise click.UsageError(
            "A saved ensemble holds one k, so there is none to choose. Give the data; with "
            "--checkpoint, other candidates and criteria reuse the fits."
        )
    dataset, account = load(flags)
    options = fit_options.fitting_options(flags)
    criteria = [name.strip() for names in flags["criterion"] for name in names.split(",")]
    null_test = flags["null_test"]
    if null_test is None and criteria[0] != "auto":
        null_test = _is_cheap(flags, dataset, ks)
    output.begin(flags, account, "scores.csv", saves_ensemble=False)
    with connected(flags["scheduler"]) as client:
        selection = select_k(
            dataset.dataset(),
            ks,
            criteria,
            null_test=null_test,
            alpha=flags["alpha"],
            n_replicates=flags["replicates"],
            checkpoint=flags["checkpoint"],
            client=client,
            **options,
        )
    summary = output.data_summary(dataset) | {
        "best_k": selection.best_k,
        "reason": selection.reason,
        "coarser_k": selection.coarser_k,
        "finer_k": selection.finer_k,
        "evidence": None if selection.evidence is None else selection.evidence.to_dict(),
        "runner_up": selection.runner_up,
        "null_test": bool(null_test),
        "p_value": selection.p_value,
        "left_out_k": selection.left_out,
        "choices": selection.choices,
        "scores": selection.scores.to_dict(),
        "standard_errors": selection.standard_errors.to_dict(),
    }
    lines = ["", *output.table_lines(selection._table()), "", selection._headline()]
    lines += [f"{name} chooses {k}." for name, k in list(selection.choices.items())[1:]]
    if null_test is False:
        lines.append("The test for no clusters at all was not run; --null-test runs it.")
    scores = selection.scores.join(selection.standard_errors.add_suffix("_se"))

    summary |= selection.settings

    def files() -> dict[str, output.Content]:
        from gpustab._report.of_selection import report_of_selection

        best = selection._shown_k
        report = report_of_selection(selection, not flags["distances"], null_test)
        return {
            **report_file(report, flags, summary),
            "scores.csv": scores.to_csv().encode(),
            **saved_ensemble.ensemble_file(
                {**flags, "k": best}, selection.ensembles.get(best), dataset
            ),
        }

    output.finish(flags, summary, lines, files)


def _candidates(text: str) -> list[int]:
    ks: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,6})\s*(?:-\s*(\d{1,6})\s*)?", part)
        if not found or not 2 <= int(found[1]) <= int(found[2] or found[1]):
            raise click.UsageError(
                f"-k takes numbers from 2 up, as in 2-10 or 10,12,15; got {text!r}."
            )
        ks += range(int(found[1]), int(found[2] or found[1]) + 1)
        check_limit("The candidates", len(ks), MAX_CANDIDATES)
    return ks


def _is_cheap(flags: Flags, dataset: FileData, ks: list[int] | None) -> bool:
    work = dataset.features.size * sum(ks or DEFAULT_CANDIDATES)
    return flags["clusterer"] == "kmeans" and work <= _CHEAP_NULL_TEST
