"""What `vio-nav check` finds: lines to print, reasons why the bag is unusable, and settings to change."""

import math
from dataclasses import dataclass, field

import numpy as np

from vio_nav import rotations
from vio_nav.checking import motion
from vio_nav.checking.streams import measure_streams
from vio_nav.errors import Notices
from vio_nav.estimation.method import Mount
from vio_nav.estimation.raw_tracking import tracked_frames
from vio_nav.estimation.timeline.alignment import STALE_AFTER_S
from vio_nav.recording import roles
from vio_nav.recording.flight import Flight
from vio_nav.settings import Settings

NO_VELOCITY = "The camera sees travel, but the INS velocity is zero, as from an autopilot with no position source."
FEWEST_LEGS = 3
LEAST_MATCHED = 0.2  # of the frames
AGREES_BELOW, DISAGREES_ABOVE = math.radians(15), math.radians(35)


@dataclass
class Findings:
    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    changes: dict[str, object] = field(default_factory=dict)


def examine(flight: Flight, notices: Notices) -> Findings:
    findings = Findings()
    _streams(flight, findings, notices)
    assert flight.camera is not None
    c = flight.camera
    findings.lines.append(
        f"Calibration: {c.width}x{c.height}, focal {c.focal:.1f} px, centre ({c.cx:.1f}, {c.cy:.1f}), {c.model}, "
        f"{math.degrees(2 * math.atan(c.width / 2 / c.fx)):.0f} degrees across"
    )
    stretch = motion.first_stretch(tracked_frames(flight.samples(), flight.settings))
    frames = len(stretch.features)
    if frames < 2:
        findings.problems.append("No two images have inertial data around their stamps. Record all inputs together.")
        return findings
    findings.lines.append(
        f"Texture: {np.median(stretch.features):.0f} features in a typical image; {stretch.matched} of the first "
        f"{frames} images matched an earlier one"
    )
    if stretch.matched < LEAST_MATCHED * (frames - 1):
        findings.problems.append("The images have too little texture or overlap. Check focus, exposure and frame rate.")
    elif stretch.unfelt >= max(FEWEST_LEGS, len(stretch.legs)):
        findings.problems.append(f"{NO_VELOCITY} Set topics.velocity to one that is filled in.")
    elif len(stretch.legs) < FEWEST_LEGS:
        findings.lines.append("Motion: too little to test the mount and the frames. Record some level flight for that.")
    else:
        _motion(motion.readings(stretch.legs, flight.settings), flight.settings, findings, notices)
    return findings


def _streams(flight: Flight, findings: Findings, notices: Notices) -> None:
    streams = measure_streams(flight)
    width = max(len(stream.topic) for stream in streams.values())
    findings.lines.append(f"{'input':12}{'topic':{width}}  messages     rate  longest gap  stamp offset from imu")
    for role, s in streams.items():
        offset_ms = 1e3 * (streams[roles.IMU].delay_s - s.delay_s)
        timing = f"{s.rate_hz:6.1f} Hz{s.longest_gap_s:11.2f} s{offset_ms:+11.0f} ms"
        findings.lines.append(f"{role.name:12}{s.topic:{width}}{s.messages:10d}{timing}")
        if role in (roles.IMU, roles.VELOCITY, roles.PRESSURE):
            images = streams[roles.IMAGE]
            gap_s = max(s.longest_gap_s, images.last_s - s.last_s, s.first_s - images.first_s)
            if gap_s > 2 * STALE_AFTER_S:
                cause = f"{s.topic} has a gap of {gap_s:.1f} s, in which the estimate will suffer."
                notices.add(f"gap:{role.name}", cause, "Raise its rate, or find where messages are lost.")
    if streams[roles.IMU].jumps_back:
        cause = f"The stamps jump back {streams[roles.IMU].jumps_back} times, and the estimate restarts each time."
        notices.add("clock_jump", cause, "Split the bag there, or check the time synchronisation.")


def _motion(readings: list[motion.Reading], settings: Settings, findings: Findings, notices: Notices) -> None:
    current = readings[0]
    least = min(reading.cost for reading in readings)
    close = sorted(
        (r for r in readings if r.cost < 1.2 * least + math.radians(0.2)), key=lambda r: (len(r.changes), r.cost)
    )
    best, typical = close[0], float(np.median(current.errors))
    findings.lines.append(
        f"Motion: the camera and the INS differ by {math.degrees(typical):.0f} degrees, "
        f"the median of {len(current.errors)} moves"
    )
    if current.cost > AGREES_BELOW and best.cost < min(current.cost / 2, DISAGREES_ABOVE):
        findings.changes = best.changes
        problem = (
            f"The camera and the INS disagree. With {_words(best)} they agree to "
            f"{math.degrees(np.median(best.errors)):.0f} degrees."
        )
        others = [_words(reading) for reading in close[1:] if len(reading.changes) <= len(best.changes)]
        if others:
            problem += f" So would {' or '.join(others)}: a recording with a turn in it would tell them apart."
        findings.problems.append(problem)
    elif typical > DISAGREES_ABOVE:
        turned = rotations.exp(np.array([0, 0, -current.course_offset])) @ Mount.of(settings).R_bc
        findings.problems.append(
            "The camera and the INS disagree, and no quarter turn or change of frame explains it. Check the compass "
            f"heading. If the camera is mounted askew, try camera.mount_rpy_deg: {motion.mount_rpy_deg(turned)}."
        )
    elif (share := np.mean(current.errors > 2 * DISAGREES_ABOVE)) > 0.1:
        cause = f"The camera contradicts the INS heading in {share:.0%} of the moves."
        notices.add("contradiction", cause, "Check the compass or the gimbal.")


def _words(reading: motion.Reading) -> str:
    return " and ".join(f"{name}: {value}" for name, value in reading.changes.items())
