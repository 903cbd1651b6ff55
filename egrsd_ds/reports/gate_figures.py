"""The paper's figures about the gate, drawn from the content of `diagnostics.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from egrsd_ds.reports.numbers import percent, significant
from egrsd_ds.reports.style import BLACK, BLUE, GREY, ORANGE, SKY, VERMILION, new_figure

Numbers = Mapping[str, Any]

REGIME_COLOURS = {"lock": "#D9D9D9", "mid": SKY, "fork": BLUE, "pivot": ORANGE}
_STRETCH = 160  # tokens of a trace that fit one figure
_PEAKS = 5
_COLUMNS = 112  # characters in a line of the coloured text
_LINE_INCHES = 0.23


@dataclass(frozen=True)
class TraceLines:
    name: str
    pieces: Sequence[str | None]  # None for a token that continues the character before it
    entropy: np.ndarray
    gate_without_lookahead: np.ndarray
    gate_with_lookahead: np.ndarray


def decile_figure(numbers: Numbers) -> Figure:
    figure, (left, right) = new_figure(1, 2, size=(10.5, 3.6))
    places, gaps, gates = (
        [row[name] for row in numbers["deciles"]] for name in ("decile", "abs_log_ratio", "gate")
    )
    bars = left.bar(places, gaps, color=VERMILION)
    labels = ["<0.001" if 0 < gap < 0.001 else f"{gap:.3f}" for gap in gaps]
    left.bar_label(bars, labels, fontsize=7.5, padding=2)
    left.set(ylabel="Mean |δ| (nats)", ylim=(0, 1.12 * max(gaps) or 1))
    # A ratio to a gap that is mere rounding would say nothing.
    spread = f" (highest decile / lowest: {numbers['spread']:,.1f})" if gaps[0] >= 1e-4 else ""
    left.set_title(f"Teacher–student gap{spread}", fontsize=11)

    right.plot(places, gates, marker="o", color=BLUE, label="mean gate ω")
    lowest = numbers["lowest_gate"]
    right.axhline(lowest, color=GREY, linestyle="--", label=f"lowest gate, {lowest:.2f}")
    right.set(ylabel="Gate ω", ylim=(max(lowest - 0.12, 0), 1.02 * max(*gates, 1)))
    title = f"Gate at γ = {numbers['gamma']:g}, W = {numbers['window']}"
    right.set_title("Your token weights" if numbers.get("token_weights") else title, fontsize=11)
    right.legend(loc="lower left", frameon=False, fontsize=9, ncols=2)
    for axes in (left, right):
        axes.set(xticks=range(1, 11), xlabel="Decile of teacher entropy (1 is the most confident)")
    left.grid(axis="x", visible=False)
    return figure


def regime_figure(numbers: Numbers) -> Figure:
    figure, (left, right) = new_figure(1, 2, size=(10.5, 3.4))
    regimes = numbers["regimes"]
    names, colours = list(regimes), [REGIME_COLOURS[name] for name in regimes]
    shares = [row["share"] for row in regimes.values()]
    left.bar_label(left.bar(names, shares, color=colours), list(map(percent, shares)), padding=2)
    left.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    left.set_ylabel("Share of tokens")
    left.set_title(
        f"Regimes at W = {numbers['regime_window']} "
        f"(low: Ĥ ≤ {numbers['tau_low']:g}, high: Ĥ ≥ {numbers['tau_high']:g})",
        fontsize=11,
    )
    gains = [row["restored"] for row in regimes.values()]
    bars = right.bar(names, [gain or 0 for gain in gains], color=colours)
    right.bar_label(bars, ["no tokens" if g is None else f"{g:+.3f}" for g in gains], padding=2)
    right.set_ylabel("Mean gain in the gate ω")
    right.set_title(
        f"Weight that lookahead restores at γ = {numbers['regime_gamma']:g}, "
        f"W = {numbers['regime_window']}",
        fontsize=11,
    )
    for axes in (left, right):
        axes.set_xlabel("Regime")
        axes.margins(y=0.14)
        axes.grid(axis="x", visible=False)
    return figure


def peaks(entropy: np.ndarray, count: int, apart: int) -> list[int]:
    """The highest local maxima, in order of position, no two closer than `apart`."""
    padded, found = np.pad(entropy, 1, constant_values=-1), list[int]()
    tops = np.flatnonzero((entropy > padded[:-2]) & (entropy >= padded[2:]))
    tops = tops[entropy[tops] >= entropy.max() / 10]
    for at in sorted(tops.tolist(), key=lambda at: -entropy[at]):
        if len(found) < count and all(abs(at - other) >= apart for other in found):
            found.append(at)
    return sorted(found)


def trace_figure(trace: TraceLines, numbers: Numbers) -> Figure:
    """The stretch of a trace with the most entropy: coloured text, entropy and both gates."""
    length = min(_STRETCH, len(trace.entropy))
    start = int(np.convolve(trace.entropy, np.ones(length), "valid").argmax())
    while trace.pieces[start] is None:
        start -= 1
    span, places = slice(start, start + length), np.arange(start, start + length)
    entropy = trace.entropy[span]
    cells = _wrapped(trace.pieces[span])
    rows = max(cells[-1][0] + 1, 2)
    heights = [rows * _LINE_INCHES, 2.3, 1.5]
    figure, (words, upper, lower) = new_figure(
        3, 1, size=(10.5, sum(heights) + 1.3), height_ratios=heights
    )
    top = max(float(entropy.max()), 1e-3)
    shade = ScalarMappable(Normalize(0, top), colormaps["Oranges"])
    for row, column, text, members in cells:
        level = entropy[members].max()
        colour = shade.cmap(level / top)
        words.add_patch(Rectangle((column, row + 0.06), len(text), 0.88, fc=colour, ec="white"))
        ink = "white" if level > 0.65 * top else BLACK
        middle = (column + len(text) / 2, row + 0.55)
        words.text(*middle, text, ha="center", va="center", family="monospace", size=9, c=ink)
    words.set(xlim=(0, _COLUMNS), ylim=(rows, 0))
    words.set_axis_off()
    words.set_title(f"{trace.name}, tokens {start} to {places[-1]}", fontsize=11)
    figure.colorbar(shade, ax=[words, upper], label="Text colour: entropy (nats)", pad=0.02)

    upper.plot(places, entropy, color=VERMILION, linewidth=1.2, label="teacher entropy")
    upper.set(ylabel="Entropy (nats)", ylim=(0, 1.5 * top))
    for number, at in enumerate(peaks(entropy, _PEAKS, max(length // 10, 2))):
        before = trace.pieces[max(start + at - 4, 0) : start + at]
        upper.annotate(
            _visible("".join(piece or "" for piece in before))[-28:].strip() or "(start)",
            (start + at, entropy[at]),
            (start + at, top * (1.08 + 0.15 * (number % 3))),
            ha="left" if at < length / 10 else "right" if at > 0.9 * length else "center",
            size=8.5,
            family="monospace",
            bbox={"boxstyle": "round,pad=0.2", "fc": "white", "ec": "#CCCCCC"},
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.7},
        )
    upper.set_title("Peaks are labelled with the four tokens before them", fontsize=9, color=GREY)
    window = numbers["regime_window"]
    lower.plot(places, trace.gate_without_lookahead[span], color=BLUE, lw=1.2, label="W = 0")
    lower.plot(places, trace.gate_with_lookahead[span], "--", color=ORANGE, label=f"W = {window}")
    lower.set(ylabel=f"Gate ω at γ = {significant(numbers['regime_gamma'])}", xlabel="Token")
    lower.legend(loc="lower right", bbox_to_anchor=(1, 0.97), frameon=False, ncols=2, fontsize=9)
    lower.sharex(upper)
    lower.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    upper.margins(x=0.01)
    lower.margins(x=0.01)
    return figure


def _visible(text: str) -> str:
    return "".join(c if c.isprintable() else "↵" if c == "\n" else "·" for c in text)


def _wrapped(pieces: Sequence[str | None]) -> list[tuple[int, int, str, list[int]]]:
    """Each piece's row, column and text, and the tokens that it is made of."""
    cells: list[tuple[int, int, str, list[int]]] = []
    row = column = 0
    for at, piece in enumerate(pieces):
        if piece is None:
            cells[-1][3].append(at)
            continue
        text = _visible(piece)[:_COLUMNS] or "·"
        if column + len(text) > _COLUMNS:
            row, column = row + 1, 0
        cells.append((row, column, text, [at]))
        column += len(text)
    return cells
