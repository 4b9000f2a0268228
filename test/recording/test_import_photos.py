import numpy as np
import pytest
from commands import assert_refused, run, vio_nav
from field_files import in_ned, write_photo
from flying import START_S
from photo_survey import LENS, dji, shots
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Attitude, Fix, Frame, Height, RawImu, Velocity
from vio_nav.core.settings import Settings
from vio_nav.recording.flight import Flight
from vio_nav.recording.importing.photo_tags import read_photo

PLACE, GREY = (-33.5, -70.6, 550.0), np.full((48, 64), 90, np.uint8)


def airframe(height, attitude):
    angles = in_ned(attitude.quat_xyzw).as_euler("xyz", degrees=True)
    return dict(zip(("Camera:Roll", "Camera:Pitch", "Camera:Yaw"), angles, strict=True))


def survey(folder, xmp, turns=0):
    folder.mkdir()
    for number, (frame, fix, height, attitude) in enumerate(shots()):
        image, tags = np.rot90(frame.image, turns), xmp(height, attitude)
        write_photo(folder / f"IMG_{number}.JPG", image, frame.t - START_S, fix.place, tags, **LENS)
    return folder


def imported(*sources, out):
    outcome = vio_nav("import", *sources, "--out", out)
    assert outcome.code == 0, outcome.err
    samples = list(Flight(out, Settings(), Notices()).samples())
    return outcome.err, lambda kind: [sample for sample in samples if isinstance(sample, kind)]


@pytest.mark.parametrize(
    ("xmp", "turns", "words", "drift"),
    [(dji, 0, "", 4), (airframe, 1, "turned -90 degrees", 5), (lambda *_: {}, 0, "a level gimbal", 8)],
    ids=["gimbal", "airframe, with a turned camera", "no attitude"],
)
def test_a_survey_runs_with_no_settings(xmp, turns, words, drift, tmp_path):
    said, of = imported(survey(tmp_path / "photos", xmp, turns), out=tmp_path / "bag")
    assert words in said and not of((RawImu, Velocity)) and bool(of(Height)) == (xmp is dji)
    places = [fix.place for _, fix, _, _ in shots()]
    np.testing.assert_allclose([fix.place[:2] for fix in of(Fix)], [place[:2] for place in places], atol=1e-7, rtol=0)
    result = run(tmp_path / "bag", tmp_path / "out", "--lose-gnss-at", 9)
    assert len(result.poses) == len(shots()) and result.summary["gnss_loss"]["drift_percent"] < drift
    assert 'href="data:image/jpeg' in (tmp_path / "out/report.html").read_text()


def gimbal(roll, pitch, yaw, prefix="drone-dji:Gimbal"):
    return {f"{prefix}RollDegree": roll, f"{prefix}PitchDegree": pitch, f"{prefix}YawDegree": yaw}


BENT = {"Camera:PerspectiveDistortion": "-0.1,0,0,0,0"}
TO_THE_EAST = {
    "DJI": (gimbal("+0.00", "-90.00", "+90.00"), False),
    "DJI, split over yaw and roll": (gimbal("+180.00", "-90.00", "-90.00"), False),
    "DJI, as elements": (gimbal("0", "-90", "90"), True),
    "Parrot": (gimbal("0.0", "-90.0", "90.0", "drone-parrot:Camera"), True),
    "senseFly": ({"sensefly:RollAngle": "0/1", "sensefly:PitchAngle": "0/1", "sensefly:Heading": "900/10"}, True),
    "Pix4D": ({"Camera:Roll": "0", "Camera:Pitch": "0", "Camera:Yaw": "90"}, False),
    "MicaSense, in radians": ({"DLS:Roll": "0", "DLS:Pitch": "0", "DLS:Yaw": np.pi / 2}, True),
    "Skydio, nested": (
        {
            f"drone-skydio:{name}": "".join(
                f"<drone-skydio:{axis}>{angle}</drone-skydio:{axis}>"
                for axis, angle in zip(("Roll", "Pitch", "Yaw"), angles, strict=True)
            )
            for name, angles in (("CameraOrientationNED", (0, -90, 90)), ("VehicleOrientationFLU", (3, 5, 20)))
        },
        True,
    ),
}


@pytest.mark.parametrize("maker", TO_THE_EAST)
def test_each_maker_s_spelling_of_the_attitude(maker, tmp_path):
    xmp, as_elements = TO_THE_EAST[maker]
    for number in range(2):
        write_photo(tmp_path / f"{number}.jpg", GREY, number, PLACE, xmp, as_elements=as_elements, **LENS)
    attitudes = imported(tmp_path, out=tmp_path / "bag")[1](Attitude)
    assert len(attitudes) == 2 and Rotation.from_quat(attitudes[0].quat_xyzw).magnitude() < 1e-6


def test_the_pressure_altitude_of_a_micasense(tmp_path):
    assert (
        read_photo(write_photo(tmp_path / "a.jpg", GREY, 0, PLACE, {"MicaSense:PressureAlt": 71.25})).height_m == 71.25
    )


def test_a_position_that_is_only_in_the_xmp_and_misspelt(tmp_path):
    xmp = {"drone-dji:GpsLatitude": "-33.5", "drone-dji:GpsLongtitude": "-70.6"}
    assert read_photo(write_photo(tmp_path / "a.jpg", GREY, 0, None, xmp)).place[:2] == PLACE[:2]


@pytest.mark.parametrize(
    ("xmp", "tags", "lens"),
    [
        ({}, LENS, (44.4, 31.5, 0)),
        ({}, {"FocalLength": 5.0, "FocalPlaneXResolution": 100.0, "FocalPlaneResolutionUnit": 3}, (50, 31.5, 0)),
        ({"dji:DewarpData": "2022-03-02;940,940,20,0,-0.2,0.1,0,0,0"}, {"ExifImageWidth": 1280}, (47, 32.5, -0.2)),
        ({"dji:DewarpData": "2022-03-02;47,47,1,0,-0.2,0.1,0,0,0", "dji:DewarpFlag": "1"}, LENS, (44.4, 31.5, 0)),
        (
            {"Camera:PerspectiveFocalLength": 48, "Camera:PerspectiveFocalLengthUnits": "px"} | BENT,
            {},
            (48, 31.5, -0.1),
        ),
    ],
    ids=["equivalent", "by the sensor", "calibrated and then reduced", "already dewarped", "in pixels"],
)
def test_the_lens_from_the_tags(xmp, tags, lens, tmp_path):
    camera = read_photo(write_photo(tmp_path / "a.jpg", GREY, 0, PLACE, xmp, **tags)).camera
    assert (camera.fx, camera.cx, camera.distortion[0]) == pytest.approx(lens, abs=0.05)


def test_a_card_as_it_comes_from_the_aircraft(tmp_path):
    card, level = tmp_path / "DCIM/100MEDIA", gimbal(0, -90, 0)
    card.mkdir(parents=True)
    for number, second in zip((8, 9, 10, 11), (0, 2, 2, 3), strict=True):
        place = (PLACE[0] + number * 1e-4, *PLACE[1:])
        write_photo(
            card / f"DJI_{number}_W.JPG",
            np.kron(GREY, np.ones((2, 2), np.uint8)) + number,
            second,
            place,
            level,
            **LENS,
        )
        write_photo(card / f"DJI_{number}_T.JPG", GREY, second, place, level, model="Thermal", **LENS)
    write_photo(card / "map.jpg", GREY, 0, None, DateTimeOriginal=None)
    for name in ("cut.JPG", "._DJI_8_W.JPG", "Thumbs.db", "DJI_PPKRAW.bin", "clip.MP4"):
        (card / name).write_bytes(b"\xff\xd8\xff")
    said, of = imported(tmp_path / "DCIM", out=tmp_path / "bag")
    assert [(frame.t - of(Frame)[0].t, frame.image[0, 0]) for frame in of(Frame)] == [
        (0, 98),
        (2, 99),
        (2.5, 100),
        (3, 101),
    ]
    assert "not 4 of Acme Thermal" in said and "cut.JPG" in said and "map.jpg" in said
    assert imported(*card.glob("*_T.JPG"), out=tmp_path / "bag")[1](Frame)[0].image.shape == GREY.shape


def test_a_photo_saved_at_another_size_stays_and_its_thumbnails_do_not(tmp_path):
    for name, second, zoom in [*((f"{n}", n, 4) for n in (0, 1, 3)), ("2", 2, 3), ("0_small", 0, 1), ("1_small", 1, 1)]:
        image = np.kron(GREY, np.ones((zoom, zoom), np.uint8))
        write_photo(tmp_path / f"{name}.jpg", image, second, PLACE, gimbal(0, -90, 0), **LENS)
    frames = imported(tmp_path, out=tmp_path / "bag")[1](Frame)
    assert [frame.t - frames[0].t for frame in frames] == [0, 1, 2, 3] and len({frame.camera for frame in frames}) == 1


def test_radiometric_photos_and_a_calibration_file(tmp_path):
    counts = 29_000 + np.tile(np.arange(64, dtype=np.uint16) * 2, (48, 1))
    for number in range(2):
        write_photo(tmp_path / f"{number}.TIF", counts, number, PLACE, gimbal(0, -90, 0))
    assert_refused(vio_nav("import", tmp_path, "--out", tmp_path / "bag"), "no focal length", "--calibration")
    (tmp_path / "lens.yaml").write_text("intrinsics: [140, 140, 63.5, 47.5]\nresolution: [128, 96]\n")
    frame = imported(tmp_path, "--calibration", tmp_path / "lens.yaml", out=tmp_path / "bag")[1](Frame)[0]
    assert frame.camera.fx / frame.camera.width == 140 / 128 and np.ptp(frame.image) > 200


@pytest.mark.parametrize(
    ("tags", "cause"),
    [({"place": None}, "no GNSS position"), ({"DateTimeOriginal": None}, "fewer than two photos")],
)
def test_photos_that_cannot_serve_leave_an_earlier_bag_whole(tags, cause, tmp_path):
    def write(**changes):
        return [write_photo(tmp_path / f"{n}.jpg", GREY, n, **({"place": PLACE} | LENS | changes)) for n in range(2)]

    imported(*write(), out=tmp_path / "bag")
    before = {path.name: path.read_bytes() for path in (tmp_path / "bag").iterdir()}
    assert_refused(vio_nav("import", *write(**tags), "--out", tmp_path / "bag"), cause)
    assert {path.name: path.read_bytes() for path in (tmp_path / "bag").iterdir()} == before


@pytest.mark.parametrize(
    ("norths", "kept"),
    [("123", "012"), ("1-3", "02"), ("12234", "0134"), ("12223", "04"), ("1123", "23"), ("111", "0")],
    ids=["all fresh", "one missing", "a slow receiver", "lost", "stale from the start", "no other"],
)
def test_missing_and_stale_positions_are_left_out(norths, kept, tmp_path):
    for second, north in enumerate(norths):
        place = None if north == "-" else (PLACE[0] + int(north) * 1e-4, *PLACE[1:])
        write_photo(tmp_path / f"{second}.jpg", GREY, second, place, gimbal(0, -90, 0), **LENS)
    said, of = imported(tmp_path, out=tmp_path / "bag")
    assert [fix.t - of(Frame)[0].t for fix in of(Fix)] == list(map(int, kept))
    assert len(of(Frame)) == len(norths) and ("vio-nav refine" in said) == (len(kept) < len(norths))


def test_a_position_that_the_camera_calls_invalid_is_none(tmp_path):
    assert read_photo(write_photo(tmp_path / "a.jpg", GREY, 0, PLACE, {"drone-dji:GpsStatus": "Invalid"})).place is None
