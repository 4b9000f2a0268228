"""A recorded flight: a bag with its topics chosen and found usable, as a stream of samples."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from vio_nav.errors import InputError, Notices
from vio_nav.estimation.alignment import LATEST_FRAME_S
from vio_nav.recording import roles
from vio_nav.recording.bag import Bag
from vio_nav.recording.calibration import with_calibration_file
from vio_nav.recording.container import Record
from vio_nav.recording.conversion import Converter, stamp_ns
from vio_nav.recording.roles import Role
from vio_nav.recording.topics import choose_topics
from vio_nav.recording.typestore import STORE
from vio_nav.samples import Sample
from vio_nav.settings import Settings, settings_from, values_of

FIRST_LOOK = 5  # usable messages of each input
MOST_BAD_IMAGES = 100  # before the first good one


class Flight:
    """Raises InputError, with the cause and the remedy, if the bag cannot be used with these settings."""

    def __init__(self, path: Path, settings: Settings, notices: Notices) -> None:
        self._notices = notices
        self.settings, self.camera = with_calibration_file(settings)
        self.bag = Bag(path, notices)
        self.topics = choose_topics(self.bag.types, settings, self._is_usable, notices)
        chosen = {role.setting: "/" + topic.lstrip("/") for role, topic in self.topics.items()}
        if chosen[roles.IMAGE.setting] == f"{settings.image_topic}/compressed":
            del chosen[roles.IMAGE.setting]  # the setting covers it as it is
        self.settings, self.camera = with_calibration_file(settings_from(values_of(settings) | chosen))
        self._roles = {topic: role for role, topic in self.topics.items()}
        if self.camera is None:  # CameraInfo may come late: it then serves the images before it too
            self._first_look([roles.CAMERA_INFO])
        _check_clocks(self._first_look([roles.IMU, roles.VELOCITY, roles.PRESSURE, roles.IMAGE]), self.topics)

    @property
    def frame_count(self) -> int:
        return self.bag.counts[self.topics[roles.IMAGE]]

    def message(self, record: Record) -> Any:
        try:
            return STORE.deserialize_cdr(record.data, self.bag.types[record.topic])
        except Exception:  # garbled bytes fail in many ways
            raise InputError(f"A message on {record.topic} is corrupt. Check the recorder and its disk.") from None

    def samples(self) -> Iterator[Sample]:
        """Unusable messages are skipped and counted."""
        converter = Converter(self.settings, self._notices, self.camera)
        for record in self.bag.records(self._roles):
            role = self._roles[record.topic]
            try:
                sample = converter.convert(role, self.message(record))
            except InputError as error:
                self._notices.add(f"skipped:{role.name}", f"Skipped a message on {record.topic}.", str(error))
                continue
            if sample:
                yield sample

    def _is_usable(self, role: Role, topic: str) -> bool:
        converter = Converter(self.settings, Notices(), None)
        for record in islice(self.bag.records([topic]), 200):
            try:
                converter.convert(role, self.message(record))
            except InputError:
                continue
            return True
        return False

    def _first_look(self, wanted: list[Role]) -> dict[Role, float]:
        """Find that each input has usable messages. Returns how long after its stamps each was recorded."""
        converter = Converter(self.settings, Notices(), self.camera)
        delays: defaultdict[Role, list[float]] = defaultdict(list)
        problems: dict[Role, InputError] = {}
        failures: Counter[Role] = Counter()
        enough = {role: min(FIRST_LOOK, self.bag.counts[self.topics[role]]) for role in wanted}
        for record in self.bag.records([self.topics[role] for role in wanted]):
            role = self._roles[record.topic]
            if role not in enough:
                continue
            try:
                message = self.message(record)
                converter.convert(role, message)
                delays[role].append((record.time_ns - stamp_ns(message)) / 1e9)
                self.camera = self.camera or converter.camera
            except InputError as error:
                problems[role] = error
                failures[role] += 1
            if len(delays[role]) >= enough[role] or (role is roles.IMAGE and failures[role] > MOST_BAD_IMAGES):
                del enough[role]
                if not enough:
                    break
        for role in wanted:
            if not delays[role]:
                raise InputError(f"{self.topics[role]} cannot be used. {problems.get(role, 'It is unreadable.')}")
        return {role: statistics.median(delays[role]) for role in wanted}


def _check_clocks(delays: dict[Role, float], topics: dict[Role, str]) -> None:
    behind, ahead = max(delays, key=delays.__getitem__), min(delays, key=delays.__getitem__)
    if delays[behind] - delays[ahead] > LATEST_FRAME_S:
        raise InputError(
            f"The streams are stamped by different clocks: {topics[behind]} is {delays[behind] - delays[ahead]:.1f} s "
            f"behind {topics[ahead]}. Make both drivers stamp with the same clock, and record again."
        )
