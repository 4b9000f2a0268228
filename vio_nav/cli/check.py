"""`vio-nav check`: says whether a bag is usable, and what to set."""

import argparse
import json

from vio_nav.cli import common
from vio_nav.core.errors import InputError
from vio_nav.core.settings import NODE_NAME, load_settings, settings_from, values_of
from vio_nav.evaluation.checking.findings import examine
from vio_nav.recording.flight import Flight


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_bag(parser)
    common.add_config(parser)


def execute(args: argparse.Namespace) -> int:
    notices, settings = common.printed_notices(), load_settings(args.config)
    try:
        flight = Flight(args.bag, settings, notices)
    except InputError:
        print("Verdict: not usable.", flush=True)
        raise
    findings = examine(flight, notices)
    print("\n".join(findings.lines))
    has_warnings = any(notice.remedy for notice in notices.by_kind.values())
    verdict = "usable, with warnings" if has_warnings else "usable"
    print(f"\nVerdict: {'not usable as it is set up' if findings.problems else verdict}.")

    defaults = values_of(settings_from({"autopilot": settings.autopilot})) | {"autopilot": "none"}
    changed = {name: value for name, value in values_of(flight.settings).items() if value != defaults[name]}
    changed |= findings.changes
    if changed:
        print(f"Settings to paste into a file for --config:\n\n{NODE_NAME}:\n  ros__parameters:")
        print("\n".join(f"    {name}: {_yaml(value)}" for name, value in changed.items()), flush=True)
    elif not findings.problems:
        print("No settings are needed.")
    if findings.problems:
        raise InputError(" ".join(findings.problems))
    return 0


def _yaml(value: object) -> str:
    return value if isinstance(value, str) and value.isalpha() else json.dumps(value, ensure_ascii=False)
