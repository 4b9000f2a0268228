"""The systemd unit, and the shared memory that logind would delete under it."""

import pwd
import re
from pathlib import Path

import pytest

from vio_nav.core.errors import Notices
from vio_nav.ros import runtime

UNIT = Path(__file__).parents[2] / "config/vio_nav.service"


def test_the_unit_makes_its_user_linger_as_root():
    (command,) = re.findall(r"^ExecStartPre=-\+/bin/sh -c '(.*)'$", UNIT.read_text(), re.MULTILINE)
    assert command == 'loginctl enable-linger "$$(systemctl show --property=User --value %n)"'


@pytest.mark.parametrize(
    ("change", "is_warned"),
    [
        ({}, True),
        ({"var/lib/systemd/linger/pilot": ""}, False),
        ({"etc/systemd/logind.conf.d/ipc.conf": "[Login]\nRemoveIPC=no\n"}, False),
        ({"proc/self/cgroup": "0::/user.slice/user-1000.slice/session-3.scope\n"}, False),
        ({"uid": 998}, False),
        ({"middleware": "rmw_cyclonedds_cpp"}, False),
    ],
)
def test_a_service_that_a_logout_would_cut_off_is_warned(tmp_path, monkeypatch, change, is_warned):
    system = {"proc/self/cgroup": "0::/system.slice/vio_nav.service\n", "etc/systemd/logind.conf": "#RemoveIPC=no\n"}
    system |= {"uid": 1000, "middleware": "rmw_fastrtps_cpp"} | change
    uid, middleware = system.pop("uid"), system.pop("middleware")
    for name, text in system.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(pwd, "getpwuid", lambda _: pwd.struct_passwd(("pilot", "", uid, uid, "", "", "")))
    runtime.warn_of_logout(notices := Notices(), middleware, tmp_path)
    assert ["enable-linger pilot" in each.remedy for each in notices.by_kind.values()] == [True] * is_warned
