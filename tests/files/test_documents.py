import math

import pytest

from semi_cli.errors import InputError
from semi_cli.files.documents import parse_yaml, read_document


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 1e-4),
        ("-2.5E3", -2500.0),
        (".inf", math.inf),
        ("inf", "inf"),
        ("1_000", 1000),
        ("010", "010"),
        ("1:30", "1:30"),
        ("2024-01-02", "2024-01-02"),
        ("true", True),
        ("~", None),
        ('"a\u00a0b"', "a\u00a0b"),
    ],
)
def test_scalars(text, value):
    read = parse_yaml(f"key: {text}", "f")["key"]
    assert read == value
    assert type(read) is type(value)


def test_anchors_and_merges():
    assert parse_yaml("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}", "f")["b"] == {"p": 1, "q": 3}


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\n  'b': 2", "line 3: the key 'b' appears twice"),
        ("a:\n\tb: 1", "line 2: YAML forbids tabs"),
        ("a:\n\u00a0\u00a0b: 1", "line 2.*no-break"),
        ("a: “b”", "line 1.*curly"),
        ("a: 1\nb: [1\nc: 2", "line 3.*from line 2"),
        ('a: "C:\\Users"', "single quotes"),
        ("a: 1\n---\nb: 2", "one document"),
        ("a: !!python/name:len", "the tag"),
        ("a: &x [*x]", "alias"),
        ("? [1]\n: 2", "unhashable"),
        pytest.param(ALIASES, "aliases expand past", id="aliases"),
        pytest.param("[" * 100_000, "nested deeper", id="deep"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "f")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1,\n"a": 2}', "line 2: the key 'a' appears twice"),
        ('{"a": [1\n 2]}', "line 2: not valid JSON"),
        pytest.param("[" * 40 + "]" * 40, "nested deeper", id="deep"),
        pytest.param("[" * 100_000, "nested deeper", id="deeper"),
    ],
)
def test_json_refusals(tmp_path, text, message):
    (tmp_path / "f.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_document(tmp_path / "f.json")


def test_the_size_limit_is_the_callers(tmp_path):
    path = tmp_path / "f.json"
    path.write_text('{\n\t"a": [1e-4, "\\ud83d\\ude00"]}')
    assert read_document(path) == {"a": [1e-4, "😀"]}
    with pytest.raises(InputError, match="limit"):
        read_document(path, limit_bytes=5)
