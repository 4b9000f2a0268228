"""All that a finished run has to show in its report."""

from dataclasses import dataclass, field

from vio_nav.evaluation.gnss_loss import ScoredLoss
from vio_nav.evaluation.results.mosaic import Mosaic
from vio_nav.evaluation.results.run_log import RunLog
from vio_nav.evaluation.results.timeline import Timeline
from vio_nav.evaluation.results.traces import Traces
from vio_nav.recording.trajectory import Trajectory
from vio_nav.refinement.track import RefinedTrack


@dataclass
class Outcome:
    log: RunLog
    mosaic: Mosaic
    traces: Traces = field(default_factory=Traces)
    timeline: Timeline = field(default_factory=Timeline)
    truth: Trajectory | None = None  # only if the run could be scored against it
    refined: RefinedTrack | None = None
    trajectories: dict[str, Trajectory] = field(default_factory=dict)  # "live" and "refined", beside a truth
    losses: dict[str, ScoredLoss] = field(default_factory=dict)  # the same, where GNSS was withheld
