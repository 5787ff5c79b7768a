"""Which units are in service: new ones with no reading are, and the lines below a table are not."""

import pytest

import jaxcbm as cbm
from jaxcbm._io.service import read_service
from tests.walls import CASES

FOOTER, SWAP = ((CASES / name).read_text() for name in ("footer.csv", "swap.csv"))
BLADES = FOOTER.removesuffix("Checked and approved\n")
READ = ["East C3", "North A1", "South B2"]
DATED = "id,date,installed,wear\nA,2021-01-01,2020-01-01,5\nA,2022-01-01,2020-01-01,9\n"


@pytest.fixture
def service(tmp_path):
    def run(content, today=None, **options):
        (tmp_path / "r.csv").write_text(content, encoding="utf-8")
        return read_service(tmp_path / "r.csv", cbm.Study(cbm.example("blade").problem), today, **options)

    return run


def ages(service):
    """Each unit's age today, and its number of readings."""
    return {unit.name: (unit.now, len(unit.age)) for unit in service.units}


@pytest.mark.parametrize(
    "lines",
    ["Checked and approved", "Approved", "Page 1", "Signed:,J. Smith", "Checked by J. Smith,2024-07-01",
     "Prepared by,J. Smith,2024-07-01", "Printed,2024-07-01", "J. Smith", "End of report\nSmith", "________",
     "Cracks were sized from a rope", "Harbour Wind Ltd", "Geprüft", "* estimated"],
)  # fmt: skip
def test_a_line_below_the_table_is_no_unit(service, lines):
    found = service(BLADES + lines)
    assert sorted(ages(found)) == READ
    assert any(note.startswith("Not taken for a unit: '" + lines[:7]) for note in found.notes)


@pytest.mark.parametrize("row", ["West D4", "West D4,2024-06-01", "Spare", "The spare in store,,2024-06-01"])
def test_a_new_unit_with_no_reading_is_one(service, row):
    assert sorted(ages(service(f"{BLADES}{row}\nChecked and approved\n"))) == sorted(
        [*READ, row.split(",")[0]]
    )


def test_a_unit_that_came_after_the_last_reading_is_listed(service):
    assert ages(service(DATED + "B,,2022-01-11,\n")) == {"A": (741, 2), "B": (0, 0)}
    assert ages(service(DATED + "B,,2022-01-11,\n", "2022-01-05")) == {"A": (735, 2)}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("age,P1,P2,P3,Checked by,Remarks\n5,2,3,,,\n10,5,6,,,\n", {"wide": True}),
        ("unit,5,10\nP1,2,5\nP2,3,6\nP3,,\nChecked and approved\n", {"across": True}),
        ("unit,site,5,10\nP1,n,2,5\nP2,n,3,6\nP3,n,,\nP4,s,,\n", {"across": True, "where": ["site=n"]}),
    ],
)
def test_other_layouts_have_the_same_units(service, content, options):
    assert sorted(ages(service(content, **options))) == ["P1", "P2", "P3"]


@pytest.mark.parametrize("row", ["swapped,721000,721000,", "Swapped,,721000,", "swapped,721000,721000,n/a"])
def test_a_new_fitting_with_no_reading_starts_a_life(service, row):
    content = SWAP.replace("swapped,721000,721000,", row)
    found = ages(service(content, split=True))
    assert (len(found), found["swapped"], found["ok"]) == (3, (0, 0), (220000, 4))
    assert ages(service(content, "730000", split=True))["swapped"] == (9000, 0)
    assert ages(service(content, "720500", split=True))["swapped"] == (220500, 3)
    with pytest.raises(cbm.InputError, match=r"row 5, .* 'swapped' has another value above; pass --split"):
        service(content)


def test_a_missed_reading_starts_no_life(service):
    assert ages(service(DATED + "A,2021-06-01,2020-01-01,\n", split=True)) == {"A": (731, 2)}


def test_the_latest_of_several_fittings_is_in_service(service):
    content = DATED + "A,,2022-03-01,\nA,,2022-02-01,\n"
    assert ages(service(content, "2022-03-11", split=True)) == {"A": (10, 0)}
    assert ages(service(content, "2022-02-03", split=True)) == {"A": (2, 0)}


def test_later_readings_count_from_a_fitting_with_no_reading(service, read):
    content = DATED + "A,2022-02-01,,9.5\nA,2022-02-01,2022-02-01,\nA,2022-03-01,,9\n"
    assert list(read(content, split=True).time) == [366, 731, 762, 28]
    assert ages(service(content, split=True)) == {"A": (28, 1)}


def test_a_fitting_between_two_readings_of_the_old_unit_is_refused(service):
    with pytest.raises(cbm.InputError, match=r"row 4, .* but row 3 reads the one before it later"):
        service(DATED + "A,,2021-06-01,\n", split=True)


def test_an_age_of_0_with_no_reading_starts_a_life(service):
    content = "id,age,wear\nA,0,\nA,10,5\nA,20,9\nB,10,4\nB,20,8\nB,0,\n"
    assert ages(service(content, split=True)) == {"A": (20, 2), "B": (0, 0)}
    with pytest.raises(cbm.InputError, match="'B' starts again at 0; pass --split"):
        service(content)


def test_today_is_read_in_the_order_of_the_files_dates(service):
    assert ages(service("id,date,wear\nA,01.25.2021,0\nA,02.25.2021,1\n", "03.04.2021"))["A"][0] == 38


def test_a_name_that_only_looks_like_a_replacement_is_kept(service):
    name = f"A (replacement {'9' * 5000})"
    assert list(ages(service(f"id,age,wear\n{name},1,1\n{name},2,2\n", unit="id"))) == [name]
