import tracemalloc

import numpy as np
import pytest

from vio_nav.core.errors import InputError, Notices
from vio_nav.recording.importing.asl_table import read_numbers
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


@pytest.mark.parametrize("header", ["time,lat,lon,elevation", "time ,lat ,lon ,alt ", "Time (s), Lat, Lon, Ele (m)"])
def test_a_header_of_degrees_is_obeyed_however_it_is_spelt(header, tmp_path):
    np.testing.assert_allclose(
        read(f"{header}\n0,0,0,0\n1,0.00003617,0.00002695,5", tmp_path)[1], [1, 3, 4, 5], atol=2e-3
    )


@pytest.mark.parametrize("header", ["time,gps_lat,gps_lon,msl", "x,y,z,clock", "t [ms],x,y,level"])
def test_an_unknown_header_that_rules_out_the_default_columns_is_refused(header, tmp_path):
    with pytest.raises(InputError, match="is not understood"):
        read(f"{header}\n0,47,8,400\n1,47.0001,8,400", tmp_path)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("Zeit,Ost,Nord,Oben\n0,0,0,0\n1,3,4,5", "header"),
        ("0 47 8 400\n1 47.0001 8 400", "degrees"),
        ("0 0 0 0 0 0 0 1\n1 3 4 5 0 0 0 0", "attitudes"),
        ("t x y z qx qy qz w\n0 0 0 0 0 0 0 1\n1 3 4 5 0 0 0 1", "attitudes"),
    ],
)
def test_a_guess_or_a_loss_is_reported(text, kind, tmp_path):
    read(text, tmp_path, notices := Notices())
    assert list(notices.by_kind) == [f"{kind}:truth.csv"]


@pytest.mark.parametrize("ticks", [10**3, 10**6, 10**9])
def test_unix_times_in_a_finer_unit_are_converted_with_a_note(ticks, tmp_path):
    text = "\n".join(f"{round(t * ticks)} {x} {y} {z}" for t, x, y, z in ROWS)
    np.testing.assert_allclose(read(text, tmp_path, notices := Notices()), ROWS, rtol=0, atol=1e-6)
    assert notices.count("time_unit:truth.csv")


def test_other_times_that_cannot_be_seconds_need_their_unit(tmp_path):
    rows = "0 0 0 0\n100 1 0 0\n200 2 0 0"
    with pytest.raises(InputError, match=r"t \[ms\]"):
        read(rows, tmp_path)
    assert [read(f"t [{unit}] x y z\n{rows}", tmp_path)[-1][0] for unit in ("ms", "s")] == [0.2, 200]


def test_a_nul_is_refused_unless_it_pads_the_end(tmp_path):
    rows = "0 0 0 0 0 0 0 1\n1 3 4 5 0 0 0 1\n"
    with pytest.raises(InputError, match="line 1 has a NUL"):
        read(f"t x y z qx qy qz q\0w\n{rows}", tmp_path)
    assert read(rows + "\0" * 100_000, tmp_path) == [[0, 0, 0, 0], [1, 3, 4, 5]]


@pytest.mark.parametrize("is_asl", [False, True])
def test_a_table_takes_little_more_memory_than_its_file(is_asl, tmp_path):
    file, times = tmp_path / "data.csv", 1.7e9 + np.arange(4000) / 200
    np.savetxt(file, np.c_[times * (1e9 if is_asl else 1), np.full((len(times), 7), 100.5)], "%.6f")
    tracemalloc.start()
    stamps = (read_numbers(file, "abcdefg", Notices()) if is_asl else read_trajectory(file, Notices()))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(stamps) == len(times) and peak < 2.5 * file.stat().st_size
