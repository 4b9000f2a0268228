import numpy as np
import pytest

from vio_nav.core.errors import InputError, Notices
from vio_nav.recording.trajectory import read_trajectory

ROWS = [[1700000000.5, 1234.5, -2.25, 100.125], [1700000001.5, 1240.5, -2.5, 100.25]]
FORMS = {
    "thousands with commas": 't,x,y,z\n"1,700,000,000.5","1,234.5",-2.25,100.125\n"1,700,000,001.5",1240.5,-2.5,100.25',
    "thousands with points": "1.700.000.000,5;1.234,5;-2,25;100,125\n1.700.000.001,5;1.240,5;-2,5;100,25",
    "thousands with spaces": "1 700 000 000,5;1 234,5;-2,25;100,125\n1 700 000 001,5;1 240,5;-2,5;100,25",
    "quoted decimal commas": '"1700000000,5","1234,5","-2,25","100,125"\n"1700000001,5","1240,5","-2,5","100,25"',
    "a fence": "```\n1700000000.5 1234.5 -2.25 100.125\n1700000001.5 1240.5 -2.5 100.25\n```",
}


def read(text, folder, notices=None):
    (folder / "truth.csv").write_text(text)
    trajectory = read_trajectory(folder / "truth.csv", notices or Notices())
    return np.column_stack([trajectory.t, trajectory.position]).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_numbers_as_spreadsheets_write_them(form, tmp_path):
    assert read(FORMS[form], tmp_path) == ROWS


@pytest.mark.parametrize("row", ["#DIV/0!,1,2,3", "1,#N/A,2,3", "1,2,n/a,3"])
def test_a_cell_with_no_number_costs_its_row_and_is_counted(row, tmp_path):
    notices = Notices()
    assert read("\n".join([row, *(",".join(map(str, each)) for each in ROWS)]), tmp_path, notices) == ROWS
    assert "Skipped 1 rows" in notices.by_kind["not_finite:truth.csv"].cause


def test_a_row_that_is_wider_than_its_header_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 2"):
        read("t,x,y,z\n10,1,234.5,-2.25,100.125\n11,1,240.5,-2.5,100.25", tmp_path)


@pytest.mark.parametrize(
    ("header", "second"),
    [
        ("time (ms),x [mm],y_cm,z [ft]", f"1000,3000,400,{5 / 0.3048}"),
        ("# t [ns] x [m] y [m] z [m]", "1000000000 3 4 5"),
        ("t,north,east,down", "1,4,3,-5"),
        ("time;lon;lat;alt_m", "1;0,00002695;0,00003617;5"),
    ],
)
def test_the_units_and_axes_of_a_header_are_obeyed(header, second, tmp_path):
    first = second.translate(str.maketrans("123456789", "0" * 9))
    np.testing.assert_allclose(read(f"{header}\n{first}\n{second}", tmp_path), [[0] * 4, [1, 3, 4, 5]], atol=2e-3)
