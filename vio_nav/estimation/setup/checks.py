"""The one object through which the estimator has its set-up checked."""

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import Notices
from vio_nav.core.samples import Frame, Sample
from vio_nav.estimation.setup.camera_faults import CameraFaults
from vio_nav.estimation.setup.camera_imu import CameraImuCalibration
from vio_nav.estimation.setup.timing import Timing
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.vision.geometry import Link
from vio_nav.vision.tracker import Tracks


class SetupChecks:
    """It outlasts a restart of the filter, but not a jump of the clock."""

    def __init__(self, R_bc: np.ndarray, time_offset_s: float, notices: Notices) -> None:
        self._calibration = CameraImuCalibration(R_bc, time_offset_s, notices)
        self._camera, self._timing = CameraFaults(notices), Timing(notices)

    def add_sample(self, sample: Sample) -> None:
        """Each one as it arrives, whether or not the filter will use it."""
        self._timing.add(sample)

    def add_motion(self, motion: Motion) -> None:
        self._calibration.add_motion(motion)

    def add_tracks(self, frame: Frame, tracks: Tracks, time_offset_s: float) -> float | None:
        """Once for each frame. Returns a time offset that fits far better than the present one, if there is one."""
        self._calibration.add_tracks(frame.t, tracks)
        return self._calibration.better_offset(time_offset_s)

    def add_matches(self, matches: Link, camera: Camera) -> None:
        """A video keyframe's, before their geometry was checked."""
        self._camera.add_matches(matches, camera)

    def add_lens(self, lens: np.ndarray, camera: Camera) -> None:
        """The filter's estimate of the errors in focal length and radial distortion, and of the readout time."""
        self._camera.add_lens(lens, camera)

    def confirms_offset(self, time_offset_s: float) -> bool:
        return self._calibration.confirms_offset(time_offset_s)

    def fitted_mount(self) -> np.ndarray | None:
        """R_bc as the gyro and the images show it, however far that is from the setting."""
        return self._calibration.fitted_mount()
