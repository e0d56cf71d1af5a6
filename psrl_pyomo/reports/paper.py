"""Draws the paper's figures from a suite's runs, and tests its claims against them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from psrl_pyomo.reports.plots import Gallery, Series, draw_limit, draw_series, figure, png_and_pdf
from psrl_pyomo.reports.suite_runs import Group

PRINTED_OPTIMUM, PRINTED_RISK = -0.396875, 0.116  # The risk is the baseline's.


class PaperResults:
    """The runs behind the paper's figures. Making it raises LookupError if one is missing."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._runs = {(g["problem"], g["algorithm"], g["settings"].get("bonus_scale", 1)): g for g in groups}
        self.psrl, self.entropy = self._runs["paper", "psrl", 1], self._runs["paper", "er-psrl", 1]
        self.no_proxy = self._runs["paper-no-proxy", "er-psrl", 1]
        self.certified = self._runs["paper", "certified", 1]
        self.baseline = self._runs["paper", "baseline", 1]
        self.scaled = {key[2]: group for key, group in sorted(self._runs.items()) if key[:2] == ("paper", "er-psrl")}
        self.psrl_scaled = {scale: self._runs["paper", "psrl", scale] for scale in self.scaled}

    def draw(self, folder: Path) -> Gallery:
        both = [Series("pSRL", self.psrl.runs, 0), Series("ER-pSRL", self.entropy.runs, 1)]
        proxy = [Series("proxy set known", self.entropy.runs, 1), Series("proxy set unknown", self.no_proxy.runs, 5)]
        everyone = [Series("never learning", self.baseline.runs, 3), *both, Series("certified", self.certified.runs, 2)]
        scales = [
            Series(f"ER-pSRL × {scale:g}", group.runs, 1 if scale == 1 else (2, 4, 5, 6, 7)[number % 5])
            for number, (scale, group) in enumerate(self.scaled.items())
        ]
        scaled = [both[0], *scales]
        gallery: Gallery = {}
        for stem, title, series, column in (
            ("1-objective-regret", "Per-episode objective regret", both, "objective_regret"),
            ("2-cumulative-regret", "Cumulative objective regret", both, "cumulative_regret"),
            ("3-constraint-regret", "Per-episode constraint regret", both, "constraint_regret"),
            ("4-proxy-set", "ER-pSRL with and without the proxy set", proxy, "cumulative_regret"),
            ("all-learners", "All learners on the paper's example", everyone, "cumulative_regret"),
            ("bonus-scales", "ER-pSRL's bonus scaled, against pSRL as printed", scaled, "cumulative_regret"),
        ):
            paths = png_and_pdf(folder, stem)
            with figure(paths, title) as axes:
                draw_series(axes, series, column)
                if column == "constraint_regret":
                    draw_limit(axes, 0, "the limit: safe below this line")
            gallery.setdefault("The paper's figures" if stem[0].isdigit() else "Beyond the paper", {})[title] = paths[0]
        return gallery

    def claims(self) -> Iterator[tuple[str, str, str]]:
        """Yield each claim, what was measured, and whether the claim holds."""
        optimum, risk, p = (self.psrl["summary"][key] for key in ("optimal_cost", "baseline_risk", "p"))
        yield (
            f"The optimal cost is {PRINTED_OPTIMUM}",
            f"{optimum:.6f}",
            _verdict(abs(optimum - PRINTED_OPTIMUM) < 1e-6),
        )
        yield f"The baseline's risk is {PRINTED_RISK}", f"{risk:.4f}", _verdict(abs(risk - PRINTED_RISK) < 1e-3)

        risk = max(run.values("max_risk").max() for run in self._runs.values() if run["algorithm"].endswith("psrl"))
        yield "Every policy is safe", f"largest true risk {risk:.3f}, with p = {p:g}", _verdict(risk <= p)

        entropy_spread, lp_spread = self.entropy.values("steadiness").mean(), self.psrl.values("steadiness").mean()
        measured = f"standard deviation over the second half {entropy_spread:.4f} against {lp_spread:.4f}"
        yield "ER-pSRL is steadier than pSRL", measured, _verdict(entropy_spread < lp_spread)

        lp, entropy, no_proxy = (group.values("regret") for group in (self.psrl, self.entropy, self.no_proxy))
        yield "ER-pSRL has the lower regret", f"{entropy.mean():,.0f} against {lp.mean():,.0f}", _below(entropy, lp)

        scaled = {scale: group.values("regret") for scale, group in self.scaled.items()}
        lower = [scale for scale in scaled if scaled[scale].max() < lp.min()]
        yield "… with its own bonus scaled", f"ER-pSRL {_means(scaled)}", _scales(lower)

        alike = {scale: group.values("regret") for scale, group in self.psrl_scaled.items()}
        lower = [scale for scale in scaled if _below(scaled[scale], alike[scale]) == "yes"]
        yield "… with both bonuses scaled alike", f"pSRL {_means(alike)}", _scales(lower)

        measured = f"{entropy.mean():,.0f} against {no_proxy.mean():,.0f}"
        yield "Knowing the proxy set lowers regret", measured, _below(entropy, no_proxy)

        lp_power, powers = _growth_power(self.psrl), {scale: _growth_power(one) for scale, one in self.scaled.items()}
        best = min(powers, key=lambda scale: powers[scale])
        measured = (
            f"over the last tenfold of K it grows as K^{lp_power:.2f} (pSRL) and K^{powers[1]:.2f} (ER-pSRL); "
            f"at best K^{powers[best]:.2f}, with ER-pSRL's bonus × {best:g}"
        )
        yield "Regret grows as √K", measured, "yes" if max(lp_power, powers[1]) <= 0.55 else "not by this K"


def _means(regrets: dict[float, np.ndarray]) -> str:
    return "; ".join(f"× {scale:g}: {regret.mean():,.0f}" for scale, regret in regrets.items())


def _verdict(holds: bool) -> str:
    return "yes" if holds else "no"


def _scales(scales: Sequence[float]) -> str:
    return f"yes, at × {', '.join(f'{scale:g}' for scale in scales)}" if scales else "no"


def _below(first: np.ndarray, second: np.ndarray) -> str:
    """Say whether the first mean is lower by more than twice the standard error of the difference."""
    gap = second.mean() - first.mean()
    error = np.sqrt(sum(part.var() / max(len(part) - 1, 1) for part in (first, second)))
    return _verdict(gap > 0) if abs(gap) > 2 * error else "within noise"


def _growth_power(group: Group) -> float:
    """Return the power of K by which regret grew over the last tenfold of episodes."""
    episodes = group.runs[0]["episode"]
    regret = np.array([run["cumulative_regret"] for run in group.runs], dtype=float).mean(axis=0)
    return float(np.log10(regret[-1] / np.interp(episodes[-1] / 10, episodes, regret)))
