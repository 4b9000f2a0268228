"""Looks at the solution after each step and keyframe, and amends the log with what the tests and the diagnosis find."""

import math

from vio_nav.core.errors import Notices
from vio_nav.diagnosis.time_offset import CAPTURED_S
from vio_nav.estimation.event_log import Event, EventLog
from vio_nav.estimation.events import MovingScene, SetupFault, TimeOffset
from vio_nav.estimation.fault_test import FaultTest, Loosen
from vio_nav.estimation.initialisation.initialiser import Initialiser, North, Seed
from vio_nav.estimation.warnings import Warnings
from vio_nav.synchronisation.alignment import TimedFrame
from vio_nav.vision.tracker import Tracks

PATIENCE_S = 8.0  # of the fault test, while the initialiser may be about to find the true cause
LONGEST_UNSCALED = 1.0  # depths of travel, which the window can still rescale
CLOCK_STEP_S = 8.0  # in which a step of one clock is found


class Supervisor:
    def __init__(self, log: EventLog, notices: Notices) -> None:
        self._log, self._warnings = log, Warnings(notices)
        self.initialiser, self._fault_test = Initialiser(log), FaultTest(log)
        self._setup_faults: set[str] = set()

    @property
    def excluded(self) -> tuple[str, ...]:
        """The names of the sources that are taken for faulty."""
        return self._fault_test.excluded + ("imu",) * self._log.solution.filter.drops_imu

    def take_keyframe(self, tracks: Tracks, shot: TimedFrame) -> None:
        """Run the initialiser on the keyframe that the log has just taken."""
        self._warnings.note_return(self._log.solution, tracks.is_photo)
        if (error := self.initialiser.take_keyframe(tracks, shot)) is not None:
            if self._log.solution.filter.knows_north:
                self._warnings.name("heading", abs(math.degrees(error)))
            self._log.amend([(-math.inf, North(error))], _is_a_verdict)

    def review(self) -> None:
        solution, initialiser = self._log.solution, self.initialiser
        t = solution.filter.inputs.t
        if (finding := solution.vision.scene.finding) and not self._log.is_replaying:
            self._log.amend([(finding.since_t, MovingScene(finding.kind, t))], _is_a_verdict)
        awaits_heading = solution.filter.gnss.is_aiding(t) and not initialiser.has_heading
        if suspects := self._fault_test.review(PATIENCE_S * (awaits_heading or not initialiser.knows_scale)):
            self._warnings.name_suspects(suspects, solution)
        self._warnings.name_lasting(self._log.solution, initialiser.unscaled > LONGEST_UNSCALED)

    def take_setup_fault(self, device: str) -> None:
        """Replay as if it had been known from the start."""
        if device not in self._setup_faults:
            self._setup_faults.add(device)
            self._log.amend([(-math.inf, SetupFault(device))], _rests_on_the_camera)
            self.initialiser.start_again()

    def take_time_offset(self, offset_s: float, step_s: float) -> None:
        """Replay without the keyframes that a wrong offset placed. `step_s` is unaccounted for in either clock."""
        state = self._log.solution.filter
        if not step_s and abs(offset_s - state.camera.given_offset_s) <= CAPTURED_S:
            # It was right. Another fault has pulled it away, and the keyframes are the evidence of that one.
            self._log.record(TimeOffset(offset_s, -math.inf, 0.0))
            return
        self._warnings.name_time_offset(offset_s, step_s)
        t, unexplained_m = state.inputs.t, step_s * math.hypot(*state.nominal.velocity.tolist())
        change = TimeOffset(offset_s, t, unexplained_m)
        self._log.amend([(t - CLOCK_STEP_S if step_s else -math.inf, change)], _rests_on_the_camera)
        self.initialiser.start_again(offset_s)


def _is_a_verdict(event: Event) -> bool:
    """Tell whether the event blames a source. The probes find that again if it still holds."""
    return isinstance(event, Loosen)


def _rests_on_the_camera(event: Event) -> bool:
    return isinstance(event, Loosen | Seed | North | MovingScene)
