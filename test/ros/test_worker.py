"""The estimator's thread, with a real estimator and no DDS."""

from contextlib import closing
from functools import cache

import numpy as np
import pytest
from live import wait_until
from small_flight import FLIGHT, FRAMES, IMAGE, entries

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Frame
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter
from vio_nav.ros import messages
from vio_nav.ros.worker import Worker
from vio_nav.vision.tracker import Tracks

ROLES = {kind: role for role in roles.roles_for(Settings()) for kind in role.types}


def worked(estimator, on_estimate=lambda count: None):
    estimates, converter = [], Converter(Settings(), Notices(), FLIGHT.camera)

    def publish(estimate, arrival):
        estimates.append(estimate)
        on_estimate(len(estimates))

    with closing(Worker(estimator, converter, publish)) as worker:
        worker.load.add = lambda *spell: None  # the flight comes as fast as it is taken
        for entry in entries():
            if entry.topic == IMAGE:
                worker.add_image(entry.message)
                wait_until(lambda: not worker._queue)
            else:
                for sample in converter.convert(ROLES[entry.message.__msgtype__], entry.message):
                    worker.add_sample(sample)
        wait_until(lambda: not worker.is_short_of_samples)
    return np.array([estimate.position for estimate in estimates])


@cache
def undisturbed():
    return worked(Estimator())


def test_an_output_that_fails_does_not_touch_the_estimate():
    def fail(count):
        if 20 <= count < 60:
            raise RuntimeError("the publisher's context is invalid")

    estimator = Estimator()
    assert np.array_equal(worked(estimator, fail), undisturbed()) and len(undisturbed()) == FRAMES
    assert estimator.resets == 0 and estimator.notices.count("output:pose") == 40


def test_the_debug_image_marks_what_was_left_out():
    frame = Frame(0, np.full((288, 384), 90, np.uint8), FLIGHT.camera)
    tracks = Tracks(left_out=FLIGHT.camera.to_plane(np.array([[300.0, 200.0]])))
    image = messages.debug_image(frame, tracks, "dead_reckoning", messages.Time())
    rows, columns = np.nonzero((np.reshape(image.data, (288, 384, 3)) == messages.LEFT_OUT_BGR).all(axis=2))
    assert (columns.mean(), rows.mean()) == pytest.approx((300, 200), abs=1.5)
