"""geo.txt, in which OpenDroneMap takes the photos' positions in place of their own tags."""

import math
from collections import Counter
from collections.abc import Mapping

from vio_nav.core.errors import Notices
from vio_nav.refinement.track import RefinedTrack

NO_ANGLES = "nan nan nan"  # they stand before the accuracies, and OpenDroneMap then keeps the photo's own
LEFT_OUT = {
    "name": (
        "its format cannot hold a name with a space or an unprintable character, or that begins with #",
        "Rename those photos, and import them again.",
    ),
    "twice": ("photos in several folders have that name", "Give each photo a name of its own, and import them again."),
    "place": ("the estimate has no place at their times", "Their tags lack an attitude, or their flight has no fix."),
}


def geo_txt(track: RefinedTrack, names: Mapping[int, str], notices: Notices) -> str:
    """Return a line for each photo that the format can hold, or nothing if there is none. The rest are warned of."""
    rows = {stamp_ns: i for i, stamp_ns in enumerate(track.stamps_ns.tolist()) if math.isfinite(track.place[i, 0])}
    counts, lines = Counter(names.values()), []
    left_out: dict[str, list[str]] = {kind: [] for kind in LEFT_OUT}
    for stamp_ns, name in names.items():
        if name.split() != [name] or name.startswith("#") or not name.isprintable():
            left_out["name"].append(name)
        elif counts[name] > 1:
            left_out["twice"].append(name)
        elif stamp_ns not in rows:
            left_out["place"].append(name)
        else:
            (latitude, longitude, altitude), (east, north, up) = (
                track.place[rows[stamp_ns]],
                track.variance[rows[stamp_ns]],
            )
            rest = f" {altitude:.3f} {NO_ANGLES} {math.sqrt(max(east, north)):.3f} {math.sqrt(up):.3f}"
            lines.append(f"{name} {longitude:.8f} {latitude:.8f}{rest * math.isfinite(altitude)}\n")
    for kind, (why, remedy) in LEFT_OUT.items():
        if missing := left_out[kind]:
            cause = f"geo.txt lacks {len(missing)} of the {len(names)} photos, such as {missing[0]!r}: {why}."
            notices.add(f"geo_txt:{kind}", cause, remedy)
    if lines and not math.isfinite(track.place[-1, 2]):
        notices.add("geo_txt:altitude", "The photos' tags have no altitude, so geo.txt has none, and no accuracies.")
    return "".join(["EPSG:4326\n", *lines]) if lines else ""
