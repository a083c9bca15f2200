"""The panel's regression in plain NumPy and loops, for a complete table with no stale quotes."""

import numpy as np
from scipy import optimize

GROUPS = ([4, 8, 12, 16], [2, 6, 10, 14], range(1, 16, 2))
NEARBY = np.array([1, 0.5, 0.5, 0.5, 1, 0, 1, 0.5, 0.5, 0.5, 1]) / np.sqrt(5.5)


def weights(k, rows):
    return 2.0 ** (-np.arange(rows)[::-1] / k)


def mean(k, x):
    """M_k at the last row."""
    w = weights(k, len(x))[:, None] * ~np.isnan(x)
    return np.nansum(w * x, 0) / w.sum(0)


def capped_sizes(x, moves):
    """Each size limited to 8 times the scale before it, and those scales."""
    sizes, scale = np.abs(x), np.full(x.shape, np.inf)
    for t in range(20, len(x)):
        scale[t] = np.where(moves[t - 1] >= 20, 1.25 * (mean(16, sizes[:t]) + 0.2 * mean(125, sizes[:t])), np.inf)
        sizes[t] = np.minimum(sizes[t], 8 * scale[t])
    return sizes, scale


class Plain:
    def __init__(self, returns, realized=None):
        r = returns.to_numpy()
        rows, series = r.shape
        moves = (r != 0).cumsum(0)
        self.sizes, self.scale = capped_sizes(r, moves)

        def means(k, x):
            return np.array([mean(k, x[: t + 1]) for t in range(rows)])

        self.level = means(125, self.sizes)
        z = r / self.scale
        c = z.clip(-3, 3)
        own = [np.log(means(k, self.sizes) / self.level + 0.2) for k in (2, 8, 32)]
        for k in (2, 8, 32):
            own.append(np.sqrt(k) * (1 - 2 ** (-1 / k)) * np.array([weights(k, t) @ c[:t] for t in range(1, rows + 1)]))
        alone = []
        if realized is not None:
            p = capped_sizes(np.sqrt(realized.to_numpy()), moves)[0]
            own += [np.log(means(k, p) / means(125, p) + 0.2) for k in (0.5, 2, 8, 32)]
            alone = [np.log(means(125, p) / self.level + 0.2)]
        # The lower of two middle values.
        middles = [np.sort(term, 1)[:, [(series - 1) // 2]] for term in own]
        common = [
            term.clip(m - 0.75, m + 0.75).mean(1, keepdims=True) + 0 * term
            for term, m in zip(own, middles, strict=True)
        ]
        self.x = np.stack([np.ones_like(r), *own, *alone, *common], -1)

        self.day = np.array([np.busday_count(returns.index[0].date(), date.date()) for date in returns.index])
        self.surprise = np.zeros((self.day[-1] + 1, series))
        jumps = np.full(r.shape, np.nan)
        for t in range(rows):
            present = np.flatnonzero(np.isfinite(self.scale[t]))
            n = len(present)
            e = {i: z[t, i] - sum(c[t, j] for j in present if j != i) / n for i in present}
            for i in present:
                v = (1 + sum(min(e[j] ** 2, 25) for j in present if j != i)) / n
                jumps[t, i] = np.clip(e[i] ** 2 / (0.3 + 0.7 * v) - 2, 0, 8)
                self.surprise[self.day[t], i] = (jumps[t, i] - mean(250, jumps[: t + 1, [i]])[0]) / 5

    def calendar(self, t, ahead):
        """(N, 6). A quarter counts only if all its offsets lie at or before the origin."""
        terms = []
        for quarters in GROUPS:
            norm = np.sqrt(sum(0.9 ** (2 * q) for q in quarters))
            echoes = np.zeros((11, self.surprise.shape[1]))
            for offset in range(-5, 6):
                for q in quarters:
                    if 65 * q - 5 >= ahead and (day := self.day[t] + ahead + offset - 65 * q) >= 0:
                        echoes[offset + 5] += 0.9**q / norm * self.surprise[day]
            terms += [echoes[5], NEARBY @ echoes]
        return np.stack(terms, -1)

    def fit(self, nearest, farthest):
        """The coefficients for the mean square of those rows ahead, and the cases' terms."""
        cases, dates = [], 0
        for t in range(19, len(self.x) - farthest):
            x = np.concatenate([self.x[t], self.calendar(t, 1)], -1) if farthest == 1 else self.x[t]
            outcome = (self.sizes[t + nearest : t + farthest + 1] ** 2).mean(0) / self.level[t] ** 2
            has_scale = np.isfinite(self.scale[t + 1])
            cases.append(np.column_stack([outcome, x])[has_scale])
            dates += has_scale.any()
        y, x = np.concatenate(cases)[:, 0], np.concatenate(cases)[:, 1:]

        def loss(b):
            u = y * np.exp(-x @ b)
            rho = np.where(u < 15, u, 15 * (1 + np.log(np.maximum(u, 15) / 15)))
            return np.mean(x @ b + rho) + 5 / dates * (b[1:] ** 2).sum() / 2

        b = optimize.minimize(loss, np.zeros(x.shape[1]), method="BFGS", jac="3-point", tol=1e-9).x
        b[0] += np.log(np.minimum(y * np.exp(-x @ b), 100).mean())
        return b, x
