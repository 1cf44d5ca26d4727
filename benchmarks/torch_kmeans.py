"""The fair rival on a device: batched Lloyd's algorithm in PyTorch, with our stopping rule.

Each pass multiplies blocks of rows with the centres of all live fits. As in gpustab, only rows that
moved alter the sums, and finished fits are dropped. Near ties are not scored again.
"""

import numpy as np
import torch

_MAX_SCORES = 2**28
_MAX_MOVES = 2**18


class TorchKMeans:
    def __init__(self, X: np.ndarray, device: str, dtype: torch.dtype) -> None:
        self.mean = X[:: 1 + len(X) // 1000].mean(axis=0)
        self.rows = torch.from_numpy(X).to(device).float()
        self.rows -= torch.from_numpy(self.mean).to(self.rows)
        self.scored = self.rows.to(dtype)
        self.tolerance = 1e-4 * self.rows.var(dim=0).mean()

    def fit(self, counts: torch.Tensor, starts: np.ndarray) -> np.ndarray:
        """Labels for each row of ``counts``, which must be on the device."""
        centres = torch.from_numpy(starts - self.mean).to(self.rows)
        sums, masses = torch.zeros_like(centres), torch.zeros_like(centres[:, :, :1])
        labels = torch.full_like(counts, -1, dtype=torch.int16)
        live = torch.arange(len(counts), device=counts.device)
        for _ in range(300):
            before = centres[live]
            nearest = self._nearest(before)
            moves = ((nearest != labels[live]) & (counts[live] > 0)).nonzero()
            for places, items in (part.T for part in moves.split(_MAX_MOVES)):
                fits = live[places]
                old, weights = labels[fits, items], counts[fits, items].float()
                self._add(sums, masses, fits, nearest[places, items], items, weights)
                self._add(sums, masses, fits, old.clamp(min=0), items, -weights * (old >= 0))
            labels[live] = nearest
            centres[live] = after = torch.where(masses[live] > 0, sums[live] / masses[live], before)
            live = live[(after - before).square().sum(dim=(1, 2)) > self.tolerance]
            if not len(live):
                break
        return self._nearest(centres).cpu().numpy()

    def _nearest(self, centres: torch.Tensor) -> torch.Tensor:
        """(fits, rows)"""
        flat = centres.flatten(0, 1)
        norms, flat = flat.square().sum(dim=1).to(self.scored), flat.to(self.scored)
        blocks = self.scored.split(max(1, _MAX_SCORES // len(flat)))
        scores = (torch.addmm(norms, block, flat.T, alpha=-2) for block in blocks)
        nearest = [part.view(-1, *centres.shape[:2]).argmin(dim=2).short() for part in scores]
        return torch.cat(nearest).T

    def _add(self, sums, masses, fits, clusters, items, weights) -> None:
        places = fits * sums.shape[1] + clusters
        sums.flatten(0, 1).index_add_(0, places, self.rows[items] * weights[:, None])
        masses.view(-1).index_add_(0, places, weights)
