"""The line plots of `reproduce`, as SVG files, which Plotly can write only with a browser."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 760, 280, 64, 20, 56, 44
BLUE, ORANGE, GREY, PALE = "#0072b2", "#d55e00", "#444444", "#9ecae1"
MOST_POINTS = 1500


class Line(NamedTuple):
    label: str  # empty to leave it out of the legend
    x: np.ndarray
    y: np.ndarray
    colour: str = BLUE
    dashed: bool = False


class _Axis(NamedTuple):
    low: float
    high: float
    start_px: float
    length_px: float  # negative upwards

    def px(self, value: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.start_px + (value - self.low) * self.length_px / (self.high - self.low))

    def ticks(self) -> list[float]:
        rough = (self.high - self.low) * 60 / abs(self.length_px)
        step = min(s for s in np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(rough)) if s >= rough)
        return [k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def plot(title: str, x_label: str, y_label: str, lines: Sequence[Line]) -> str:
    across, up = WIDTH - LEFT - RIGHT, HEIGHT - TOP - BOTTOM
    (x_mid, x_span), (y_mid, y_span) = _extent([each.x for each in lines]), _extent([each.y for each in lines])
    x = _Axis(x_mid - x_span / 2, x_mid + x_span / 2, LEFT, across)
    y = _Axis(y_mid - y_span / 2, y_mid + y_span / 2, TOP + up, -up)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" font-family="sans-serif" '
        f'font-size="12"><title>{escape(title)}</title><rect width="100%" height="100%" fill="white"/>',
        f'<text x="{LEFT}" y="20" font-size="15" font-weight="bold">{escape(title)}</text>',
        f'<text x="{LEFT + across / 2}" y="{HEIGHT - 8}" text-anchor="middle">{escape(x_label)}</text>',
        f'<text transform="translate(14 {TOP + up / 2}) rotate(-90)" text-anchor="middle">{escape(y_label)}</text>',
    ]
    for tick in x.ticks():
        parts.append(f'<path d="M{x.px(tick):.1f} {TOP}v{up}" stroke="#e4e4e4"/>')
        parts.append(f'<text x="{x.px(tick):.1f}" y="{TOP + up + 16}" text-anchor="middle">{tick:g}</text>')
    for tick in y.ticks():
        parts.append(f'<path d="M{LEFT} {y.px(tick):.1f}h{across}" stroke="#e4e4e4"/>')
        parts.append(f'<text x="{LEFT - 6}" y="{y.px(tick) + 4:.1f}" text-anchor="end">{tick:g}</text>')
    legend_px = LEFT
    for line in lines:
        stroke = f'fill="none" stroke="{line.colour}" stroke-width="1.8"' + ' stroke-dasharray="5 4"' * line.dashed
        shown = np.unique(np.linspace(0, len(line.x) - 1, min(len(line.x), MOST_POINTS)).astype(int))
        points = np.column_stack([x.px(line.x[shown]), y.px(line.y[shown])])
        text = " ".join(f"{a:.1f},{b:.1f}" for a, b in points[np.isfinite(points).all(axis=1)].tolist())
        parts.append(f'<polyline points="{text}" stroke-linejoin="round" {stroke}/>')
        if line.label:
            parts.append(f'<path d="M{legend_px} 38h22" {stroke}/>')
            parts.append(f'<text x="{legend_px + 27}" y="42">{escape(line.label)}</text>')
            legend_px += 48 + 7 * len(line.label)
    return "\n".join([*parts, "</svg>\n"])


def _extent(arrays: list[np.ndarray]) -> tuple[float, float]:
    """Return the middle and the padded width of the values."""
    values = np.concatenate(arrays)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    return (low + high) / 2, 1.06 * max(high - low, 0.1)
