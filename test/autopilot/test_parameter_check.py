import struct

import pytest

from vio_nav.autopilot.parameter_check import ARDUPILOT, FILES, FLOAT, PX4, ParameterCheck, read_parameters
from vio_nav.core.errors import InputError, Notices

INT32 = 6
STOCK_SOURCES = {
    f"EK3_SRC{number}_{name}": value * (number == 1)
    for number in (1, 2, 3)
    for name, value in {"POSXY": 3, "VELXY": 3, "POSZ": 1, "VELZ": 3, "YAW": 1}.items()
}
SHIPPED = STOCK_SOURCES | read_parameters(FILES / "ardupilot.parm")


def warned_of(values, autopilot=ARDUPILOT, kind=FLOAT):
    notices = Notices()
    check = ParameterCheck(autopilot, notices)
    for name in check.to_ask():
        if name in values:
            check.take(name, values[name], kind)
    check.warn()
    return {kind.removeprefix("parameter:") for kind in notices.by_kind}


def test_the_shipped_files_raise_no_warning():
    assert not warned_of(SHIPPED)
    assert not warned_of(SHIPPED | read_parameters(FILES / "ardupilot_no_gnss.parm"))


def test_each_wrong_parameter_is_named():
    wrong = {"VISO_TYPE": 3, "EK3_SRC2_YAW": 6, "VISO_POS_X": 0.1}
    assert warned_of(SHIPPED | wrong) == wrong.keys()


def test_the_feed_may_be_in_any_set_of_sources_but_must_be_in_one():
    third = {name.replace("SRC2", "SRC3"): value for name, value in SHIPPED.items() if "SRC2" in name}
    assert not warned_of(SHIPPED | STOCK_SOURCES | third)
    assert "EK3_SRC2_POSXY" in warned_of(SHIPPED | STOCK_SOURCES)


@pytest.mark.parametrize(("value", "warned"), [(1, set()), (15, {"EKF2_EV_CTRL"})])
def test_px4_sends_an_integer_s_bytes(value, warned):
    (sent,) = struct.unpack("<f", struct.pack("<i", value))
    assert warned_of({"EKF2_EV_CTRL": sent}, PX4, INT32) == warned


def test_a_parameter_that_the_firmware_lacks_is_not_asked_for_ever():
    check = ParameterCheck(ARDUPILOT, Notices())
    asked = [check.to_ask() for _ in range(10)]
    assert "VISO_TYPE" in asked[1] and not asked[-1]


def test_a_wrong_parameter_is_warned_of_and_read_again_until_it_is_set():
    notices = Notices()
    check = ParameterCheck(ARDUPILOT, notices)
    check.take("VISO_SCALE", 3, FLOAT)
    for _ in range(10):
        asked = check.to_ask()
        check.warn()
    assert asked == ["VISO_SCALE"] and notices.count("parameter:VISO_SCALE") == 10
    check.take("VISO_SCALE", 1, FLOAT)
    check.warn()
    assert not check.to_ask() and notices.count("parameter:VISO_SCALE") == 10


def test_the_files_of_three_ground_stations(tmp_path):
    file = tmp_path / "mine.param"
    file.write_text("# mine\nVISO_TYPE,1\nVISO_SCALE   0.5  # why\n1\t1\tEKF2_EV_DELAY\t-2e1\t9\n")
    assert read_parameters(file) == {"VISO_TYPE": 1, "VISO_SCALE": 0.5, "EKF2_EV_DELAY": -20}
    file.write_text("VISO_TYPE,1\nVISO_SCALE,1.2.3\n")
    with pytest.raises(InputError, match="line 2"):
        read_parameters(file)


def test_the_parameters_that_viso_type_hides_are_asked_for_once_it_is_set_and_a_second_load_is_advised():
    check = ParameterCheck(ARDUPILOT, notices := Notices())
    check.take("VISO_TYPE", 0, FLOAT)
    assert [check.to_ask() for _ in range(10)][-1] == ["VISO_TYPE"]
    check.take("VISO_TYPE", 1, FLOAT)
    assert "VISO_VEL_M_NSE" in check.to_ask()
    check.take("VISO_VEL_M_NSE", 0.1, FLOAT)
    check.warn()
    assert "twice" in notices.by_kind["parameter:VISO_VEL_M_NSE"].remedy
