"""report.html: one file, with no scripts and nothing to fetch."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from vio_nav.evaluation.consistency import Consistency
from vio_nav.evaluation.gnss_loss import GnssLoss
from vio_nav.evaluation.metrics import horizontal_errors, interpolated
from vio_nav.evaluation.results.mosaic import Mosaic
from vio_nav.evaluation.results.plot import BLUE, GREEN, GREY, ORANGE, PALE, PURPLE, Line, plot
from vio_nav.evaluation.results.run_log import RunLog
from vio_nav.recording.trajectory import Trajectory

STYLE = """
body { font: 15px/1.5 sans-serif; color: #222; background: white; max-width: 800px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.4em; overflow-wrap: anywhere } h2 { font-size: 1.1em; margin-top: 2em }
.verdict { font-size: 1.15em; padding: .8em 1em; background: #eef5fa; border-left: 4px solid #0072b2 }
svg { width: 100%; margin-top: 1em } table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3em .8em .3em 0; border-bottom: 1px solid #ddd }
"""
LISTED_SPELLS = 20
SIGMA_NAMES = {
    "Horizontal sigma, by the truth": "consistency",
    "Vertical sigma, by the truth": "height_consistency",
    "Sigma, by the withheld fixes": "gnss_loss",
}
CALIBRATION_NAMES = {
    "mount_rpy_deg": "camera.mount_rpy_deg",
    "time_offset_s": "camera.time_offset_s",
    "focal_scale": "True focal length over the calibration's",
    "readout_s": "Rolling shutter, from the top row to the bottom, in seconds",
    "heading_bias_deg": "INS heading minus truth, in degrees anticlockwise",
}


def report(
    summary: dict[str, Any],
    log: RunLog,
    estimate: Trajectory | None,
    truth: Trajectory | None,
    loss: GnssLoss | None = None,
    mosaic: Mosaic | None = None,
) -> str:
    """`estimate` is the whole trajectory, needed only beside `truth`."""
    warnings = [(warning["cause"], warning["remedy"], warning["count"]) for warning in summary["warnings"]]
    longest = sorted(log.spells, key=lambda spell: spell.start_s - spell.end_s)[:LISTED_SPELLS]
    spells = [(f"{s.start_s:.1f}", f"{s.end_s - s.start_s:.1f}", s.state.replace("_", " ")) for s in sorted(longest)]
    calibration = [
        (CALIBRATION_NAMES[name], np.round(learnt["value"], 3).tolist(), np.round(learnt["sigma"], 3).tolist())
        for name, learnt in summary["calibration"].items()
    ]
    title = escape(f"vio_nav: {summary['bag']}")
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
            f'<p class="verdict">{escape(summary["verdict"])}</p>',
            *_plots(summary["method"], log, estimate, truth, loss),
            *_over_the_ground(log, mosaic),
            *_feed(summary["feed"], log.elapsed_s),
            _table("Warnings", ("Cause", "Remedy", "Times"), warnings),
            _table("Longest spells without vision", ("From (s)", "For (s)", "State"), spells),
            _recognitions(log),
            _table("Estimated calibration", ("What", "Value", "Sigma"), calibration),
            _table("Figures and timing", ("What", "Value"), _figures(summary)),
            _table("Settings", ("Name", "Value"), summary["settings"].items()),
            "</body></html>\n",
        ]
    )


def _plots(
    method: str, log: RunLog, estimate: Trajectory | None, truth: Trajectory | None, loss: GnssLoss | None
) -> list[str]:
    c = log.columns()
    time, blind = c["elapsed_s"], [(spell.start_s, spell.end_s) for spell in log.spells]
    track, height = [Line(method, c["x"], c["y"])], [Line(method, time, c["z"])]
    if len(ins := log.ins_track()) > 1:
        until = f", to {log.ins_until_s:.0f} s" if log.has_ins_ended else ""
        track.insert(0, Line(f"INS alone{until}", ins[:, 1], ins[:, 2], ORANGE))
    if np.isfinite(c["ins_z"]).any():
        height.insert(0, Line("barometer", time, c["ins_z"], ORANGE))
    error = [Line("sigma", time, c["sigma_m"], PALE)]
    if estimate and truth:
        t, errors = horizontal_errors(estimate, truth)
        true = interpolated(t, truth.t, truth.position)
        true += interpolated(t[:1], estimate.t, estimate.position) - true[0]
        track.append(Line("truth", true[:, 0], true[:, 1], GREY, dashed=True))
        height.append(Line("truth", t - c["t"][0], true[:, 2], GREY, dashed=True))
        error.append(Line("error", t - c["t"][0], np.linalg.norm(errors, axis=1)))
    if loss and c["t"][0] <= loss.t <= c["t"][-1]:
        lost = c["t"] >= loss.t
        track.append(Line("without GNSS", c["x"][lost], c["y"][lost], GREEN))
        top = max(c["sigma_m"].max(), loss.errors.max(initial=0.0))
        error.append(Line("GNSS lost", np.full(2, loss.t - c["t"][0]), np.array([0, top]), GREY, dashed=True))
        error.append(Line("from the withheld fixes", loss.times - c["t"][0], loss.errors, GREEN))
    features = [Line("ORB features", time, c["features"], PALE), Line("inliers", time, c["inliers"], BLUE)]
    label = "seconds (shaded: without vision)" if blind else "seconds"
    return [
        plot("Track from above", "east (m)", "north (m)", track, is_map=True, marks=_recognised(log)),
        plot("Height above the start", label, "metres", height, shaded=blind),
        plot(
            "Horizontal sigma and error" if truth or loss else "Horizontal sigma", label, "metres", error, shaded=blind
        ),
        plot("Features", label, "count", features, shaded=blind),
        plot("Time for a frame, after decoding", "seconds", "milliseconds", [Line("", time, c["processing_ms"])]),
    ]


def _recognised(log: RunLog) -> list[Line]:
    places = np.array([(each.x, each.y) for each in log.recognised])
    return [Line("ground recognised", places[:, 0], places[:, 1], GREEN)] if len(places) else []


def _recognitions(log: RunLog) -> str:
    rows = [(f"{each.at_s:.1f}", f"{each.first_seen_s:.1f}", f"{each.correction_m:.1f}") for each in log.recognised]
    return _table("Ground recognised", ("At (s)", "First seen at (s)", "Correction (m)"), rows, is_folded=True)


def _over_the_ground(log: RunLog, mosaic: Mosaic | None) -> list[str]:
    if mosaic is None or (backdrop := mosaic.backdrop()) is None:
        return []
    c = log.columns()
    track, weak = [Line("track", c["x"], c["y"])], c["is_weak"] > 0
    marks = [
        Line("left out as moving", mosaic.left_out[:, 0], mosaic.left_out[:, 1], PURPLE),
        Line("vision was weak", c["x"][weak], c["y"][weak], ORANGE),
    ]
    return [plot("What the camera saw", "east (m)", "north (m)", track, is_map=True, backdrop=backdrop, marks=marks)]


def _feed(changes: list[dict[str, Any]], end_s: float) -> list[str]:
    if not changes:
        return []
    starts = np.clip([change["t_s"] for change in changes], 0.0, end_s)
    edges = np.column_stack([starts, [*starts[1:], end_s]])
    running = np.array([change["running"] for change in changes])
    line = Line("", edges.ravel(), running.repeat(2).astype(float), GREEN)
    stops = [
        (f"{start:.1f}", f"{max(end - start, 0):.1f}", change["reason"])
        for change, (start, end) in zip(changes, edges.tolist(), strict=True)
        if not change["running"]
    ]
    return [
        plot(
            "The feed to the autopilot", "seconds (shaded: stopped)", "running", [line], shaded=edges[~running].tolist()
        ),
        _table("Stops of the feed", ("From (s)", "For (s)", "Why"), stops, is_folded=len(stops) > LISTED_SPELLS),
    ]


def _figures(summary: dict[str, Any]) -> list[tuple[str, object]]:
    timing, scores = summary["timing_ms"], summary["evaluation"]
    rows: list[tuple[str, object]] = [
        ("Frames", f"{summary['frames']} in {summary['duration_s']:.0f} s"),
        ("Images skipped", summary["skipped_images"]),
        ("Resets", summary["resets"]),
        ("Time for a frame", f"{timing['mean']:.1f} ms on average, {timing['slowest']:.0f} ms at most"),
    ]
    if scores:
        rows += [("ATE", f"{scores['ate_rmse_m']:.2f} m"), ("RPE", f"{scores['rpe_rmse_m']:.3f} m")]
        rows += [("ATE, aligned in position and yaw", f"{scores['ate_position_yaw_rmse_m']:.3f} m")]
    for name, key in SIGMA_NAMES.items():
        if figures := summary[key]:
            rows += [(name, Consistency(figures["within_3_sigma_strict"], figures["median_error_over_sigma"]).words)]
    return rows + [("Note", note) for note in summary["notes"]] + [("Version", summary["vio_nav_version"])]


def _table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]], is_folded: bool = False) -> str:
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    heading = "".join(f"<th>{name}</th>" for name in head)
    table = f"<table><tr>{heading}</tr>{body}</table>"
    if is_folded:
        table = f"<details><summary>{body.count('<tr>')} times</summary>{table}</details>"
    return f"<h2>{title}</h2>" + (table if body else "<p>None.</p>")
