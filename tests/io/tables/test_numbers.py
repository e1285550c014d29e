import pytest

from tomopy_mect.io.tables.columns import read_numbers


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\n1.25\n2\n", [1.5, 1.25, 2]),
        ("1\n2\n3\n", [1, 2, 3]),
        ("0 1.5\n1 1.25\n2 2\n", [1.5, 1.25, 2]),
        ("exposure_s;view\n1,5;0\n1,25;1\n2;2\n", [1.5, 1.25, 2]),
        ("rows,columns\n0,0\n0.25,1.5\n", [[0, 0], [0.25, 1.5]]),
        ("bin,dx,dy\n0,0,0\n1,1.5,0.25\n", [[0, 0], [0.25, 1.5]]),
        ("columns,rows\n0,0\n1.5,0.25\n", [[0, 0], [0.25, 1.5]]),
    ],
)
def test_a_list_of_exposures_or_shifts_is_read_by_its_labels(tmp_path, text, expected):
    (tmp_path / "list.csv").write_text(text)
    assert read_numbers(tmp_path / "list.csv", None).tolist() == expected


def test_view_numbers_are_not_taken_for_exposures(tmp_path):
    (tmp_path / "list.csv").write_text("view,exposure\n1,\n2,\n3,\n")
    with pytest.raises(ValueError, match="no values beside its column 'view'"):
        read_numbers(tmp_path / "list.csv", None)
