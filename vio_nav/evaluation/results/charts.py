"""The report's plots, as Plotly's traces. report.js lays them out on one time axis, beside the track."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from vio_nav.estimation.sources import SOURCES
from vio_nav.evaluation.metrics import horizontal_errors, interpolated
from vio_nav.evaluation.results.outcome import Outcome
from vio_nav.evaluation.results.timeline import Span
from vio_nav.evaluation.results.traces import MOST_POINTS

Trace = dict[str, Any]
BLUE, ORANGE, GREEN, PURPLE, GREY, PALE, YELLOW = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#444444", "#56b4e9", "#e69f00",
)  # fmt: skip
COLOURS = {"live": BLUE, "refined": GREEN}
PALETTE = BLUE, ORANGE, GREEN, PURPLE, YELLOW, GREY
MARGIN = 0.06  # of the track's size


class Chart(NamedTuple):
    title: str
    traces: list[Trace]
    y_range: Sequence[float] | None = None


def line(name: str, x: np.ndarray, y: np.ndarray, colour: str, dash: str = "solid") -> Trace:
    kept = np.unique(np.linspace(0, len(x) - 1, min(len(x), MOST_POINTS + 1)).astype(int))
    style = {"color": colour, "dash": dash, "width": 1.6}
    return {"name": name, "x": numbers(x[kept]), "y": numbers(y[kept]), "mode": "lines", "line": style}


def dots(name: str, x: np.ndarray, y: np.ndarray, colour: str) -> Trace:
    return {"name": name, "x": numbers(x), "y": numbers(y), "mode": "markers", "marker": {"color": colour, "size": 5}}


def numbers(values: np.ndarray) -> list[float | None]:
    """Round for JSON, to a millionth of the largest or so."""
    values = np.asarray(values, float)
    largest = np.abs(values[np.isfinite(values)]).max(initial=1e-3)
    rounded = values.round(max(5 - math.ceil(math.log10(largest)), 2)).tolist()
    return [each if math.isfinite(each) else None for each in rounded]


def track_chart(run: Outcome) -> dict[str, Any]:
    """Return the view from above. Its range holds the estimates and the truth, and not an INS that ran away."""
    log, c = run.log, run.log.columns()
    tracks = {"live": np.column_stack([c["x"], c["y"]])}
    if run.refined:
        tracks["refined"] = run.refined.position[c["frame"].astype(int), :2]
    traces = [line(name, track[:, 0], track[:, 1], COLOURS[name]) for name, track in tracks.items()]
    shown = list(tracks.values())
    if run.truth:
        shown.append(true := _truth(run)[1][:, :2])
        traces.insert(0, line("truth", true[:, 0], true[:, 1], GREY, "dash"))
    if len(ins := log.ins_track()) > 1:
        until = f", to {log.ins_until_s:.0f} s" if log.has_ins_ended else ""
        traces.insert(0, line(f"INS alone{until}", ins[:, 1], ins[:, 2], ORANGE))
    marks = {
        "ground recognised": (np.array([(each.x, each.y) for each in log.recognised]), YELLOW),
        "left out as moving": (run.mosaic.left_out, PURPLE),
        "vision was weak": (tracks["live"][c["is_weak"] > 0], ORANGE),
    }
    traces += [dots(name, p[:, 0], p[:, 1], colour) for name, (p, colour) in marks.items() if len(p)]
    low, high = np.concatenate(shown).min(axis=0), np.concatenate(shown).max(axis=0)
    margin = MARGIN * max((high - low).max(), 2.0)
    followed = [{"colour": COLOURS[name], "x": numbers(p[:, 0]), "y": numbers(p[:, 1])} for name, p in tracks.items()]
    ranges = np.column_stack([low - margin, high + margin]).tolist()
    return {"traces": traces, "ranges": ranges, "time": numbers(c["elapsed_s"]), "followed": followed}


def time_charts(run: Outcome) -> Iterator[Chart]:
    yield _uncertainty(run)
    yield from _positions(run)
    c, inner = run.log.columns(), run.traces.columns()

    def axes(title: str, values: np.ndarray, names: Sequence[str]) -> list[Chart]:
        named = zip(names, values.T, PALETTE, strict=False)
        traces = [line(name, inner["time"][:, 0], column, colour) for name, column, colour in named]
        return [Chart(title, traces)] if np.nan_to_num(values).any() else []

    yield from axes("Velocity (m/s)", inner["velocity"], ("east", "north", "up"))
    yield from axes("Attitude (degrees)", np.degrees(inner["attitude"]), ("roll", "pitch", "yaw from east"))
    features = line("ORB features", c["elapsed_s"], c["features"], PALE)
    yield Chart("Features", [features, line("inliers", c["elapsed_s"], c["inliers"], BLUE)])
    if np.isfinite(inner["tests"]).any():
        styles = [(colour, dash) for dash in ("solid", "dot", "dash") for colour in PALETTE]
        tests = zip(SOURCES, inner["tests"].T, styles, strict=False)
        traces = [line(source.name, inner["time"][:, 0], values.round(3), *style) for source, values, style in tests]
        yield Chart("Each source's test: the probability of a new fault", traces, (-0.03, 1.03))
    yield from axes("Gyro bias (degrees/s)", np.degrees(inner["gyro"]), "xyz")
    yield from axes("Accelerometer bias (m/s\u00b2)", inner["accelerometer"], "xyz")
    yield from axes("Heading bias of the INS (degrees)", np.degrees(inner["heading"]), ["heading"])
    yield from axes("Barometer bias (m)", inner["barometer"], ["barometer"])
    yield Chart("Time for a frame, after decoding (ms)", [line("time", c["elapsed_s"], c["processing_ms"], BLUE)])


def bands(run: Outcome, summary: dict[str, Any], feed_stops: Sequence[Span]) -> list[dict[str, Any]]:
    """List the stretches of time to mark. Those of a whole flight, and the feed's, are not shaded in every plot."""
    found = {"GNSS absent": (run.timeline.without_gnss * (summary["method"] == "fused"), "#7f7f7f")}
    if loss := summary["gnss_loss"]:
        end_s = min(loss["regained_at_s"] or math.inf, run.log.elapsed_s)
        found["GNSS lost on purpose"] = [(loss["at_s"], end_s)], GREY
    found["no usable vision"] = [(spell.start_s, spell.end_s) for spell in run.log.spells], YELLOW
    found |= {f"{source} excluded": (spans, PURPLE) for source, spans in run.timeline.excluded.items()}
    found["feed stopped"] = list(feed_stops), PALE
    return [
        {
            "name": name,
            "colour": colour,
            "spans": np.round(spans, 2).tolist(),
            "isShaded": colour not in (GREY, PALE) and spans != [(0.0, run.log.elapsed_s)],
        }
        for name, (spans, colour) in found.items()
        if spans
    ]


def warning_marks(run: Outcome, summary: dict[str, Any]) -> list[dict[str, Any]]:
    """List each warning's times. Plotly reads a few tags in a label, so the text is escaped."""
    return [
        {"t": round(t, 2), "text": escape(warning["cause"], quote=False)}
        for warning in summary["warnings"]
        for t in run.timeline.warned.get(warning["kind"], ())
    ]


def _uncertainty(run: Outcome) -> Chart:
    c, inner = run.log.columns(), run.traces.columns()
    traces = [line("live sigma", c["elapsed_s"], c["sigma_m"], BLUE, "dot")]
    if np.isfinite(inner["place_sigma"]).any():
        traces.append(line("live sigma on Earth", inner["time"][:, 0], inner["place_sigma"][:, 0], PALE, "dot"))
    if run.refined:
        sigma = np.sqrt(run.refined.variance[c["frame"].astype(int), :2].max(axis=1))
        name = "refined sigma on Earth" if run.refined.has_place.any() else "refined sigma"
        traces.append(line(name, c["elapsed_s"], sigma, GREEN, "dot"))
    for name, trajectory in run.trajectories.items():
        assert run.truth
        t, errors = horizontal_errors(trajectory, run.truth)
        traces.append(line(f"{name} error", _elapsed(c, t), np.linalg.norm(errors, axis=1), COLOURS[name]))
    for (name, loss), colour in zip(run.losses.items(), (ORANGE, PURPLE), strict=False):
        traces.append(line(f"{name}, from the withheld fixes", _elapsed(c, loss.times), loss.errors, colour))
    return Chart(f"Horizontal sigma{' and error' * bool(run.truth or run.losses)} (m)", traces)


def _positions(run: Outcome) -> Iterator[Chart]:
    c = run.log.columns()
    t, live = c["elapsed_s"], np.column_stack([c["x"], c["y"], c["z"]])
    tracks = [("live", t, live, "solid")]
    if run.refined:
        tracks.append(("refined", t, run.refined.position[c["frame"].astype(int)], "dot"))
    if run.truth:
        times, true = _truth(run)
        tracks.append(("truth", _elapsed(c, times), true, "dash"))
    axes = ("east", 0, BLUE), ("north", 1, ORANGE)
    traces = [line(f"{a}, {name}", x, p[:, i], colour, dash) for name, x, p, dash in tracks for a, i, colour in axes]
    yield Chart("Position (m)", traces)
    traces = [line("barometer", t, c["ins_z"], ORANGE)] if np.isfinite(c["ins_z"]).any() else []
    traces += [
        line(name, x, p[:, 2], COLOURS.get(name, GREY), "solid" if name in COLOURS else "dash")
        for name, x, p, _ in tracks
    ]
    yield Chart("Height above the start (m)", traces)
    traces = [line("live", t, c["height_sigma_m"], BLUE, "dot")]
    if run.refined:
        name = "refined, of the altitude" if np.isfinite(run.refined.place[:, 2]).any() else "refined"
        traces.append(line(name, t, np.sqrt(run.refined.variance[c["frame"].astype(int), 2]), GREEN, "dot"))
    yield Chart("Vertical sigma (m)", traces)


def _truth(run: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Return the truth's times within the run, and its positions from the run's start."""
    assert run.truth
    live = run.trajectories["live"]
    t = horizontal_errors(live, run.truth)[0]
    true = interpolated(t, run.truth.t, run.truth.position)
    return t, true + interpolated(t[:1], live.t, live.position) - true[0]


def _elapsed(c: dict[str, np.ndarray], t: np.ndarray) -> np.ndarray:
    return np.asarray(t - c["t"][0])
