import pytest

from semi_cli.files.cells import parse_flag, parse_membership, parse_number


@pytest.mark.parametrize(
    ("text", "decimal_comma", "value"),
    [
        ("−1.5", False, -1.5),
        ("1.234", False, 1.234),
        ("1,234", True, 1.234),
        ("1,234.5", False, 1234.5),
        ("1.234,5", True, 1234.5),
        ("1\u202f234,5", True, 1234.5),
        ("1,234,567", False, 1234567),
        ("1,5E-03", True, 0.0015),
        ("０．５", False, 0.5),
    ],
)
def test_numbers(text, decimal_comma, value):
    assert parse_number(text, decimal_comma) == value


@pytest.mark.parametrize(
    ("text", "decimal_comma"),
    [("1,234", False), ("1.234", True), ("1_0", False), ("1,2,3", True), ("5%", False), (None, False)],
)
def test_what_is_ambiguous_or_no_number_is_refused(text, decimal_comma):
    with pytest.raises(ValueError):
        parse_number(text, decimal_comma)


def test_membership():
    assert all(parse_membership(value) is True for value in (1, 1.0, True, " YES", "In", "true", "1,0"))
    assert all(parse_membership(value) is False for value in (0, 0.0, False, "No", "OUT", "False"))
    assert all(parse_membership(value) is None for value in (2, -1, 0.5, None, "", "maybe", [1], "10"))
    assert parse_flag("in") is None
