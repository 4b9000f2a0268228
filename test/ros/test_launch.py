"""The launch file under launch_testing. It needs a sourced colcon install, and makes its own bag."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import pytest

launch_testing = pytest.importorskip("launch_testing", reason="the ROS launch tools are not installed")

import live  # noqa: E402
from ament_index_python import get_package_share_directory  # noqa: E402
from launch.actions import IncludeLaunchDescription  # noqa: E402
from launch_testing.actions import ReadyToTest  # noqa: E402
from launch_testing.asserts import assertExitCodes  # noqa: E402
from small_flight import FLIGHT, seconds_of  # noqa: E402

from launch import LaunchDescription  # noqa: E402

FILE = Path(get_package_share_directory("vio_nav"), "launch/vio.launch.py")
ROS2_LAUNCH = """
import sys, launch
service = launch.LaunchService()
included = launch.actions.IncludeLaunchDescription(sys.argv[1], launch_arguments=[sys.argv[2].split(":=")])
service.include_launch_description(launch.LaunchDescription([included]))
sys.exit(service.run())
"""


@pytest.mark.launch_test
@launch_testing.parametrize("with_bag", [False, True])
def generate_test_description(with_bag):
    folder = tempfile.TemporaryDirectory()
    FLIGHT.write(Path(folder.name))
    settings = Path(folder.name, "settings.yaml")
    settings.write_text("frames.odom: world\ncamera.mount_rpy_deg: [0.5, 0, 0]\n", encoding="utf-8-sig")
    arguments = (
        {"config": str(settings), "bag": f"{folder.name}/bag", "namespace": "uav1", "rate": "0.5"} if with_bag else {}
    )
    included = IncludeLaunchDescription(str(FILE), launch_arguments=arguments.items())
    return LaunchDescription([included, ReadyToTest()]), {"folder": folder}


class TestWhileRunning(unittest.TestCase):
    def test_the_node_publishes(self, with_bag):
        peer = live.Peer()
        self.addCleanup(peer.close)
        if with_bag:
            statuses = peer.listen("/uav1/vio/status", "vio_nav/msg/VioStatus")
            paths = peer.listen("/uav1/vio/path", "nav_msgs/msg/Path")  # it tells of the time before DDS introduced us
            live.wait_until(lambda: statuses and seconds_of(statuses[-1]) > FLIGHT.frame_times[-3], 120)
            assert seconds_of(paths[-1].poses[0]) < FLIGHT.frame_times[2]
            assert len(statuses) > 0.9 * sum(FLIGHT.frame_times >= seconds_of(statuses[0]))
            late = statuses[-len(FLIGHT.frame_times) // 3 :]  # on a busy computer, the very last may be extrapolated
            assert "tracking" in {each.state for each in late} and statuses[-1].header.frame_id == "uav1/world"
            assert not any(map(peer.node.count_publishers, ("/clock", "/imu/data", "/vio/pose")))
            assert "silent" not in peer.complaints()
        else:
            assert live.wait_until(lambda: "/camera/image_raw" in peer.complaints(), 120)


class TestExitStatus(unittest.TestCase):
    def test_a_bad_setting_or_a_missing_bag_fails_the_launch(self, with_bag):
        argument, words = ("bag:=/no/bag", "Cannot read the bag") if with_bag else ("autopilot:=x", "one of none")
        command = [sys.executable, "-c", ROS2_LAUNCH, str(FILE), argument]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == 1 and words in done.stdout + done.stderr


@launch_testing.post_shutdown_test()
class TestAfterShutdown(unittest.TestCase):
    def test_every_process_exits_cleanly(self, proc_info):
        assertExitCodes(proc_info)
