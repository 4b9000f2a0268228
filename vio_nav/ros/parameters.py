"""The settings as ROS parameters."""

from pathlib import Path

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from vio_nav.core.settings import DECLARATIONS, Settings, read_settings_file, settings_from, values_of

ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def declare_settings(node: Node, config: Path | None) -> Settings:
    """ROS's overrides win over the file. `node` must have declared its overrides automatically."""
    values = read_settings_file(config, node.get_fully_qualified_name()) if config else {}
    if values.pop("use_sim_time", False) is True:
        node.set_parameters([Parameter("use_sim_time", value=True)])
    for name in node.get_parameters_by_prefix(""):
        if not name.startswith(ROS_OWN):
            value = node.get_parameter(name).value
            values[name] = value.tolist() if hasattr(value, "tolist") else value
            node.undeclare_parameter(name)
    settings = settings_from(values)
    for name, value in values_of(settings).items():
        descriptor = ParameterDescriptor(
            description=DECLARATIONS[name].description,
            additional_constraints=DECLARATIONS[name].constraint,
            read_only=True,
        )
        node.declare_parameter(
            name, list(value) if isinstance(value, tuple) else value, descriptor, ignore_override=True
        )
    return settings
