"""A recorded flight: a bag with its topics chosen and found usable, as a stream of samples."""

import statistics
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Attitude, Sample
from vio_nav.core.settings import Settings, settings_from, values_of
from vio_nav.diagnosis.timing import misscaled
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages import roles
from vio_nav.messages.calibration import camera_from_info, with_calibration_file
from vio_nav.messages.conversion import NO_ORIENTATION, Converter, stamp_ns
from vio_nav.messages.frame_rate import STAMP_END
from vio_nav.messages.imu_stream import parts_of
from vio_nav.messages.roles import Role
from vio_nav.messages.static_frames import StaticFrames
from vio_nav.messages.typestore import deserialised
from vio_nav.recording import static_mount
from vio_nav.recording.bag import Bag
from vio_nav.recording.container import Record
from vio_nav.recording.node_recording import Replay
from vio_nav.recording.topics import choose_topics
from vio_nav.synchronisation.alignment import LATEST_FRAME_S
from vio_nav.synchronisation.clock_leaps import LONGEST_INTERVAL_S

SUSPECT_DELAY_S = 1.2
FIRST_LOOK = 25  # usable messages of each input
MOST_BAD_IMAGES = 300  # before the first good one
BATCH_IMAGES, BATCH_BYTES = 12, 2**20


def _header_of(image: Any) -> Any:
    header = getattr(image, "header", None) or SimpleNamespace(stamp=image.timestamp, frame_id=image.frame_id)
    return SimpleNamespace(header=header)


class Flight:
    """A bag's inputs as samples. Raises InputError if the bag cannot be used with these settings."""

    def __init__(self, path: Path, settings: Settings, notices: Notices) -> None:
        self._notices, self.given_settings = notices, settings
        self.is_imu_turned = False  # by /tf_static
        self.bag = Bag(path, notices)
        self._replay = Replay(self.bag, settings)
        settings = self._replay.settings
        self.settings, self.camera = with_calibration_file(settings)
        self._other_half = self._split_imu()
        types = {topic: kind for topic, kind in self.bag.types.items() if topic not in self._other_half.values()}
        self.topics = choose_topics(types, settings, self._is_usable, notices)
        chosen = {role.setting: "/" + topic.lstrip("/") for role, topic in self.topics.items()}
        if chosen[roles.IMAGE.setting] != settings.image_topic == roles.camera_of(chosen[roles.IMAGE.setting]):
            del chosen[roles.IMAGE.setting]  # the setting covers it as it is
        self.settings, self.camera = with_calibration_file(settings_from(values_of(settings) | chosen), notices)
        self._roles = {topic: role for role, topic in self.topics.items()}
        if other := self._other_half.get(self.topics[roles.IMU]):
            self._roles[other] = roles.IMU
            notices.add("topic:imu_half", f"The IMU's other half is taken from {other}.")
        if self.camera is None:  # CameraInfo may come late: it then serves the images before it too
            cameras = [
                camera_from_info(message, self.settings.image_topic, notices)
                for _, message in self._first_look(roles.CAMERA_INFO)
            ]
            self.camera = statistics.mode(cameras)
        self._check_clocks()
        self._read_static_mount()
        has_north = roles.GNSS in self.topics or settings.start_heading_deg >= 0
        if roles.VELOCITY in self.topics and not (
            has_north or self._is_usable(roles.IMU, self.topics[roles.IMU], None)
        ):
            raise InputError(
                f"{self.topics[roles.IMU]} cannot be used. {NO_ORIENTATION} Beside a velocity, that also needs north "
                "from topics.gnss or start.heading_deg."
            )

    @property
    def frame_count(self) -> int:
        return self.bag.counts[self.topics[roles.IMAGE]]

    @property
    def first_frame_t(self) -> float:
        return stamp_ns(self._first_look(roles.IMAGE)[0][1]) / 1e9

    def message(self, record: Record) -> Any:
        try:
            return deserialised(record.data, self.bag.types[record.topic])
        except Exception:  # garbled bytes fail in many ways
            raise InputError(f"A message on {record.topic} is corrupt. Check the recorder and its disk.") from None

    def samples(self, estimator: Estimator | None = None) -> Iterator[Sample]:
        """Yield the samples, and skip and count unusable messages. `estimator` gets a node recording's commands."""
        converter = Converter(self.settings, self._notices, self.camera)
        converter.frames = self._frames
        reader = self._replay.reader(self.settings, converter, estimator)
        for batch in self._batches(self._replay.topics(self.topics[roles.IMAGE]) | self._roles):
            samples: list[Sample] = []
            for role, record in batch:
                try:
                    samples += reader.samples(role, self.message(record)) if role else reader.decision(record)
                except InputError as error:
                    kind = f"skipped:{role.name if role else 'command'}"
                    self._notices.add(kind, f"Skipped a message on {record.topic}.", str(error))
            yield from samples

    def _batches(self, wanted: dict[str, Role | None]) -> Iterator[list[tuple[Role | None, Record]]]:
        """Yield the records in batches.

        Reading and estimating push each other out of the processor's caches, so they take turns seldom.
        """
        batch: list[tuple[Role | None, Record]] = []
        lens, images, size = b"", 0, 0
        for record in self.bag.records(wanted):
            role = wanted[record.topic]
            if role is roles.CAMERA_INFO:  # it comes with every image, and seldom differs in more than its stamp
                if record.data[STAMP_END:] == lens:
                    continue
                lens = record.data[STAMP_END:]
            if role is None or images >= BATCH_IMAGES or size > BATCH_BYTES:  # a command waits for what came before it
                yield batch
                batch, images, size = [], 0, 0
            batch.append((role, record))
            images, size = images + (role is roles.IMAGE), size + len(record.data)
        yield batch

    def _split_imu(self) -> dict[str, str]:
        """Pair a topic that has only rates with one that has only accelerations, as {the IMU's topic: the other}."""
        topics = [topic for topic, kind in self.bag.types.items() if kind in roles.IMU.types]
        halves = {}
        for topic in topics if len(topics) == 2 else ():
            with suppress(InputError):
                messages = [self.message(record) for record in islice(self.bag.records([topic]), FIRST_LOOK)]
                halves[frozenset(part for message in messages for part in parts_of(message))] = topic
        if halves.keys() != {frozenset({"rate"}), frozenset({"force"})}:
            return {}
        gyro, accelerometer = halves[frozenset({"rate"})], halves[frozenset({"force"})]
        return {accelerometer: gyro} if self.settings.imu_topic == accelerometer else {gyro: accelerometer}

    def _records(self, topic: str) -> Iterator[Record]:
        return self.bag.records([topic, *filter(None, [self._other_half.get(topic)])])

    def _is_usable(self, role: Role, topic: str, look: int | None = 200) -> bool:
        converter = Converter(self.settings, Notices(), None)
        for record in islice(self.bag.records([topic]), look):
            try:
                samples = converter.convert(role, self.message(record))
            except InputError:
                continue
            if role is not roles.IMU or any(isinstance(sample, Attitude) for sample in samples):
                return True
        return False

    def _first_look(self, role: Role) -> list[tuple[int, Any]]:
        """Read an input's first usable messages, with their times of recording.

        Of an image, only the header is kept.
        """
        converter, topic = Converter(self.settings, Notices(), self.camera), self.topics[role]
        found: list[tuple[int, Any]] = []
        problem: InputError | None = None
        for record in islice(self._records(topic), MOST_BAD_IMAGES if role is roles.IMAGE else None):
            try:
                message = self.message(record)
                if role is roles.IMU and not converter.convert(role, message):
                    raise InputError("It has only rates or only accelerations. Publish both on this topic.")
                if role is not roles.IMU and (role is not roles.IMAGE or not found):
                    converter.convert(role, message)
            except InputError as error:
                problem = error
                continue
            found.append((record.time_ns, _header_of(message) if role is roles.IMAGE else message))
            if len(found) >= min(FIRST_LOOK, self.bag.counts[topic]):
                break
        if not found:
            raise InputError(f"{topic} cannot be used. {problem or self.bag.oversized or 'It is unreadable.'}")
        return found

    def _read_static_mount(self) -> None:
        self._frames = StaticFrames(self.settings)
        if self.bag.types.get(static_mount.TOPIC) != static_mount.TYPE:
            return
        transforms = []
        for record in islice(self.bag.records([static_mount.TOPIC]), min(self.bag.counts[static_mount.TOPIC], 100)):
            with suppress(InputError):
                transforms += self.message(record).transforms
        self._frames = StaticFrames(self.settings, transforms)
        camera, body = (self._first_look(role)[0][1].header.frame_id for role in (roles.IMAGE, roles.IMU))
        self.is_imu_turned = self._frames.imu_turn(body) is not None
        self.settings = static_mount.with_static_mount(self.settings, transforms, camera, body, self._notices)
        if roles.GNSS in self.topics and not self._replay.is_recording:  # that has a command, if the node took it
            with suppress(InputError):
                antenna = self._first_look(roles.GNSS)[0][1].header.frame_id
                found = static_mount.with_static_antenna(self.settings, transforms, antenna, body, self._notices)
                self.settings = found

    def _check_clocks(self) -> None:
        """Refuse stamps that cannot be used, and name the offsets between clocks that the estimator cannot take out."""
        delays, is_imu_quick = {}, False  # the former from a stamp to its recording
        for role in (roles.IMU, roles.VELOCITY, roles.PRESSURE, roles.IMAGE):
            if role not in self.topics:
                continue
            times, topic = [(at, stamp_ns(message)) for at, message in self._first_look(role)], self.topics[role]
            if len(times) == FIRST_LOOK and len({stamp for _, stamp in times}) == 1:
                raise InputError(f"The stamps on {topic} do not advance. Make its driver fill in header.stamp.")
            if role is roles.IMAGE and (found := misscaled([stamp / 1e9 for _, stamp in times], f"images on {topic}")):
                raise InputError(f"{found.cause} {found.remedy}")
            delays[topic] = statistics.median((at - stamp) / 1e9 for at, stamp in times)
            if role is roles.IMU and len(times) > 1:
                is_imu_quick = statistics.median(b[1] - a[1] for a, b in pairwise(times)) < 1e9 * LONGEST_INTERVAL_S
        if is_imu_quick:  # the order of arrival then shows any offset, but for images that may merely come late
            image, imu = self.topics[roles.IMAGE], self.topics[roles.IMU]
            if not 0 < delays[image] - delays[imu] <= LATEST_FRAME_S:
                return
            delays = {topic: delays[topic] for topic in (image, imu)}
        behind, ahead = max(delays, key=delays.__getitem__), min(delays, key=delays.__getitem__)
        apart = delays[behind] - delays[ahead]
        gap, remedy = f"{behind} is {apart:.1f} s behind {ahead}", "Make both drivers stamp with the same clock"
        if apart > LATEST_FRAME_S:
            raise InputError(f"The streams are stamped by different clocks: {gap}. {remedy}, and record again.")
        if apart > SUSPECT_DELAY_S:
            cause = f"The streams may be stamped by different clocks: {gap}."
            self._notices.add("clocks", cause, f"{remedy}, unless that is only a delay in delivery.")
