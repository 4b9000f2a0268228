"""Finds which frame or mount setting explains a flight. Advice is given once the estimator runs cleanly with it."""

import math
from dataclasses import dataclass, field

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.samples import Velocity
from vio_nav.estimation.method import Mount
from vio_nav.evaluation.checking import motion, trial
from vio_nav.recording.flight import Flight

IN_FLIGHT = ("heading", "moving_scene", "rangefinder", "held_force")  # warnings that name a cause of their own
FEWEST_LEGS, MOST_TRIALS = 3, 3
AGREES_BELOW, BLATANT_ABOVE, DISAGREES_ABOVE = math.radians(8), math.radians(20), math.radians(35)


@dataclass
class Findings:
    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    changes: dict[str, object] = field(default_factory=dict)


@dataclass
class Diagnosis:
    flight: Flight
    legs: list[motion.Leg]
    present: trial.Trial  # of the settings as they are
    findings: Findings
    notices: Notices

    def make(self) -> None:
        fitted, readings = self.present.estimator.fitted_mount(), []
        if len(self.legs) >= FEWEST_LEGS:
            readings = motion.readings(self.legs, self.flight.settings, self._velocity_frame(), fitted)
            typical = math.degrees(np.median(readings[0].errors))
            self.findings.lines.append(
                f"Motion: the camera and the INS differ by {typical:.0f} degrees, the median of {len(self.legs)} moves"
            )
        else:
            self.findings.lines.append(
                "Motion: the velocity's frame was not tested. That takes some level flight, with an attitude."
            )
        rivals = [reading.changes for reading in self._better(readings)]
        is_blatant = bool(readings) and np.median(readings[0].errors) > BLATANT_ABOVE
        if self.present.is_clean and not (rivals and (is_blatant or self.present.symptoms)):
            self._accept(self.present)
            return
        rivals = rivals[:MOST_TRIALS] + self._guesses(fitted, bool(readings))
        for changes in rivals:
            attempt = self._refined(changes)
            is_better = is_blatant or not self.present.is_clean or attempt.symptoms < self.present.symptoms
            if attempt.is_clean and is_better:
                alike = [other for other in rivals if len(other) <= len(changes) and other.keys() != changes.keys()]
                self._advise(attempt, alike if readings else [])
                return
        self._name(readings)

    def _guesses(self, fitted: np.ndarray | None, has_legs: bool) -> list[dict[str, object]]:
        """List changes of settings that are worth a trial, though the velocity does not point to them."""
        settings, mounts = self.flight.settings, []
        if fitted is not None and "mount" in self.present.warnings:
            mounts.append(fitted)
        if "mount" in self.present.warnings and (learnt := self.present.estimator.calibration().get("mount_rpy_deg")):
            mounts.append(rotations.matrix_from_rpy(np.radians(learnt.value)) @ rotations.BODY_FROM_DOWNWARD_CAMERA)
        if not has_legs and self.present.disputed >= trial.MOST_DISPUTED:
            mounts += motion.quarter_turns(Mount.of(settings).R_bc)[1:]
        guesses: list[dict[str, object]] = [{"camera.mount_rpy_deg": motion.mount_rpy_deg(each)} for each in mounts]
        if has_legs and "attitude_frame" not in self.present.warnings:
            return guesses
        return [{"ins.attitude_frame": motion.other_attitude_frame(settings)}, *guesses]

    def _velocity_frame(self) -> str:
        if self.flight.settings.velocity_frame != "auto":
            return self.flight.settings.velocity_frame
        first = next(sample for sample in self.flight.samples() if isinstance(sample, Velocity))
        is_ned = self.flight.settings.attitude_frame == "ned"
        return ("frd" if is_ned else "flu") if first.in_body else "enu"

    def _better(self, readings: list[motion.Reading]) -> list[motion.Reading]:
        """Select the readings that fit far better than the settings do, the simplest of the best first."""
        if not readings or readings[0].cost < AGREES_BELOW:
            return []
        least = min(reading.cost for reading in readings)
        limit = min(1.2 * least + math.radians(0.2), readings[0].cost / 2, DISAGREES_ABOVE)
        return sorted((r for r in readings if r.cost < limit), key=lambda r: (_freedom(r.changes), r.cost))

    def _refined(self, changes: dict[str, object]) -> trial.Trial:
        """Try the changes, and refine a mount among them: one from the rocking is good only to some degrees."""
        attempt = trial.tried(self.flight, changes)
        learnt = attempt.estimator.calibration().get("mount_rpy_deg")
        if learnt and _has_fitted_mount(changes):
            better = {"camera.mount_rpy_deg": (np.round(learnt.value, 1) + 0.0).tolist()}
            return trial.tried(self.flight, attempt.changes | better)
        return attempt

    def _advise(self, attempt: trial.Trial, others: list[dict[str, object]]) -> None:
        problem = (
            f"The camera and the INS disagree. With {_words(attempt.changes)} they agree, and a trial runs cleanly."
        )
        if others:
            problem += f" {' or '.join(map(_words, others))} may do so too: a recording with a turn in it would tell."
        self.findings.problems.append(problem)
        self._accept(attempt)

    def _name(self, readings: list[motion.Reading]) -> None:
        """Name the fault where no setting mends it. The compass is blamed only where nothing else was found."""
        warnings, problems = self.present.warnings, self.findings.problems
        named = [kind for kind in trial.CAUSES if kind in warnings]
        if named and named[0] in ("mount", "velocity_frame"):
            problems.append(f"{warnings[named[0]].cause} No setting that was tried runs cleanly.")
        elif named == ["lens"] and self.present.disputed < trial.MOST_DISPUTED:  # the estimator has learnt it
            self._accept(self.present)
        elif named:
            problems.append(str(warnings[named[0]]))
        elif "time_offset" in warnings and trial.OFFSET not in self.present.changes:
            problems.append(
                "The time offset between the images and the gyro changes during the flight: one of their clocks steps. "
                "Let the time synchronisation settle before the flight."
            )
        elif self.present.is_clean:
            self._accept(self.present)
        elif readings and 0.1 < (share := np.mean(readings[0].errors > 2 * DISAGREES_ABOVE)) < 0.6:
            cause = f"The camera contradicts the INS heading in {share:.0%} of the moves, and agrees in the others."
            self.notices.add("contradiction", cause, "Check the compass or the gimbal.")
            self._accept(self.present)
        elif not readings and "contradiction" in warnings and self.present.disputed < 0.5:
            self._accept(self.present)
        elif readings and abs(offset := readings[0].course_offset) > AGREES_BELOW * 2:
            problems.append(
                f"The camera sees travel {abs(math.degrees(offset)):.0f} degrees off the INS velocity, and no mount or "
                "frame that was tried explains it. That leaves the compass heading."
            )
        elif kind := next((each for each in warnings if each in IN_FLIGHT), None):
            problems.append(str(warnings[kind]))
        else:
            problems.append(
                f"The camera and the INS disagree in {self.present.disputed:.0%} of the frames, and no setting that "
                "was tried explains it. Check the lens calibration and the camera's vibration, and that the scene "
                "itself stands still."
            )

    def _accept(self, attempt: trial.Trial) -> None:
        self.findings.changes = attempt.changes
        for kind, notice in attempt.warnings.items():
            if not self.notices.count(kind):
                self.notices.add(kind, notice.cause, notice.remedy)


def _has_fitted_mount(changes: dict[str, object]) -> bool:
    mount = changes.get("camera.mount_rpy_deg")
    return isinstance(mount, list) and any(angle % 90 for angle in mount)


def _freedom(changes: dict[str, object]) -> tuple[int, bool]:
    """Rank changes by how much they could explain: a mount that was fitted can mimic a frame."""
    return len(changes), _has_fitted_mount(changes)


def _words(changes: dict[str, object]) -> str:
    return " and ".join(f"{name}: {value}" for name, value in changes.items())
