"""The fair rival on a device: batched k-means in PyTorch, with our seeding and stopping rule.

Each pass is one product of X with the centres of all live fits, and finished fits are dropped.
"""

import math

import numpy as np
import torch

_MAX_SCORES = 2**30


def fit(X: np.ndarray, counts: torch.Tensor, k: int, n_init: int = 10) -> np.ndarray:
    """Labels for each row of ``counts``, on whose device it runs."""
    torch.manual_seed(0)
    rows = torch.from_numpy(X).to(counts.device)
    rows = (rows - rows.mean(dim=0)).float()
    best = []
    for batch in counts.split(max(1, _MAX_SCORES // (n_init * k * len(X)))):
        weights = batch.float().repeat_interleave(n_init, dim=0)
        inertias, labels = _converge(rows, weights, _seeds(rows, weights, k))
        starts = inertias.view(-1, n_init).argmin(dim=1)
        best.append(labels[starts + n_init * torch.arange(len(batch), device=rows.device)])
    return torch.cat(best).cpu().numpy()


def _scores(rows: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """(fits, centres, rows): the squared distance, less the row's squared norm."""
    flat = centres.flatten(0, 1)
    scores = torch.addmm(flat.square().sum(dim=1, keepdim=True), flat, rows.T, alpha=-2)
    return scores.view(*centres.shape[:2], -1)


def _seeds(rows: torch.Tensor, weights: torch.Tensor, k: int) -> torch.Tensor:
    norms, fits = rows.square().sum(dim=1), torch.arange(len(weights), device=rows.device)
    chosen = [torch.multinomial(weights, 1)[:, 0]]
    closest = _scores(rows, rows[chosen[0], None])[:, 0].add_(norms).clamp_(min=0)
    for _ in range(k - 1):
        trials = torch.multinomial(weights * closest, 2 + int(math.log(k)), replacement=True)
        left = _scores(rows, rows[trials]).add_(norms).clamp_(max=closest[:, None])
        best = torch.bmm(left, weights[:, :, None])[:, :, 0].argmin(dim=1)
        chosen.append(trials[fits, best])
        closest = left[fits, best].clamp_(min=0)
    return rows[torch.stack(chosen, dim=1)]


def _converge(
    rows: torch.Tensor, weights: torch.Tensor, centres: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    live, tolerance = torch.arange(len(weights), device=rows.device), 1e-4 * rows.var(dim=0).mean()
    with_ones = torch.cat([rows, torch.ones_like(rows[:, :1])], dim=1)
    for _ in range(300):
        before = centres[live]
        members = _scores(rows, before)
        nearest = members.argmin(dim=1, keepdim=True)
        sums = members.zero_().scatter_(1, nearest, weights[live, None]) @ with_ones
        masses = sums[:, :, -1:]
        centres[live] = after = torch.where(masses > 0, sums[:, :, :-1] / masses, before)
        live = live[(after - before).square().sum(dim=(1, 2)) > tolerance]
        if not len(live):
            break
    least, labels = _scores(rows, centres).min(dim=1)
    return (least * weights).sum(dim=1, dtype=torch.float64), labels.to(torch.int8)
