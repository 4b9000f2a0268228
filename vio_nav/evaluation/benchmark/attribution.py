"""Decides whether a warning blames a source that has no fault."""

import re
from collections.abc import Collection
from itertools import pairwise

# For each source of `simulation.faults`: the kinds of warning that name it, besides its own name.
KINDS = {
    "gyro": {"imu"},
    "accelerometer": {"imu", "held_force"},
    "tilt": {"attitude_axes", "attitude_frame"},
    "heading": {"heading_step"},
    "velocity": {"velocity_frame", "velocity_variance"},
    "barometer": set(),
    "gnss": {"gnss_disagrees"},
    "magnetometer": set(),
    "zoom": set(),
    "scene": {"moving_scene"},
}
NEUTRAL_KINDS = {"contradiction", "diverged", "gnss_strays", "no_scale", "stale_input", "surprise", "unexplained"}
# The words by which a warning's cause names sources.
WORDS = {source: {source} for source in KINDS} | {
    "imu": {"gyro", "accelerometer"},
    "attitude": {"tilt", "heading"},
    "roll and pitch": {"tilt"},
    "yaw": {"heading"},
    "fixes": {"gnss"},
    "compass": {"magnetometer"},
    "lens": {"zoom"},
    "focal length": {"zoom"},
}
MENTION = re.compile(rf"\b({'|'.join(WORDS)})\b(?!'s (?:gyro|accelerometer))")


def blames_a_sound_source(kind: str, cause: str, faulty: Collection[str]) -> bool:
    """Return whether the warning names sources, by its kind or as rivals in its cause, and none of them is faulty."""
    family = kind.partition(":")[0]
    if any(family == source or family in KINDS[source] for source in faulty):
        return False
    named = rivals(cause)
    return named.isdisjoint(faulty) if named else family not in NEUTRAL_KINDS


def rivals(cause: str) -> set[str]:
    """Return the sources that a text lists as alternatives, as in "the gyro, the heading or the lens"."""
    text = cause.lower()
    named: set[str] = set()
    listed: set[str] = set()
    for first, second in pairwise(MENTION.finditer(text)):
        between = text[first.end() : second.start()]
        if re.search(r"[.:;]| and ", between) or not re.search(",| or ", between):
            listed = set()
            continue
        listed |= WORDS[first[0]] | WORDS[second[0]]
        if " or " in between:
            named |= listed
    return named
