"""Examines a bag for `vio-nav check`: lines to print, reasons why it is unusable, and settings to change."""

import math
from dataclasses import replace

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation.method import Uncertain
from vio_nav.estimation.raw_tracking import tracked_frames
from vio_nav.evaluation.checking import motion, trial
from vio_nav.evaluation.checking.diagnosis import FEWEST_LEGS, Diagnosis, Findings
from vio_nav.evaluation.checking.streams import measure_streams
from vio_nav.messages import roles
from vio_nav.recording.flight import Flight
from vio_nav.synchronisation.alignment import STALE_AFTER_S

NO_VELOCITY = "The camera sees travel, but the INS velocity is zero, as from an autopilot with no position source."
LEAST_MATCHED = 0.2  # of the frames


def examine(flight: Flight, notices: Notices) -> Findings:
    findings, present = Findings(), trial.tried(flight, {})
    explains_gaps = "clock_step" in present.warnings or present.beyond_settings
    _streams(flight, findings, Notices() if explains_gaps else notices)
    assert flight.camera is not None
    c = flight.camera
    findings.lines.append(
        f"Calibration: {c.width}x{c.height}, focal {c.focal:.1f} px, centre ({c.cx:.1f}, {c.cy:.1f}), {c.model}, "
        f"{math.degrees(2 * math.atan(c.width / 2 / c.fx)):.0f} degrees across"
    )
    if cause := present.beyond_settings:
        findings.problems.append(str(cause))
        return findings
    stretch = _stretch(flight, present.estimator.calibration())
    frames = len(stretch.features)
    if frames:
        findings.lines.append(
            f"Texture: {np.median(stretch.features):.0f} features in a typical image; {stretch.matched} of the first "
            f"{frames} images matched an earlier one"
        )
    if present.estimator.last_frame is None:
        findings.problems.append("No two images have inertial data around their stamps. Record all inputs together.")
    elif frames > 1 and stretch.matched < LEAST_MATCHED * (frames - 1):
        findings.problems.append("The images have too little texture or overlap. Check focus, exposure and frame rate.")
    elif stretch.unfelt >= max(FEWEST_LEGS, len(stretch.legs)) and "no_scale" in present.warnings:
        findings.problems.append(f"{NO_VELOCITY} Set topics.velocity to one that is filled in.")
    else:
        Diagnosis(flight, stretch.legs, present, findings, notices).make()
    return findings


def _stretch(flight: Flight, learnt: dict[str, Uncertain]) -> motion.Stretch:
    settings, offset = flight.settings, learnt.get("time_offset_s")
    if offset and isinstance(offset.value, float):
        settings = replace(settings, time_offset_s=offset.value)
    return motion.first_stretch(tracked_frames(flight.samples(), settings))


def _streams(flight: Flight, findings: Findings, notices: Notices) -> None:
    streams = measure_streams(flight)
    width = max(len(stream.topic) for stream in streams.values())
    findings.lines.append(f"{'input':12}{'topic':{width}}  messages     rate  longest gap  stamp offset from imu")
    for role, s in streams.items():
        offset_ms = 1e3 * (streams[roles.IMU].delay_s - s.delay_s)
        timing = f"{s.rate_hz:6.1f} Hz{s.longest_gap_s:11.2f} s{offset_ms:+11.0f} ms"
        findings.lines.append(f"{role.name:12}{s.topic:{width}}{s.messages:10d}{timing}")
        if role in (roles.IMU, roles.VELOCITY, roles.PRESSURE):
            images, gap_s = streams[roles.IMAGE], s.silence_s
            if gap_s <= max(2 * STALE_AFTER_S, images.longest_gap_s + STALE_AFTER_S):  # photos bring their own samples
                continue
            if roles.is_optional(role, flight.settings):
                notices.add(
                    f"gap:{role.name}", f"{s.topic} is silent for {gap_s:.1f} s, and the estimate does without it."
                )
            else:
                cause = f"{s.topic} has a gap of {gap_s:.1f} s, in which the estimate will suffer."
                notices.add(f"gap:{role.name}", cause, "Raise its rate, or find where messages are lost.")
    if streams[roles.IMU].jumps_back:
        cause = f"The stamps jump back {streams[roles.IMU].jumps_back} times, and the estimate restarts each time."
        notices.add("clock_jump", cause, "Split the bag there, or check the time synchronisation.")
