"""Imports a set of geotagged photos as one flight."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path

import cv2
import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Fix, Frame, Height, Inertial
from vio_nav.messages.conversion import fix_sample
from vio_nav.messages.images import REDUCED, eight_bits
from vio_nav.recording.importing import heading
from vio_nav.recording.importing.photo_tags import Photo, read_photo
from vio_nav.recording.importing.source import SIZE_PX, Counted, Source, attitude_of, reduced

# An airframe's attitude is tagged at about the time of the exposure, and it rocks.
AIRFRAME_VARIANCE = math.radians(4) ** 2, math.radians(4) ** 2, math.radians(10) ** 2
LONGEST_PAUSE_S = 590.0  # the estimator takes a longer one for a new flight
FIRST_PHOTOS = 10  # from which the camera's turn on the airframe is read


def photo_source(paths: Sequence[Path], camera: Camera | None, counted: Counted, notices: Notices) -> Source:
    photos = _of_one_camera(paths, notices)
    stamps = _stamps(photos, notices)
    order = sorted(range(len(photos)), key=stamps.__getitem__)
    photos, stamps = [photos[i] for i in order], [stamps[i] for i in order]
    lens = camera or next((photo.camera for photo in photos if photo.camera), None)
    if lens is None:
        raise InputError(
            f"The tags of {photos[0].path} give no focal length. Give a calibration file with --calibration."
        )

    def frames() -> Iterator[Frame]:
        for photo, stamp in zip(photos, stamps, strict=True):
            if (image := _decoded(photo.path, lens)) is None:
                notices.add("skipped:photo", f"{photo.path} does not decode, and was left out.", "Copy it again.")
            else:
                yield reduced(stamp, image, camera or photo.camera or lens)

    times = [stamp / 1e9 for stamp in stamps]
    fixes = _fixes(times, photos, notices)
    heights = [Height(t, p.height_m) for t, p in zip(times, photos, strict=True) if p.height_m is not None]
    attitudes = [
        attitude_of(t, p.angles_deg, p.is_gimbal, None if p.is_gimbal else AIRFRAME_VARIANCE)
        for t, p in zip(times, photos, strict=True)
        if p.angles_deg
    ]
    if not fixes:
        raise InputError(
            "The photos have no GNSS position in their tags, so nothing gives north or the scale. Geotag them."
        )
    R_bc = None
    if len(attitudes) < len(photos) / 2:
        attitudes = heading.assumed_attitudes(counted(frames(), len(photos)), fixes, heights, notices)
    elif not photos[0].is_gimbal and (
        quarters := heading.quarter_turns(islice(frames(), FIRST_PHOTOS), attitudes, fixes)
    ):
        R_bc = rotations.exp(np.array([0, 0, quarters * math.pi / 2])) @ rotations.BODY_FROM_DOWNWARD_CAMERA
        notices.add(
            "mount", f"By the first fixes, the camera is turned {90 * quarters} degrees to the left on the airframe."
        )
    if not heights:
        notices.add("height", "The tags have no barometric height, so the bag has none.")
    samples: list[Inertial] = [*attitudes, *heights, *fixes]
    names = {stamp: photo.path.name for stamp, photo in zip(stamps, photos, strict=True)}
    return Source(counted(frames(), len(photos)), sorted(samples, key=lambda sample: sample.t), R_bc, names)


def _fixes(times: list[float], photos: list[Photo], notices: Notices) -> list[Fix]:
    """Return the positions in the tags, less the stale ones: a receiver that has lost its fix repeats the last.

    That one is from before the first photo that has it, so all of them go. Only where a single photo repeats another,
    as with a slow receiver, or where there is no other position, does the first stay.
    """
    tagged = [
        fix for t, p in zip(times, photos, strict=True) if p.place and (fix := fix_sample(t, p.place, p.variance))
    ]
    runs = [list(same) for _, same in groupby(tagged, lambda fix: fix.place[:2])]
    fixes = [run[0] for i, run in enumerate(runs) if len(run) <= (2 if i else 1)] or [run[0] for run in runs]
    if fixes and len(fixes) < len(photos):
        notices.add(
            "untagged",
            f"Of the {len(photos)} photos, {len(photos) - len(tagged)} have no position, and "
            f"{len(tagged) - len(fixes)} a stale one, which was left out. `vio-nav refine` gives them one.",
        )
    return fixes


def _of_one_camera(paths: Sequence[Path], notices: Notices) -> list[Photo]:
    kinds: dict[str, list[Photo]] = defaultdict(list)
    for path in sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path).lower())):
        try:
            photo = read_photo(path)
        except InputError as error:
            notices.add("skipped:photo", str(error), "It was left out.")
            continue
        if photo.times:
            kinds[photo.kind].append(photo)
        else:
            notices.add("untimed", f"Images with no time in their tags were left out, such as {path}.")
    if max(map(len, kinds.values()), default=0) < 2:
        raise InputError(
            "There are fewer than two photos from one camera with a time in their tags. Give the originals."
        )

    def merit(kind: str) -> tuple[bool, int]:
        camera = kinds[kind][0].camera
        return len(kinds[kind]) > 0.8 * max(map(len, kinds.values())), camera.width if camera else 0

    chosen = max(kinds, key=merit)
    for kind in [kind for kind in kinds if kind != chosen and _are_resized(kinds[kind], kinds[chosen])]:
        kinds[chosen] += [photo._replace(camera=kinds[chosen][0].camera) for photo in kinds.pop(kind)]
    if others := [f"{len(photos)} of {kind}" for kind, photos in kinds.items() if kind != chosen]:
        notices.add(
            "cameras",
            f"Using the {len(kinds[chosen])} photos of {chosen}, and not {', '.join(others)}. To use those, name "
            "their files.",
        )
    return kinds[chosen]


def _are_resized(others: list[Photo], chosen: list[Photo]) -> bool:
    """Tell whether `others` are more photos of the same view at another size, and not copies or another lens's."""
    a, b = others[0].camera, chosen[0].camera
    if not (a and b) or others[0].source != chosen[0].source:
        return False
    is_same_view = np.allclose([a.fx / a.width, a.height / a.width], [b.fx / b.width, b.height / b.width], rtol=0.005)
    taken = {t for photo in chosen for t in photo.times.values()}
    return bool(is_same_view) and all(taken.isdisjoint(photo.times.values()) for photo in others)


def _stamps(photos: list[Photo], notices: Notices) -> list[int]:
    """Return the photos' stamps, on one clock. Those that share a second are spread over it, by their names."""
    clock = next((name for name in photos[0].times if all(name in photo.times for photo in photos)), None)
    if clock is None:
        raise InputError(
            "The photos give their times in different tags, which may be different clocks. Import one flight."
        )
    stamps = [0] * len(photos)
    in_time = sorted(range(len(photos)), key=lambda i: photos[i].times[clock])
    for t, group in groupby(in_time, lambda i: photos[i].times[clock]):
        same = list(group)
        for rank, i in enumerate(same):
            stamps[i] = 1000 * round(1e6 * (t + rank / len(same) * (0.001 if t % 1 else 1.0)))
    if np.diff(sorted(stamps)).max() > 1e9 * LONGEST_PAUSE_S:
        notices.add("flights", "The photos have a pause of ten minutes or more.", "Import each flight by itself.")
    return stamps


def _decoded(path: Path, camera: Camera) -> np.ndarray | None:
    factor = next((k for k in REDUCED if max(camera.width, camera.height) / k >= SIZE_PX), 1)
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH
    flags = REDUCED.get(factor, flags) if path.suffix.lower() in (".jpg", ".jpeg") else flags
    try:
        image = cv2.imdecode(np.fromfile(path, np.uint8), flags | cv2.IMREAD_IGNORE_ORIENTATION)
    except (cv2.error, OSError):
        return None
    if image is None or image.dtype == np.uint8:
        return image
    return eight_bits(
        image if image.dtype == np.uint16 else np.clip(np.nan_to_num(image) * 100 + 1e4, 0, 65535).astype(np.uint16)
    )
