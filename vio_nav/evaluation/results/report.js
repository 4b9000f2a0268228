// Draws the report's plots with Plotly. They share one range of time and one cursor, which also moves on the track.
"use strict";
(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const MARGIN = { l: 52, r: 10, t: 6, b: 22, autoexpand: false };
  const CONFIG = { responsive: true, displayModeBar: false, showTips: false, doubleClick: false };
  const isTouch = matchMedia("(pointer: coarse)").matches; // there a drag scrolls the page, and buttons zoom
  const whole = [0, Math.max(data.duration, 0.1)];
  const charts = [];
  let range = whole;
  let cursor = null;

  const element = (tag, parent, properties = {}) =>
    parent.appendChild(Object.assign(document.createElement(tag), properties));
  const layout = (more) => ({
    margin: { ...MARGIN }, showlegend: false, font: { size: 11 }, hoverlabel: { namelength: -1 },
    dragmode: isTouch ? false : "zoom", ...more,
  });
  const share = (value, [low, high]) => (value - low) / (high - low);
  const pixel = (plot, part) => MARGIN.l + part * (plot.clientWidth - MARGIN.l - MARGIN.r);

  // A legend in HTML wraps on a narrow screen, and takes no room from the plot.
  function addKey(key, plot, traces, first) {
    traces.forEach((trace, index) => {
      const button = element("button", key, { type: "button", ariaPressed: "true" });
      const sample = element("i", button, { className: trace.line ? "" : "mark" });
      sample.style.color = (trace.line || trace.marker).color;
      if (trace.line) sample.style.borderTopStyle = { dot: "dotted", dash: "dashed" }[trace.line.dash] || "solid";
      button.append(trace.name);
      button.onclick = () => {
        button.ariaPressed = String(button.ariaPressed !== "true");
        Plotly.restyle(plot, { visible: button.ariaPressed === "true" }, [first + index]);
      };
    });
  }

  // One filled trace for all of a band's spans draws far faster than a shape for each.
  const boxes = (band, low, high, opacity, more) => ({
    x: band.spans.flatMap(([start, end]) => [start, start, end, end, start, null]),
    y: band.spans.flatMap(() => [low, high, high, low, low, null]),
    mode: "lines", fill: "toself", fillcolor: band.colour, line: { width: 1, color: band.colour },
    name: band.name, hoverinfo: "skip", opacity, ...more,
  });

  function addChart(title, traces, more, height) {
    const section = element("section", document.getElementById("charts"));
    element("h3", section, { textContent: title });
    const key = element("div", section, { className: "key" });
    const frame = element("div", section, { className: "frame" });
    const plot = element("div", frame, { className: "chart" });
    if (height) plot.style.height = `${height}px`;
    const chart = { plot, key, line: element("div", frame, { className: "cursor" }), isDrawn: false };
    chart.draw = () => {
      const xaxis = { range: [...range], zeroline: false, ticksuffix: " s", hoverformat: ".1f" };
      Plotly.newPlot(plot, traces, layout({ xaxis, hovermode: "x unified", ...more }), CONFIG);
      plot.on("plotly_relayout", (change) => "xaxis.range[0]" in change && show(plot.layout.xaxis.range));
      chart.isDrawn = true;
      fit(chart);
    };
    const follow = (event) => {
      const part = share(event.clientX - plot.getBoundingClientRect().left, [pixel(plot, 0), pixel(plot, 1)]);
      if (part >= 0 && part <= 1) moveCursor(range[0] + part * (range[1] - range[0]));
    };
    frame.addEventListener("pointermove", follow);
    frame.addEventListener("pointerdown", follow);
    charts.push(chart);
    return chart;
  }

  // Give a plot the shared range of time, and scale it to what lies within that.
  function fit({ plot, lines }) {
    const change = { "xaxis.range": [...range] };
    let [low, high] = [Infinity, -Infinity];
    for (const { x, y, visible } of lines || []) {
      for (let i = 0; i < x.length && visible !== false; i++) {
        const isNear = (x[i + 1] ?? x[i]) >= range[0] && (x[i - 1] ?? x[i]) <= range[1];
        if (isNear && y[i] !== null) [low, high] = [Math.min(low, y[i]), Math.max(high, y[i])];
      }
    }
    const pad = 0.05 * (high - low) || 0.5;
    if (low <= high) change["yaxis.range"] = [low - pad, high + pad];
    if (range !== whole || plot.wasZoomed) Plotly.relayout(plot, change);
    plot.wasZoomed ||= range !== whole;
  }

  function show([start, end]) {
    const width = Math.min(Math.max(end - start, 0.1), whole[1]);
    start = Math.min(Math.max(start, 0), whole[1] - width);
    range = width === whole[1] ? whole : [start, start + width];
    charts.filter((chart) => chart.isDrawn).forEach(fit);
    const { time, followed } = data.track;
    const within = (values) => (range === whole ? [] : values.filter((_, i) => time[i] >= range[0] && time[i] <= range[1]));
    Plotly.restyle(track, { x: [within(followed[0].x)], y: [within(followed[0].y)] }, [0]);
    moveCursor(cursor);
  }

  function zoom(factor) {
    const about = cursor !== null && cursor >= range[0] && cursor <= range[1] ? cursor : (range[0] + range[1]) / 2;
    show(range.map((edge) => about + (edge - about) * factor));
  }

  function moveCursor(t) {
    if ((cursor = t) === null) return;
    const part = share(t, range);
    const left = `${pixel(charts[0].plot, part)}px`;
    const { time, followed } = data.track;
    const after = time.findIndex((each) => each >= t);
    const i = after < 0 ? time.length - 1 : after;
    const back = i > 0 && time[i] > t ? (time[i] - t) / (time[i] - time[i - 1]) : 0;
    const at = (values) => values[i] + back * (values[Math.max(i - 1, 0)] - values[i]);
    const [width, height] = [track.clientWidth, track.clientHeight];
    followed.forEach(({ x, y }, index) => {
      const [across, up] = [share(at(x), track.layout.xaxis.range), share(at(y), track.layout.yaxis.range)];
      Object.assign(dots[index].style, {
        display: Math.min(across, up) >= 0 && Math.max(across, up) <= 1 ? "block" : "none",
        left: `${MARGIN.l + across * (width - MARGIN.l - MARGIN.r)}px`,
        top: `${MARGIN.t + (1 - up) * (height - MARGIN.t - MARGIN.b)}px`,
      });
    });
    for (const { line } of charts) Object.assign(line.style, { display: part >= 0 && part <= 1 ? "block" : "none", left });
    document.getElementById("time").textContent = `${t.toFixed(1)} s`;
  }

  function drawTrack() {
    const { traces, ranges, time, followed } = data.track;
    const axis = (edges) => ({ range: [...edges], zeroline: false, ticksuffix: " m", hoverformat: ".1f", exponentformat: "none" });
    const images = data.ground ? [{
      source: document.getElementById("ground").href, xref: "x", yref: "y", sizing: "stretch", layer: "below", opacity: 0.7,
      ...data.ground,
    }] : [];
    const zoomed = { x: [], y: [], mode: "lines", line: { color: "#f0e442", width: 9 }, hoverinfo: "skip" };
    const draw = () => Plotly.react(track, [zoomed, ...traces], layout({
      xaxis: axis(ranges[0]), yaxis: { ...axis(ranges[1]), scaleanchor: "x" }, hovermode: "closest", images,
    }), { ...CONFIG, responsive: false });
    draw();
    track.on("plotly_relayout", () => moveCursor(cursor));
    track.on("plotly_hover", ({ points: [{ x, y }] }) => {
      const distances = time.map((_, i) => Math.hypot(followed[0].x[i] - x, followed[0].y[i] - y));
      moveCursor(time[distances.indexOf(Math.min(...distances))]);
    });
    addKey(document.getElementById("track-key"), track, traces, 1);
    addEventListener("resize", () => (draw(), moveCursor(cursor)));
    return draw;
  }

  function addEvents() {
    const names = [...data.bands.map((band) => band.name), ...(data.warnings.length ? ["warnings"] : [])];
    const wrapped = (text) => text.replace(/(.{1,42})(\s+|$)/g, "$1<br>").replace(/<br>$/, "");
    const marks = {
      x: data.warnings.map(({ t }) => t), y: data.warnings.map(() => data.bands.length), name: "warnings",
      text: data.warnings.map(({ text }) => wrapped(text)), hoverinfo: "text", cliponaxis: false,
      mode: "markers", marker: { symbol: "triangle-up", size: 12, color: "#c00000" },
    };
    const rows = data.bands.map((band, row) => boxes(band, row - 0.4, row + 0.4, 0.45));
    const annotations = names.map((text, y) => ({ text, y, xref: "paper", x: 0.02, xanchor: "left", showarrow: false }));
    const yaxis = { range: [names.length - 0.4, -0.6], visible: false, fixedrange: true };
    if (names.length) addChart("Events", [...rows, marks], { yaxis, annotations, hovermode: "closest" }, 40 + 24 * names.length);
  }

  const track = document.getElementById("track");
  const dots = data.track.followed.map(({ colour }) => {
    const dot = element("div", track.parentNode, { className: "dot" });
    dot.style.background = colour;
    return dot;
  });
  addEvents();
  for (const { title, traces, y_range } of data.charts) {
    const shades = data.bands.filter((band) => band.isShaded).map((band) => boxes(band, -1, 2, 0.14, { yaxis: "y2" }));
    const warnings = {
      x: data.warnings.flatMap(({ t }) => [t, t, null]), y: data.warnings.flatMap(() => [0, 1, null]), yaxis: "y2",
      mode: "lines", line: { color: "#c00000", width: 1, dash: "dot" }, hoverinfo: "skip",
    };
    const yaxis = { fixedrange: true, zeroline: false, hoverformat: ".4~g", overlaying: "y2", tickmode: "auto", range: y_range };
    const yaxis2 = { range: [0, 1], visible: false, fixedrange: true };
    const chart = addChart(title, [...shades, warnings, ...traces], { yaxis, yaxis2 });
    chart.lines = y_range ? null : traces;
    if (traces.length > 1) addKey(chart.key, chart.plot, traces, shades.length + 1);
    chart.key.addEventListener("click", () => chart.plot.wasZoomed && fit(chart));
  }
  const resetTrack = drawTrack();
  const reset = () => (resetTrack(), show(whole));
  const pan = (by) => show(range.map((edge) => edge + by * (range[1] - range[0])));
  const actions = { in: () => zoom(0.5), out: () => zoom(2), earlier: () => pan(-0.4), later: () => pan(0.4), all: reset };
  for (const [name, action] of Object.entries(actions)) document.getElementById(`zoom-${name}`).onclick = action;
  for (const { plot } of [...charts, { plot: track }]) plot.addEventListener("dblclick", reset);

  // One plot at a time, from the top, so that the page answers while the rest are drawn.
  (function drawFrom(index) {
    if (index === charts.length) return document.body.classList.add("drawn");
    charts[index].draw();
    charts[index].plot.on("plotly_doubleclick", reset);
    setTimeout(drawFrom, 0, index + 1);
  })(0);
})();
