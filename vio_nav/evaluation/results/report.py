"""report.html: one file, with its plotting library inside it and nothing to fetch."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.evaluation.consistency import Consistency
from vio_nav.evaluation.results import charts
from vio_nav.evaluation.results.outcome import Outcome
from vio_nav.evaluation.results.run_log import RunLog
from vio_nav.evaluation.wording import rounded, times

POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data:"
LISTED_SPELLS = 20
SIGMA_NAMES = {
    "Horizontal sigma, by the truth": "consistency",
    "Vertical sigma, by the truth": "height_consistency",
    "Sigma, by the withheld fixes": "gnss_loss",
}
CALIBRATION_NAMES = {"heading_bias_deg": "INS heading minus truth, in degrees anticlockwise"}
BUTTONS = {
    "in": ("+", "Zoom in"),
    "out": ("\u2212", "Zoom out"),
    "earlier": ("\u2190", "Earlier"),
    "later": ("\u2192", "Later"),
    "all": ("All", "Show the whole flight"),
}
NO_PLOTS = "<p>The plots need Plotly: run <code>pip install plotly</code>, and make the report again.</p>"
HINT = (
    "Drag across a plot, or use the buttons, to zoom them all. The cursor also moves on the track. "
    "A name above a plot hides or shows its line."
)


def report(summary: dict[str, Any], run: Outcome) -> str:
    log, title, folder = run.log, escape(f"vio_nav: {summary['bag']}"), Path(__file__).parent
    longest = sorted(log.spells, key=lambda spell: spell.start_s - spell.end_s)[:LISTED_SPELLS]
    spells = [(f"{s.start_s:.1f}", f"{s.end_s - s.start_s:.1f}", s.state.replace("_", " ")) for s in sorted(longest)]
    stops, backdrop = _feed_stops(summary["feed"], log.elapsed_s), run.mosaic.backdrop()
    data = {
        "duration": log.elapsed_s,
        "track": charts.track_chart(run),
        "ground": backdrop and backdrop.placement,
        "charts": [chart._asdict() for chart in charts.time_charts(run)],
        "bands": charts.bands(run, summary, [(start, end) for start, end, _ in stops]),
        "warnings": charts.warning_marks(run, summary),
    }
    scripts = _scripts(folder)
    stop_rows = [(f"{start:.1f}", f"{end - start:.1f}", reason) for start, end, reason in stops]
    feed = _table("The feed to the autopilot: its stops", ("From (s)", "For (s)", "Why"), stop_rows, LISTED_SPELLS)
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<title>{title}</title><style>{(folder / 'report.css').read_text()}</style></head><body><h1>{title}</h1>",
            f'<p class="verdict">{escape(summary["verdict"])}</p>',
            _table("Warnings", ("First at (s)", "Cause", "Remedy", "Times"), _warnings(summary, run)),
            _explorer(backdrop.uri if backdrop else "") if scripts else NO_PLOTS,
            feed * bool(summary["feed"]),
            _table("Longest spells without vision", ("From (s)", "For (s)", "State"), spells),
            _recognitions(log),
            _table("Estimated calibration", ("What", "Value", "Sigma"), _calibration(summary)),
            _table("Figures and timing", ("What", "Value"), _figures(summary)),
            _table("Settings", ("Name", "Value"), summary["settings"].items()),
            f'<script type="application/json" id="data">{_inert_json(data)}</script>',
            *(f"<script>{script}</script>" for script in scripts),
            "</body></html>\n",
        ]
    )


def _scripts(folder: Path) -> list[str]:
    """Return the scripts that draw the plots. There are none in an install that lacks Plotly."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        return []
    return [get_plotlyjs(), (folder / "report.js").read_text()]


def _inert_json(data: object) -> str:
    """Return JSON in which no text can end the script element."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _explorer(ground_uri: str) -> str:
    buttons = "".join(
        f'<button type="button" id="zoom-{name}" title="{words}" aria-label="{words}">{sign}</button>'
        for name, (sign, words) in BUTTONS.items()
    )
    ground = f' Under the track lies <a id="ground" download="ground.jpg" href="{ground_uri}">what the camera saw</a>.'
    return (
        f'<h2>The flight</h2><p class="hint">{HINT}{ground * bool(ground_uri)}</p>'
        "<noscript>The plots need JavaScript.</noscript>"
        '<div id="explorer"><div id="side"><h3>Track from above, with north up</h3>'
        '<div id="track-key" class="key"></div><div class="frame"><div id="track"></div></div>'
        f'<div id="controls">{buttons}<span id="time"></span></div></div><div id="charts"></div></div>'
    )


def _warnings(summary: dict[str, Any], run: Outcome) -> list[tuple[object, ...]]:
    """Return the rows of the warnings' table. One that came after the last frame has no time."""
    first = {kind: f"{marks[0]:.1f}" for kind, marks in run.timeline.warned.items()}
    return [(first.get(w["kind"], ""), w["cause"], w["remedy"], w["count"]) for w in summary["warnings"]]


def _calibration(summary: dict[str, Any]) -> Iterable[tuple[str, str, str]]:
    for name, learnt in summary["calibration"].items():
        values, sigmas = (np.atleast_1d(learnt[part]).tolist() for part in ("value", "sigma"))
        words = CALIBRATION_NAMES.get(name, f"camera.{name}")
        yield words, ", ".join(map(rounded, values, sigmas)), ", ".join(map(rounded, sigmas))


def _recognitions(log: RunLog) -> str:
    rows = [(f"{each.at_s:.1f}", f"{each.first_seen_s:.1f}", f"{each.correction_m:.2f}") for each in log.recognised]
    return _table("Ground recognised", ("At (s)", "First seen at (s)", "Correction (m)"), rows, most_unfolded=0)


def _feed_stops(changes: list[dict[str, Any]], end_s: float) -> list[tuple[float, float, str]]:
    edges = [*np.clip([change["t_s"] for change in changes], 0.0, end_s).tolist(), end_s]
    spans = zip(changes, edges, edges[1:], strict=False)
    return [(start, max(end, start), change["reason"]) for change, start, end in spans if not change["running"]]


def _figures(summary: dict[str, Any]) -> list[tuple[str, object]]:
    timing = summary["timing_ms"]
    rows: list[tuple[str, object]] = [
        ("Frames", f"{summary['frames']} in {summary['duration_s']:.0f} s"),
        ("Images skipped", summary["skipped_images"]),
        ("Resets", summary["resets"]),
        ("Time for a frame", f"{timing['mean']:.1f} ms on average, {timing['slowest']:.0f} ms at most"),
        *_scores(summary),
    ]
    if refined := summary["refined"]:
        rows += [(f"Refined: {name}", value) for name, value in _scores(refined)]
    return rows + [("Note", note) for note in summary["notes"]] + [("Version", summary["vio_nav_version"])]


def _scores(scored: dict[str, Any]) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = []
    if scores := scored["evaluation"]:
        rows += [("ATE", f"{scores['ate_rmse_m']:.2f} m"), ("RPE", f"{scores['rpe_rmse_m']:.3f} m")]
        rows += [("ATE, aligned in position and yaw", f"{scores['ate_position_yaw_rmse_m']:.3f} m")]
    for name, key in SIGMA_NAMES.items():
        if figures := scored.get(key):
            rows += [(name, Consistency(figures["within_3_sigma_strict"], figures["median_error_over_sigma"]).words)]
    return rows


def _table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]], most_unfolded: int | None = None) -> str:
    body = ["<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows]
    heading = "".join(f"<th>{name}</th>" for name in head)
    table = f"<table><tr>{heading}</tr>{''.join(body)}</table>"
    if most_unfolded is not None and len(body) > most_unfolded:
        table = f"<details><summary>{times(len(body)).capitalize()}</summary>{table}</details>"
    return f"<h2>{title}</h2>" + (table if body else "<p>None.</p>")
