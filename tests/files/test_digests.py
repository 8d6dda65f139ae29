import shutil

import pytest

from semi_cli.files.digests import function_digest

FILES = {
    "train.py": "import json, helper\ndef go():\n    from lib.dp import noise\n",
    "helper.py": "import train\n",
    "lib/__init__.py": "",
    "lib/dp.py": "from . import clip\nfrom .scale import *\n",
    "lib/clip.py": "",
    "lib/scale.py": "this is ( not Python",
    "unused.py": "",
}


@pytest.fixture
def code(tmp_path):
    (tmp_path / "code/lib").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "code" / name).write_text(text)
    return tmp_path / "code"


@pytest.mark.parametrize("name", FILES)
def test_a_digest_follows_local_imports_and_nothing_else(code, name):
    before = function_digest(f"{code}/train.py:go")
    (code / name).write_text(FILES[name] + "\n# edited")
    assert (function_digest(f"{code}/train.py:go") == before) == (name == "unused.py")


def test_a_digest_survives_a_move_but_not_another_function(code, tmp_path):
    moved = shutil.copytree(code, tmp_path / "moved")
    assert function_digest(f"{code}/train.py:go") == function_digest(f"{moved}/train.py:go")
    assert function_digest(f"{code}/train.py:go") != function_digest(f"{code}/train.py:stop")
