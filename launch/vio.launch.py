"""The vio_nav node, with a replay if a bag or the demo is asked for, and RViz if that is."""

import os
import re
import tempfile
from collections.abc import Callable
from typing import Any

from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnShutdown
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import FindPackageShare

from launch import Action, LaunchContext, LaunchDescription

ARGUMENTS = {
    "config": ("", "A parameter file. config/vio_nav.yaml shows every setting."),
    "bag": ("", "A bag to replay. It turns use_sim_time on."),
    "rate": ("1.0", "The speed of the replay."),
    "autopilot": ("", "mavros, mavlink or px4."),
    "use_sim_time": ("false", "Follow /clock, for a replay or a simulator that you start yourself."),
    "rviz": ("false", "Open RViz."),
    "record": ("", "A folder for the flight recorder."),
    "demo": ("false", "Simulate a flight and replay it."),
    "namespace": ("", "One aircraft's name, such as uav1, for its topics, services and frames."),
}


def vio_nav(name: str, arguments: list[str], then: Callable[[], list[Action]], **options: Any) -> Node:
    """`then` follows a clean exit. Launch itself fails only by an exception, and a supervisor must see the failure."""

    def on_exit(end: Any, context: LaunchContext) -> list[Action]:
        if context.is_shutdown:
            return []
        if end.returncode:
            raise RuntimeError(f"{name} ended with status {end.returncode}. Its message is above.")
        return then()

    ours = {"package": "vio_nav", "executable": "vio-nav", "output": "screen"}
    return Node(**ours, exec_name=name, arguments=arguments, on_exit=on_exit, **options)


def is_on(given: dict[str, str], name: str) -> bool:
    if given[name].lower() not in ("true", "1", "false", "0"):
        raise RuntimeError(f"{name}:={given[name]} must be true or false.")
    return given[name].lower() in ("true", "1")


def flight(given: dict[str, str], bag: str) -> list[Action]:
    is_demo, has_rviz = is_on(given, "demo"), is_on(given, "rviz")
    clock = {"use_sim_time": bool(bag) or is_on(given, "use_sim_time")}
    texts = {"autopilot": given["autopilot"], "record.folder": given["record"]}
    parameters = clock | {name: ParameterValue(text, value_type=str) for name, text in texts.items() if text}
    # The node reads the file itself: ROS's own parser refuses a byte-order mark, and a list such as [0, 1.5, 0].
    arguments = ["node", "--config", os.path.expanduser(given["config"])] if given["config"] else ["node"]
    arguments += ["--progress"] * is_demo
    place: dict[str, Any] = {}
    if namespace := given["namespace"].strip("/"):
        if not re.fullmatch(r"[A-Za-z_]\w*(/[A-Za-z_]\w*)*", namespace, re.ASCII):
            raise RuntimeError(f"namespace:={namespace} is no ROS name. Give letters, digits and _, such as uav1.")
        arguments.append("--isolated")
        place = {"namespace": namespace, "remappings": [("/clock", "clock")] * bool(bag)}  # each replay has its own
    actions = [vio_nav("vio_nav", arguments, lambda: [Shutdown()], parameters=[parameters], **place)]
    if has_rviz:
        view = ["-d", PathJoinSubstitution([FindPackageShare("vio_nav"), "config", "vio_nav.rviz"])]
        view += ["-f", f"{namespace}/odom"] * bool(namespace)
        actions.append(Node(package="rviz2", executable="rviz2", arguments=view, parameters=[clock], **place))
    if bag:
        ending = [Shutdown(reason="the demo is over")] if is_demo and not has_rviz else []
        playing = ["play", bag, "--rate", given["rate"], "--wait-for-node"]
        actions.append(vio_nav("play", playing, lambda: ending, **place))
    return actions


def nodes(context: LaunchContext) -> list[Action]:
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    if not is_on(given, "demo"):
        return flight(given, os.path.expanduser(given["bag"]))
    if given["bag"] or given["autopilot"] or given["config"]:
        raise RuntimeError("demo:=true takes no bag, config or autopilot: a simulated flight must feed no aircraft.")
    folder = tempfile.TemporaryDirectory(prefix="vio_nav_demo_", ignore_cleanup_errors=True)
    return [
        LogInfo(msg="Simulating a take-off and a survey grid. That takes about 20 s."),
        RegisterEventHandler(OnShutdown(on_shutdown=lambda *_: folder.cleanup())),
        vio_nav("simulate", ["simulate", "takeoff", "--out", folder.name], lambda: flight(given, f"{folder.name}/bag")),
    ]


def generate_launch_description() -> LaunchDescription:
    declared = [DeclareLaunchArgument(name, default_value=v, description=text) for name, (v, text) in ARGUMENTS.items()]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
