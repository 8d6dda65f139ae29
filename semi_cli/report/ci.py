"""A verdict as JUnit XML and as Markdown."""

import re
from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

from semi_cli.files.printable import printable


def junit(verdict: str, reason: str, facts: Mapping[str, str], notes: Sequence[str]) -> str:
    """Return one test case. A violation is a failure, and an inconclusive audit an error: never green."""
    element = {"violation": "failure", "inconclusive": "error"}.get(verdict)
    counts = {
        "tests": "1",
        "failures": str(int(element == "failure")),
        "errors": str(int(element == "error")),
    }
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name="semi")
    case = ElementTree.SubElement(suite, "testcase", classname="semi.gate", name="claimed epsilon")
    if element:
        ElementTree.SubElement(case, element, type=verdict, message=printable(reason)).text = printable(
            reason
        )
    lines = [f"{verdict}: {reason}", *(f"{name}: {value}" for name, value in facts.items()), *notes]
    ElementTree.SubElement(case, "system-out").text = printable("\n".join(lines))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


def markdown(verdict: str, reason: str, facts: Mapping[str, str], notes: Sequence[str]) -> str:
    """Return a short summary, such as a CI job shows."""
    rows = "".join(f"| {_text(name)} | {_text(value)} |\n" for name, value in facts.items())
    remarks = "".join(f"\n{_text(note)}\n" for note in notes)
    return f"## Privacy audit: {verdict}\n\n{_text(reason)}\n\n| | |\n| --- | --- |\n{rows}{remarks}"


def _text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~#$@!]", r"\\\g<0>", " ".join(printable(text).split()))
