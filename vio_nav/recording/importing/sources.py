"""Decides which kind of flight the given files and folders hold."""

from collections.abc import Sequence
from pathlib import Path

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import Settings
from vio_nav.messages.calibration import with_calibration_file
from vio_nav.recording.importing import logs, photos, video
from vio_nav.recording.importing.source import Counted, Source

PHOTO_SUFFIXES, CALIBRATION_SUFFIXES = (".jpg", ".jpeg", ".tif", ".tiff", ".png"), (".yaml", ".yml", ".ini")


def source_of(paths: Sequence[Path], calibration: Path | None, counted: Counted, notices: Notices) -> Source:
    files = list(dict.fromkeys(file for path in paths for file in _files(path)))

    def having(*suffixes: str) -> list[Path]:
        return [file for file in files if file.suffix.lower() in suffixes]

    calibration = calibration or next((path for path in paths if path.suffix.lower() in CALIBRATION_SUFFIXES), None)
    camera = with_calibration_file(Settings(calibration_file=str(calibration or "")), notices)[1]
    stills, videos, records = having(*PHOTO_SUFFIXES), having(*video.SUFFIXES), having(*logs.SUFFIXES)
    if len(stills) > 1 and not set(videos) & set(paths):
        return photos.photo_source(stills, camera, counted, notices)
    if len(videos) != 1:
        found = (
            f"There are several videos: {', '.join(map(str, videos))}" if videos else "There are no photos and no video"
        )
        raise InputError(f"{found}. Give a folder of photos, or one video with its .ulg, .bin, .tlog or .SRT.")
    beside = [
        file for file in videos[0].parent.iterdir() if file.stem == videos[0].stem and file.suffix.lower() == ".srt"
    ]
    records = records or having(".srt") or beside
    if len(records) != 1:
        found = f"has several logs: {', '.join(map(str, records))}" if records else "has no log"
        raise InputError(f"The video {videos[0]} {found}. Give it with one .ulg, .bin, .tlog or .SRT.")
    build = video.captioned_source if records[0].suffix.lower() == ".srt" else video.logged_source
    return build(videos[0], records[0], camera, counted, notices)


def _files(path: Path) -> list[Path]:
    """List a folder's files, or those of the folders in it where it holds no flight itself."""
    if not path.exists():
        raise InputError(f"There is no {path}. Check the path.")
    if not path.is_dir():
        return [path]
    found = [file for file in sorted(path.rglob("*")) if file.is_file() and not file.name.startswith(".")]
    own = [file for file in found if file.parent == path]
    kinds = [file.suffix.lower() for file in own]
    return own if sum(map(kinds.count, PHOTO_SUFFIXES)) > 2 or set(kinds) & set(video.SUFFIXES) else found
