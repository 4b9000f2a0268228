"""Imports a video with its autopilot's log, or with DJI's subtitles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import av
import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Frame, Inertial, RawImu
from vio_nav.messages.video_packets import grey_of
from vio_nav.recording.importing import heading, synchronisation
from vio_nav.recording.importing.image_rocking import image_changes
from vio_nav.recording.importing.logs import read_log
from vio_nav.recording.importing.photo_tags import equivalent_focal_px
from vio_nav.recording.importing.source import Counted, Source, reduced
from vio_nav.recording.importing.subtitles import read_subtitles

SUFFIXES = (".mp4", ".mov", ".mkv", ".m4v", ".avi")
LEAST_INTERVAL_S = 0.075  # so 30 and 60 frames a second become 10 and 12
MATCHED_FRAMES = 6000
USUAL_FOCAL_MM = 26.0
START_S = 1000.0  # of a bag that has no clock but the video's
MARGIN_S = 2.0  # of the log, around the video
ASKEW = math.radians(1)


class Video:
    def __init__(self, path: Path, notices: Notices) -> None:
        self._path, self._notices = path, notices
        try:
            with self._opened() as container:
                stream = container.streams.video[0]
                self.width, self.height = stream.codec_context.width, stream.codec_context.height
                rate_hz = float(stream.average_rate or 30)
                self.duration_s = (container.duration or 0) / av.time_base  # zero where the file does not say
                self.count = round(self.duration_s * rate_hz / math.ceil(LEAST_INTERVAL_S * rate_hz))
        except (av.FFmpegError, IndexError, AttributeError) as error:  # the last where no decoder fits
            raise InputError(
                f"{path} cannot be read as a video: {error}. A recording that was cut off needs repair."
            ) from None

    def _opened(self) -> av.container.InputContainer:
        return av.open(str(self._path.resolve()), options={"protocol_whitelist": "file"}, metadata_errors="replace")

    def lens(self, camera: Camera | None, focal_mm: float) -> Camera:
        if camera and abs(camera.width * self.height / (camera.height * self.width) - 1) > 0.01:
            raise InputError(
                f"The calibration is for {camera.width}x{camera.height}, which is not the shape of the video, "
                f"{self.width}x{self.height}. Calibrate in the mode that you record in."
            )
        focal = equivalent_focal_px(focal_mm, self.width, self.height)
        return camera or Camera(self.width, self.height, focal, focal, (self.width - 1) / 2, (self.height - 1) / 2)

    def frames(self, camera: Camera, start_s: float, pace: float = 1.0) -> Iterator[Frame]:
        first, last = None, -math.inf
        with self._opened() as container:
            container.streams.video[0].thread_type = "AUTO"
            try:
                for frame in container.decode(video=0):
                    if frame.time is not None and frame.time - last >= LEAST_INTERVAL_S:
                        first, last = frame.time if first is None else first, frame.time
                        yield reduced(1000 * round(1e6 * (start_s + pace * (last - first))), grey_of(frame), camera)
            except av.FFmpegError:
                self._notices.add(
                    "damaged", f"{self._path} is damaged. What comes before that is used.", "Check the card."
                )


def logged_source(path: Path, log: Path, camera: Camera | None, counted: Counted, notices: Notices) -> Source:
    video, angles = Video(path, notices), synchronisation.angles_of(read_log(log, notices))
    lens, count = video.lens(camera, USUAL_FOCAL_MM), min(video.count, MATCHED_FRAMES)
    stamps, seen = image_changes(counted(islice(video.frames(lens, 0.0), MATCHED_FRAMES), count))
    match = synchronisation.match(stamps, seen, angles)
    notices.add(
        "offset",
        f"The video starts at {match.offset_s:.3f} s on the log's clock, to within {1e3 * match.sigma_s:.0f} ms (one "
        f"sigma). Image and gyro correlate by {match.correlation:.2f}."
        + f" The clocks' rates differ by {1e6 * abs(match.pace - 1):.0f} ppm, which was taken out."
        * (match.pace != 1),
    )
    if camera is None:
        lens = replace(lens, fx=lens.fx * match.zoom, fy=lens.fy * match.zoom)
        cause = (
            f"There is no calibration. By the gyro the focal length is {lens.fx:.0f} px, and no distortion is assumed."
        )
        notices.add("lens", cause, "Give one with --calibration for a good result, and always for a wide lens.")
    askew = float(np.linalg.norm(rotations.log(match.R_bc @ rotations.BODY_FROM_DOWNWARD_CAMERA.T)))
    if askew > ASKEW:
        notices.add(
            "mount", f"The camera is turned {math.degrees(askew):.0f} degrees from the default. The bag says so."
        )
    if not angles.is_gyro:
        notices.add("slow_imu", "The log has no gyro, or has it too seldom to use, so the bag has the attitude alone.")
    start = max(match.offset_s, angles.t[0])
    end = min(match.offset_s + match.pace * (video.duration_s or math.inf), angles.t[-1])
    if (outside_s := match.pace * video.duration_s - (end - start)) > MARGIN_S:
        notices.add("outside", f"{outside_s:.0f} s of the video lie before or after the log, and were left out.")
    frames = (
        frame for frame in video.frames(lens, match.offset_s, match.pace) if angles.t[0] <= frame.t <= angles.t[-1]
    )
    samples = (
        sample
        for sample in read_log(log)
        if max(start - MARGIN_S, 0) < sample.t < end + MARGIN_S and (angles.is_gyro or not isinstance(sample, RawImu))
    )
    return Source(counted(frames, video.count), samples, match.R_bc if askew > ASKEW else None)


def captioned_source(path: Path, subtitles: Path, camera: Camera | None, counted: Counted, notices: Notices) -> Source:
    video, read = Video(path, notices), read_subtitles(subtitles, START_S)
    if read.duration_s > (video.duration_s or math.inf) + MARGIN_S:
        raise InputError(
            f"The video and the subtitles are not of the same flight: {path} lasts {video.duration_s:.0f} s, and "
            f"{subtitles} {read.duration_s:.0f} s. Give the video as the camera wrote it, with the .SRT of its name."
        )
    if not (camera or read.focal_mm):
        cause = f"Nothing gives the lens, so it is taken for a usual one, of {USUAL_FOCAL_MM:g} mm."
        notices.add("lens", cause, "Give a calibration with --calibration.")
    lens = video.lens(camera, read.focal_mm or USUAL_FOCAL_MM)
    attitudes = read.attitudes or heading.assumed_attitudes(
        counted(video.frames(lens, START_S), video.count), read.fixes, read.heights, notices
    )
    samples: list[Inertial] = [*attitudes, *read.heights, *read.fixes]
    return Source(counted(video.frames(lens, START_S), video.count), sorted(samples, key=lambda sample: sample.t))
