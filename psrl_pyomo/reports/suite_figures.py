"""The figures of an ordinary suite."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.models.export import Labels
from psrl_pyomo.reports.plots import COLOURS, Picture, Series, draw_limit, draw_series, figure, png_and_pdf
from psrl_pyomo.reports.suite_runs import Group

BANDS = "Lines are means over seeds, and bands are 95% confidence intervals for those means, point by point."

PRINTED_OPTIMUM, PRINTED_BASELINE_RISK = -0.396875, 0.116
CLAIM_COLUMNS = ("claim", "measured", "holds")


def series_of(group: Group, style: int, label: str | None = None) -> Series:
    return Series(label or group.label, [record["curves"] for record in group.records], style)


def draw_learning(groups: Sequence[Group], folder: Path) -> list[Picture]:
    styles = list(dict.fromkeys(group.label for group in groups))
    stems, pictures = Labels("problem", []), []
    for problem in dict.fromkeys(group["problem"] for group in groups):
        own = [group for group in groups if group["problem"] == problem]
        series = [series_of(group, styles.index(group.label)) for group in own]
        drawn = {"observed_cost": "observed cost", "risk_bound": "certified bound"}
        if own[0]["summary"]["max_risk"] is not None:
            drawn = {
                "cumulative_regret": "cumulative regret",
                "violation": "violation",
                "objective_regret": "per-episode regret",
                "max_risk": "true risk",
            }
        for column, words in drawn.items():
            paths = png_and_pdf(folder, f"{stems(problem)}-{words.replace(' ', '-')}")
            with figure(paths, f"{problem}: {words}") as axes:
                draw_series(axes, series, column, logarithmic=column not in ("cumulative_regret", "violation"))
                if column == "violation":
                    axes.set_ylim(bottom=0)
                if "risk" in column:
                    limits = sorted({group["summary"]["p"] for group in own})
                    for p in limits:
                        if len(limits) == 1:
                            draw_limit(axes, p, f"limit p = {p:g}")
                        else:  # One colour serves all, so name each where it lies.
                            draw_limit(axes, p, "_child")
                            axes.annotate(f"limit for p = {p:g}", (1, p), (4, 4), textcoords="offset points")
                    axes.set_ylim(bottom=0)
            pictures.append(Picture(problem, f"{problem}: {words}", paths[0]))
    return pictures


def draw_solver_times(rows: Sequence[dict[str, Any]], folder: Path) -> list[Picture]:
    timed = [row for row in rows if row["seconds"] is not None]
    if not timed:
        return []
    jobs = list(dict.fromkeys((row["problem"], row["model"]) for row in timed))
    paths, title = png_and_pdf(folder, "solver-times"), "Time from portal to checked solution"
    with figure(paths, title, (7.0, 1.8 + 0.3 * len(jobs))) as axes:
        for number, solver in enumerate(dict.fromkeys(row["solver"] for row in timed)):
            own = [row for row in timed if row["solver"] == solver]
            places = [jobs.index((row["problem"], row["model"])) for row in own]
            colour, marker = COLOURS[number % len(COLOURS)], "osD^v<>p"[number % 8]
            axes.plot([1000 * row["seconds"] for row in own], places, marker, color=colour, alpha=0.8, label=solver)
        axes.set_yticks(np.arange(len(jobs)), [f"{problem}, {model}" for problem, model in jobs])
        axes.set(xscale="log", xlabel="Milliseconds (log scale)", ylim=(len(jobs) - 0.5, -0.5))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.set_minor_formatter("")
    return [Picture("Solver times", title, paths[0])]


class PaperResults:
    """Raises LookupError if a run that the figures need is missing."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._runs = {(g["problem"], g["algorithm"], g["settings"].get("bonus_scale", 1)): g for g in groups}
        self.psrl, self.entropy = self._runs["paper", "psrl", 1], self._runs["paper", "er-psrl", 1]
        self.no_proxy = self._runs["paper-no-proxy", "er-psrl", 1]
        self.certified = self._runs["paper", "certified", 1]
        self.baseline = self._runs["paper", "baseline", 1]
        self.scaled = {key[2]: group for key, group in sorted(self._runs.items()) if key[:2] == ("paper", "er-psrl")}
        self.psrl_scaled = {scale: self._runs["paper", "psrl", scale] for scale in self.scaled}

    def draw(self, folder: Path) -> list[Picture]:
        both = [series_of(self.psrl, 0, "pSRL"), series_of(self.entropy, 1, "ER-pSRL")]
        proxy = [series_of(self.entropy, 1, "proxy set known"), series_of(self.no_proxy, 5, "proxy set unknown")]
        everyone = [series_of(self.baseline, 3, "never learning"), *both, series_of(self.certified, 2, "certified")]
        scales = [
            series_of(group, 1 if scale == 1 else (2, 4, 5, 6, 7)[number % 5], f"ER-pSRL × {scale:g}")
            for number, (scale, group) in enumerate(self.scaled.items())
        ]
        pictures = []
        for stem, title, series, column in (
            ("1-objective-regret", "Per-episode objective regret", both, "objective_regret"),
            ("2-cumulative-regret", "Cumulative objective regret", both, "cumulative_regret"),
            ("3-constraint-regret", "Per-episode constraint regret", both, "constraint_regret"),
            ("4-proxy-set", "ER-pSRL with and without the proxy set", proxy, "cumulative_regret"),
            ("all-learners", "All learners on the paper's example", everyone, "cumulative_regret"),
            (
                "bonus-scales",
                "ER-pSRL's bonus scaled, against pSRL as printed",
                [both[0], *scales],
                "cumulative_regret",
            ),
        ):
            paths = png_and_pdf(folder, stem)
            with figure(paths, title) as axes:
                draw_series(axes, series, column)
                if column == "constraint_regret":
                    draw_limit(axes, 0, "the limit: safe below this line")
            pictures.append(
                Picture("The paper's figures" if stem[0].isdigit() else "Beyond the paper", title, paths[0])
            )
        return pictures

    def claims(self) -> list[tuple[str, str, str]]:
        summary, papers = self.psrl["summary"], (self.psrl, self.entropy)
        optimum, baseline_risk = summary["optimal_cost"], summary["baseline_risk"]
        riskiest = max(
            group.values("max_risk").max() for group in self._runs.values() if group["algorithm"].endswith("psrl")
        )
        lp, entropy, no_proxy = (group.values("regret") for group in (*papers, self.no_proxy))
        steady = [group.values("steadiness").mean() for group in papers]
        lower = [scale for scale, group in self.scaled.items() if group.values("regret").max() < lp.min()]
        at_scales = "; ".join(
            f"× {scale:g}: {group.values('regret').mean():,.0f}" for scale, group in self.scaled.items()
        )
        alike = {scale: group.values("regret") for scale, group in self.psrl_scaled.items()}
        still_lower = [
            scale for scale, group in self.scaled.items() if _below(group.values("regret"), alike[scale]) == "yes"
        ]
        powers = [_growth_power(group) for group in papers]
        scaled_powers = {scale: _growth_power(group) for scale, group in self.scaled.items()}
        best = min(scaled_powers, key=lambda scale: scaled_powers[scale])
        return [
            (
                f"The optimal cost is {PRINTED_OPTIMUM}",
                f"{optimum:.6f}",
                _verdict(abs(optimum - PRINTED_OPTIMUM) < 1e-6),
            ),
            (
                f"The baseline's risk is {PRINTED_BASELINE_RISK}",
                f"{baseline_risk:.4f}",
                _verdict(abs(baseline_risk - PRINTED_BASELINE_RISK) < 1e-3),
            ),
            (
                "Every policy is safe",
                f"largest true risk {riskiest:.3f}, with p = {summary['p']:g}",
                _verdict(riskiest <= summary["p"]),
            ),
            (
                "ER-pSRL is steadier than pSRL",
                f"standard deviation over the second half {steady[1]:.4f} against {steady[0]:.4f}",
                _verdict(steady[1] < steady[0]),
            ),
            ("ER-pSRL has the lower regret", f"{entropy.mean():,.0f} against {lp.mean():,.0f}", _below(entropy, lp)),
            ("… with its own bonus scaled", f"ER-pSRL {at_scales}", _scales(lower)),
            (
                "… with both bonuses scaled alike",
                "pSRL " + "; ".join(f"× {scale:g}: {regret.mean():,.0f}" for scale, regret in alike.items()),
                _scales(still_lower),
            ),
            (
                "Knowing the proxy set lowers regret",
                f"{entropy.mean():,.0f} against {no_proxy.mean():,.0f}",
                _below(entropy, no_proxy),
            ),
            (
                "Regret grows as √K",
                f"over the last tenfold of K it grows as K^{powers[0]:.2f} (pSRL) and K^{powers[1]:.2f} (ER-pSRL); "
                f"at best K^{scaled_powers[best]:.2f}, with ER-pSRL's bonus × {best:g}",
                "yes" if max(powers) <= 0.55 else "not by this K",
            ),
        ]


def _verdict(holds: bool) -> str:
    return "yes" if holds else "no"


def _scales(scales: Sequence[float]) -> str:
    return f"yes, at × {', '.join(f'{scale:g}' for scale in scales)}" if scales else "no"


def _below(first: np.ndarray, second: np.ndarray) -> str:
    """Whether the first mean is lower by more than twice the standard error of the difference."""
    gap = second.mean() - first.mean()
    error = np.sqrt(sum(part.var() / max(len(part) - 1, 1) for part in (first, second)))
    return _verdict(gap > 0) if abs(gap) > 2 * error else "within noise"


def _growth_power(group: Group) -> float:
    episodes, regret = group.curves("episode")[0], group.curves("cumulative_regret").mean(axis=0)
    return float(np.log10(regret[-1] / np.interp(episodes[-1] / 10, episodes, regret)))
