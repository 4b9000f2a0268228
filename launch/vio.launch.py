"""The vio_nav node, with a replay if a bag is named, and RViz if asked for."""

import os

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.substitutions import FindPackageShare

from launch import Action, LaunchContext, LaunchDescription

ARGUMENTS = {
    "config": ("", "A parameter file. config/vio_nav.yaml shows every setting."),
    "bag": ("", "A bag to replay. It turns use_sim_time on."),
    "rate": ("1.0", "The speed of the replay."),
    "autopilot": ("", "mavros, mavlink or px4."),
    "use_sim_time": ("false", "Follow /clock, for a replay or a simulator that you start yourself."),
    "rviz": ("false", "Open RViz."),
}


def nodes(context: LaunchContext) -> list[Action]:
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    clock = {"use_sim_time": bool(given["bag"]) or given["use_sim_time"].lower() in ("true", "1")}
    preset = {"autopilot": given["autopilot"]} if given["autopilot"] else {}
    # The node reads the file itself: ROS's own parser refuses a byte-order mark, and a list such as [0, 1.5, 0].
    config = ["--config", os.path.expanduser(given["config"])] if given["config"] else []
    view = PathJoinSubstitution([FindPackageShare("vio_nav"), "config", "vio_nav.rviz"])
    ours = {"package": "vio_nav", "executable": "vio-nav", "output": "screen"}
    actions = [
        Node(**ours, exec_name="vio_nav", arguments=["node", *config], parameters=[clock | preset], on_exit=Shutdown()),
        Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", view],
            parameters=[clock],
            condition=IfCondition(given["rviz"]),
        ),
    ]
    if given["bag"]:
        arguments = ["play", os.path.expanduser(given["bag"]), "--rate", given["rate"]]
        actions.append(
            Node(
                **ours,
                exec_name="play",
                arguments=arguments,
                on_exit=lambda end, _: [Shutdown()] * bool(end.returncode),
            )
        )
    return actions


def generate_launch_description() -> LaunchDescription:
    declared = [DeclareLaunchArgument(name, default_value=v, description=text) for name, (v, text) in ARGUMENTS.items()]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
