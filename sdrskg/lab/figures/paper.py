"""Figures 4 to 8 of the paper, numbered as there."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
from matplotlib.colors import CenteredNorm

from sdrskg.lab.figures.chart import (
    BETA_LABEL,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    STYLES,
    Chart,
    Row,
    label_axes,
    new_figure,
    plot_against_beta,
)
from sdrskg.schedule import DelayPolicy, Setting, greedy, knapsack
from sdrskg.schedule.average import efficiency_curve
from sdrskg.schedule.delay import TiltedFrames, mean_capacity, sequential_rate

BETAS = tuple(np.logspace(-4, 0, 21).tolist())
THETAS = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 3.0, 10.0, 30.0, 100.0)
_EFFICIENCY_GAINS = 240_000
_DELAY_GAINS = 48_000
_EFFICIENCY_LABEL = "efficiency, E[C$_D$] / E[C]"
_RATE_LABEL = "effective data rate (bit/s/Hz)"


def efficiency_rows(setting: Setting, seed: int, with_knapsack: bool = False) -> list[Row]:
    curve = efficiency_curve(setting, BETAS, _EFFICIENCY_GAINS // setting.subcarriers, seed, with_knapsack)
    rows = [{**asdict(setting), "beta": beta, **asdict(point)} for beta, point in zip(BETAS, curve, strict=True)]
    return [{key: value for key, value in row.items() if with_knapsack or key != "knapsack"} for row in rows]


def delay_rows(setting: Setting, thetas: Sequence[float], seed: int, with_knapsack: bool = False) -> list[Row]:
    capacity = mean_capacity(setting, seed=seed)
    rows = []
    for theta in thetas:
        policy = DelayPolicy(setting, theta)
        best = policy.effective_capacity()
        for beta in BETAS:
            point = replace(setting, beta=beta)
            frames = TiltedFrames(policy, point.data_share, _DELAY_GAINS // setting.subcarriers, seed)
            row = {**asdict(point), "theta": theta, "best_effective_capacity": best}
            row["greedy"], row["greedy_standard_error"] = frames.effective_rate(greedy)
            if with_knapsack:
                row["knapsack"], _ = frames.effective_rate(knapsack)
            row["sequential"] = sequential_rate(policy, point, capacity)
            rows.append(row)
    return rows


def _efficiency(subcarriers: int, seed: int) -> Chart:
    rows = efficiency_rows(Setting(subcarriers, snr_db=10), seed, with_knapsack=True)
    figure = new_figure()
    axes = figure.add_subplot()
    for scheme, style in STYLES.items():
        plot_against_beta(axes, rows, scheme, **style)
    label_axes(axes, _EFFICIENCY_LABEL)
    return Chart(f"Efficiency: N = {subcarriers}, 10 dB, κ = 2", rows, figure)


def _efficiency_by_kappa(seed: int) -> Chart:
    figure = new_figure()
    axes = figure.add_subplot()
    rows = []
    for kappa, colour in ((2, BLUE), (3, ORANGE)):
        curve = efficiency_rows(Setting(24, snr_db=10, kappa=kappa), seed)
        for scheme in ("greedy", "sequential"):
            style = {**STYLES[scheme], "color": colour, "label": f"{STYLES[scheme]['label']}, κ = {kappa}"}
            plot_against_beta(axes, curve, scheme, **style)
        rows += curve
    label_axes(axes, _EFFICIENCY_LABEL)
    return Chart("Efficiency by κ: N = 24, 10 dB", rows, figure)


def _set_sizes(title: str, curves: Sequence[tuple[Setting, str, str]], seed: int) -> Chart:
    figure = new_figure()
    axes = figure.add_subplot()
    rows = []
    for setting, label, colour in curves:
        curve = efficiency_rows(setting, seed)
        style = {"linestyle": "--"} if setting.csi_error else {"marker": "o", "markersize": 4}
        plot_against_beta(axes, curve, "data_subcarriers", label=label, color=colour, **style)
        rows += curve
    axes.set_ylim(0, 24)
    label_axes(axes, "mean size of D (subcarriers)")
    return Chart(title, rows, figure)


def _set_sizes_by_snr(seed: int) -> Chart:
    curves = [
        (Setting(24, snr_db, csi_error=error), f"{snr_db} dB, e = {error:g}", colour)
        for snr_db, colour in ((10, BLUE), (5, GREEN), (0, ORANGE))
        for error in (0.0, 0.1)
    ]
    return _set_sizes("Size of D by SNR and estimation error e: N = 24, κ = 2", curves, seed)


def _set_sizes_by_kappa(seed: int) -> Chart:
    colours = {2: BLUE, 3: ORANGE, 5: GREEN}
    curves = [(Setting(24, snr_db=10, kappa=kappa), f"κ = {kappa}", colour) for kappa, colour in colours.items()]
    return _set_sizes("Size of D by κ: N = 24, 10 dB", curves, seed)


def _rate_surface(subcarriers: int, snr_db: float, seed: int) -> Chart:
    rows = delay_rows(Setting(subcarriers, snr_db), THETAS, seed)
    grids = {column: np.reshape([row[column] for row in rows], (len(THETAS), len(BETAS))) for column in rows[0]}
    log_betas, log_thetas = np.log10(grids["beta"]), np.log10(grids["theta"])

    figure = new_figure(10.5, 4.6)
    surface = figure.add_subplot(1, 2, 1, projection="3d")
    for scheme in ("sequential", "greedy"):
        style = {"color": STYLES[scheme]["color"], "label": STYLES[scheme]["label"], "linewidth": 0.8}
        surface.plot_wireframe(log_betas, log_thetas, grids[scheme], rstride=1, cstride=1, **style)
    surface.set(xlabel="log$_{10}$ β", ylabel="log$_{10}$ θ", zlabel=_RATE_LABEL, xticks=range(-4, 1))
    surface.view_init(elev=22, azim=35)
    surface.set_box_aspect(None, zoom=0.9)
    surface.legend(loc="upper right", fontsize=9)

    # The surfaces nearly coincide at small beta, so a map beside them shows which one is on top.
    lead = 100 * (grids["greedy"] - grids["sequential"]) / grids["best_effective_capacity"]
    axes = figure.add_subplot(1, 2, 2)
    cells = axes.pcolormesh(log_betas, log_thetas, lead, cmap="RdBu", norm=CenteredNorm(halfrange=10))
    axes.set(xlabel=f"log$_{{10}}$ {BETA_LABEL}", ylabel="log$_{10}$ θ, delay exponent", xticks=range(-4, 1))
    figure.colorbar(cells, extend="max", label="parallel minus sequential (% of E$_{opt}$)")
    return Chart(f"Effective data rate: N = {subcarriers}, {snr_db:g} dB, κ = 2", rows, figure)


def _rate_curves(subcarriers: int, theta: float, seed: int) -> Chart:
    rows = delay_rows(Setting(subcarriers, snr_db=5), [theta], seed, with_knapsack=True)
    figure = new_figure()
    axes = figure.add_subplot()
    plot_against_beta(axes, rows, "best_effective_capacity", label="E$_{opt}$, no syndrome", color=GREY, linewidth=1)
    for scheme, style in STYLES.items():
        plot_against_beta(axes, rows, scheme, **style)
    label_axes(axes, _RATE_LABEL)
    return Chart(f"Effective data rate: N = {subcarriers}, 5 dB, κ = 2, θ = {theta:g}", rows, figure)


PAPER_CHARTS: dict[str, Callable[[int], Chart]] = {
    "4a": partial(_efficiency, 12),
    "4b": partial(_efficiency, 64),
    "5": _efficiency_by_kappa,
    "6a": _set_sizes_by_snr,
    "6b": _set_sizes_by_kappa,
    "7a": partial(_rate_surface, 12, 10),
    "7b": partial(_rate_surface, 12, 0.2),
    "7c": partial(_rate_surface, 64, 10),
    "7d": partial(_rate_surface, 64, 0.2),
    "8a": partial(_rate_curves, 12, 1e-4),
    "8b": partial(_rate_curves, 12, 100),
    "8c": partial(_rate_curves, 64, 1e-4),
    "8d": partial(_rate_curves, 64, 100),
}
