"""`vio-nav rehearse`: flies an autopilot's simulator with the node in the loop."""

import argparse
import json
import os
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from vio_nav.autopilot.parameter_check import FILES as PARAMETER_FILES
from vio_nav.autopilot.parameter_check import read_parameters
from vio_nav.cli import common
from vio_nav.cli.run import run_bag
from vio_nav.core.errors import InputError
from vio_nav.core.output_folder import staged
from vio_nav.core.settings import Settings, load_settings, values_of
from vio_nav.evaluation.rehearsal import scenarios
from vio_nav.evaluation.rehearsal.firmware import Firmware
from vio_nav.recording.bag_writer import bag_files
from vio_nav.recording.growing_bag import move_bag
from vio_nav.recording.trajectory import read_trajectory
from vio_nav.ros.runtime import require_ros

FILES = [*bag_files("bag"), "truth.tum", "flown.parm", "firmware.log", "node.log", "rehearsal.json"]
LOGS = ["flight.BIN", "flight.ulg"]
# A rehearsal has its own camera, link and origin, whatever the user's settings say.
OWN = (
    "topics.",
    "mavlink.",
    "start.",
    "gnss.",
    "camera.calibration_file",
    "camera.mask_file",
    "ins.attitude_frame",
    "ins.velocity_frame",
    "frames.",
    "record.",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario", choices=scenarios.SCENARIOS, metavar="SCENARIO", help=", ".join(scenarios.SCENARIOS)
    )
    parser.add_argument(
        "--firmware", type=Path, required=True, metavar="PATH", help="the simulator: arducopter, arduplane or px4"
    )
    common.add_out(parser)
    common.add_config(parser)
    parser.add_argument("--parameters", type=Path, metavar="FILE", help="the autopilot's, in place of the shipped ones")
    parser.add_argument(
        "--seed", type=common.number(int, 0, 2**32), default=1, metavar="N", help="draws ground, wind and biases"
    )
    parser.add_argument(
        "--cpu-share", type=common.number(float, 0.05, 1), metavar="S", help="holds the node to this share of a core"
    )
    parser.add_argument("--signing", action="store_true", help="signs the links with a new key; ArduPilot only")


def execute(args: argparse.Namespace) -> int:
    firmware = _firmware_at(args.firmware)
    if why := firmware.refused.get(args.scenario):
        raise InputError(f"{firmware.name} cannot rehearse {args.scenario}: {why}. Choose another scenario.")
    if args.signing and not firmware.can_sign:
        raise InputError(f"{firmware.name} cannot rehearse with signing. Leave --signing out.")
    scenario = firmware.adapted(scenarios.SCENARIOS[args.scenario])
    own = {name: value for name, value in values_of(Settings()).items() if name.startswith(OWN)}
    settings = load_settings(
        args.config, own | {"autopilot": "mavlink", "mavlink.url": "udpin:127.0.0.1:1", "mavlink.inertial": True}
    )
    parameters = firmware.parameters(scenario, args.seed) | _chosen(firmware, args.parameters, scenario.has_gnss)
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": ""}
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    require_ros()
    from vio_nav.evaluation.rehearsal.flight import Rehearsal
    from vio_nav.evaluation.rehearsal.scoring import outcome_of

    print(
        f"Rehearsing {args.scenario} in real time, which takes about five minutes. Arming takes the first.", flush=True
    )
    with staged(args.out, FILES, LOGS) as stage:
        rehearsal = Rehearsal(scenario, settings, args.seed, args.cpu_share, lambda words: print(words, flush=True))
        move_bag(rehearsal.fly(firmware, parameters, stage, args.signing), stage / "bag")
        (stage / "truth.tum").write_text("".join(rehearsal.truth))
        logs = sorted(stage.glob(firmware.log_pattern))
        if not logs:
            raise InputError("The firmware wrote no log. Was it built with logging?")
        log = firmware.read(logs[-1].rename(stage / firmware.log_name))
        truth = read_trajectory(stage / "truth.tum", common.printed_notices())
        outcome = outcome_of(
            log, rehearsal.lost_at_s, rehearsal.booted_at, np.array(rehearsal.odometry), truth, rehearsal.has_landed
        )
        result = {"format_version": 1, "kind": "rehearsal", "scenario": args.scenario, "seed": args.seed}
        result |= {"verdict": outcome.words, **asdict(outcome), "firmware_said": rehearsal.words}
        result |= {"firmware": firmware.name, "signing": args.signing}
        (stage / "rehearsal.json").write_text(json.dumps(result, indent=2) + "\n")
    run_bag(args.out / "bag", Settings(), args.out, args.out / "truth.tum", preface=outcome.words)
    print(f"{outcome.words}\nReport: {args.out / 'report.html'}")
    return 0


def _firmware_at(path: Path) -> Firmware:
    remedy = "Give --firmware the `arducopter`, `arduplane` or `px4` of a SITL build for this computer."
    if not (path.is_file() and os.access(path, os.X_OK)):
        raise InputError(f"{path} is not a program. {remedy}")
    if not find_spec("pymavlink"):
        raise InputError("A rehearsal needs pymavlink. Install it: pip install pymavlink pyserial")
    from vio_nav.evaluation.rehearsal.ardupilot import Copter, Plane
    from vio_nav.evaluation.rehearsal.px4 import Px4

    content = path.read_bytes()
    if b"--rc-in-port" in content and (b"ArduCopter V" in content or b"ArduPlane V" in content):
        return Copter(path) if b"ArduCopter V" in content else Plane(path)
    if b"simulator_sih" in content and b"px4-MODULE" in content:
        return Px4(path)
    raise InputError(f"{path} is not ArduCopter's simulator, nor ArduPlane's, nor PX4's with SIH. {remedy}")


def _chosen(firmware: Firmware, file: Path | None, has_gnss: bool) -> dict[str, float]:
    given = read_parameters(file or PARAMETER_FILES / firmware.shipped[0])
    chosen = {name: value for name, value in given.items() if name.startswith(firmware.taken_prefixes)}
    if len(chosen) < len(given):
        print(f"Left out {len(given) - len(chosen)} parameters that do not concern navigation.")
    return chosen if has_gnss else chosen | read_parameters(PARAMETER_FILES / firmware.shipped[1])
