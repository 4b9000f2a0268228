"""`vio-nav refine` as a user calls it, on a bag and on a folder of photos."""

import json
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import assert_refused, vio_nav
from field_files import write_photo
from flying import START_S
from photo_survey import LENS, dji, shots

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place, offset
from vio_nav.evaluation.results.geotags import geo_txt
from vio_nav.refinement.track import RefinedTrack

pytest.importorskip("vio_nav.refinement.refiner", exc_type=ImportError)
STALE, MISSING, SPACED = range(5, 8), range(8, 10), 12


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """A folder with photos/, some of them with no position or a stale one, and their bag/ and refined out/."""
    folder = tmp_path_factory.mktemp("surveyed")
    (folder / "photos").mkdir()
    last_fix = tuple(np.mean([shots()[4][1].place, shots()[5][1].place], axis=0))
    for number, (frame, fix, height, attitude) in enumerate(shots()):
        place = None if number in MISSING else last_fix if number in STALE else fix.place
        name = f"IMG{' ' if number == SPACED else '_'}{number}.JPG"
        write_photo(folder / "photos" / name, frame.image, frame.t - START_S, place, dji(height, attitude), **LENS)
    before = contents(folder / "photos")
    imported = vio_nav("import", folder / "photos", "--out", folder / "bag")
    refined = vio_nav("refine", folder / "bag", "--out", folder / "out")
    assert (imported.code, refined.code) == (0, 0) and contents(folder / "photos") == before
    return folder, imported.err, refined.err


def test_every_photo_gets_a_geotag_by_its_name(surveyed):
    folder, import_said, refine_said = surveyed
    header, *lines = (folder / "out/geo.txt").read_text().splitlines()
    tags = {name: list(map(float, cells)) for name, *cells in map(str.split, lines)}
    assert header == "EPSG:4326" and list(tags) == [f"IMG_{n}.JPG" for n in range(len(shots())) if n != SPACED]
    assert "2 have no position, and 3 a stale one" in import_said
    assert "'IMG 12.JPG'" in refine_said and "Rename" in refine_said
    for name, (longitude, latitude, altitude, *angles, horizontal_m, vertical_m) in tags.items():
        number = int(name[4:-4])
        east, north, up = offset(shots()[number][1].place, Place(latitude, longitude, altitude))
        within_m = 1.5 if number in (*MISSING, *STALE) else 0.3  # the others' own tags say 0.3 m
        assert np.hypot(east, north) < min(within_m, 3 * horizontal_m) and abs(up) < 3 * np.hypot(vertical_m, 0.3)
        assert np.isnan(angles).tolist() == [True] * 3 and max(horizontal_m, vertical_m) < 2 * within_m


def test_the_tracks_on_earth_have_heights_and_times(surveyed):
    out = surveyed[0] / "out"
    tables = table(out / "estimates.csv"), table(out / "refined.csv")
    features = json.loads((out / "track.geojson").read_text())["features"]
    tracks = ElementTree.parse(out / "track.gpx").findall("{*}trk")
    timed = ElementTree.parse(out / "track.kml").findall(".//{*}Track")
    for rows, feature, track, kml in zip(tables, features, tracks, timed, strict=True):
        wanted = np.column_stack([rows["longitude"], rows["latitude"], rows["altitude"]])
        points = track.findall(".//{*}trkpt")
        for found in (
            feature["geometry"]["coordinates"],
            [[point.get("lon"), point.get("lat"), point.findtext("{*}ele")] for point in points],
            [coord.text.split() for coord in kml.findall("{*}coord")],
        ):
            assert (np.abs(np.array(found, float) - wanted) < [2e-8, 2e-8, 2e-3]).all()
        times = feature["properties"]["coordTimes"]
        assert times[:2] == ["2025-06-15T12:00:00.000Z", "2025-06-15T12:00:02.000Z"]
        assert times == [p.findtext("{*}time") for p in points] == [when.text for when in kml.findall("{*}when")]


def test_a_bag_with_no_names_refines_with_no_geotags(surveyed, tmp_path, monkeypatch):
    """Earlier releases imported photos like this."""
    from vio_nav.recording.importing import photos

    source = photos.Source
    monkeypatch.setattr(photos, "Source", lambda frames, samples, R_bc, names: source(frames, samples, R_bc))
    vio_nav("import", *sorted((surveyed[0] / "photos").glob("IMG_[0-3].JPG")), "--out", tmp_path / "bag")
    out = shutil.copytree(surveyed[0] / "out", tmp_path / "out")
    assert vio_nav("refine", tmp_path / "bag", "--out", out).code == 0
    assert len(table(out / "refined.csv")) == 4 and not (out / "geo.txt").exists()


def test_fixes_can_be_withheld_for_a_while(surveyed, tmp_path):
    outcome = vio_nav("refine", surveyed[0] / "bag", "--out", tmp_path, "--lose-gnss-at", 3, "--regain-gnss-at", 23)
    summary = json.loads((tmp_path / "summary.json").read_text())
    live, refined = summary["gnss_loss"], summary["refined"]["gnss_loss"]
    assert "withheld from 3 to 23 s" in outcome.out and live["duration_s"] == refined["duration_s"] == 19
    assert refined["worst_error_m"] < live["worst_error_m"]
    sigmas = np.sqrt(table(tmp_path / "refined.csv")["var_x"])
    assert sigmas[6] > 1.2 * sigmas[[0, -1]].max()


def test_it_does_what_run_does_and_gives_a_row_for_each_frame(clean, refined):
    for name in ("trajectory.tum", "estimates.csv", "calibration.yaml"):
        assert (refined.folder / name).read_bytes() == (clean.folder / name).read_bytes()
    rows, poses = table(refined.folder / "refined.csv"), np.loadtxt(refined.folder / "refined.tum")
    assert ",".join(rows.dtype.names).startswith("t,x,y,z,var_x,var_y,var_z,latitude,longitude,altitude")
    assert rows["t"].tolist() == poses[:, 0].tolist() == clean.poses[:, 0].tolist() and np.isnan(rows["latitude"]).all()
    np.testing.assert_allclose(poses[:, 4:], clean.poses[:, 4:], atol=0.03)  # the first yaw is 2 degrees off, live
    live_m = clean.summary["evaluation"]["worst_error_m"]
    assert refined.summary["refined"]["evaluation"]["worst_error_m"] < 1.1 * live_m and clean.summary["refined"] is None


def test_an_interrupt_or_bad_input_leaves_earlier_results_whole(surveyed, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    bag, out = surveyed[0] / "bag", shutil.copytree(surveyed[0] / "out", tmp_path / "out")
    assert_refused(vio_nav("refine", surveyed[0] / "photos", "--out", out), "not a bag")
    assert_refused(vio_nav("run", bag, "--out", out, "--regain-gnss-at", 5), "--lose-gnss-at")
    assert_refused(vio_nav("refine", bag, "--out", out, "--lose-gnss-at", 9, "--regain-gnss-at", 5), "earlier")
    monkeypatch.setattr("vio_nav.evaluation.offline.report", interrupt)  # the last step
    assert vio_nav("refine", bag, "--out", out).code == 130
    assert contents(out) == contents(surveyed[0] / "out")


def test_only_refine_needs_gtsam():
    script = (
        "import sys; sys.modules['gtsam'] = None; from vio_nav.cli.main import main; "
        "sys.exit(main(['refine', 'bag', '--out', 'out']))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2 and 'pip install ".[refine]"' in done.stderr


def test_photos_that_geo_txt_cannot_hold_are_named():
    place, notices = np.array([[47.0, 8.0, np.nan]] * 5 + [[np.nan] * 3]), Notices()
    track = RefinedTrack(np.arange(6), np.zeros((6, 3)), np.zeros((6, 4)), np.ones((6, 3)), place, 0, 0)
    names = dict(enumerate(["Zürich.jpg", "#1.jpg", "a\nb.jpg", "same.jpg", "same.jpg", "unplaced.jpg"]))
    assert geo_txt(track, names, notices) == "EPSG:4326\nZürich.jpg 8.00000000 47.00000000\n"
    assert [kind.removeprefix("geo_txt:") for kind in notices.by_kind] == ["name", "twice", "place", "altitude"]
