"""Confirm that each term of each proved bound has a test that fails without it.

    python tests/mutations.py                  # every term
    python tests/mutations.py lower-rule sum   # only these

Each mutation removes one term from a temporary copy of the package, and the term's test is run against that copy. The
exit status is 1 if any mutation survives. Add a record to proof_terms.py with every new term.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from proof_terms import MUTATIONS, Mutation

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = ROOT / "fvi_cli"


def outcome(tests: list[str], mutation: Mutation | None = None) -> str:
    """Run the tests against a copy of the package: "passed", "failed" an assertion, or else "broken"."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        copy = shutil.copytree(PACKAGE, folder / PACKAGE.name)
        shutil.copytree(ROOT / "models", folder / "models")
        if mutation:
            path = copy / mutation.file
            path.write_text(path.read_text("utf-8").replace(mutation.old, mutation.new), "utf-8")
        report = folder / "report.xml"
        # The terms are the same on both engines, and compiling would take most of the time.
        options = ["-x", "-k", "not compiled", "-p", "no:cacheprovider", f"--junitxml={report}"]
        command = [sys.executable, "-m", "pytest", "-m", "", *options, *(str(ROOT / test) for test in tests)]
        environment = os.environ | {"PYTHONPATH": name, "FVI_TESTS_KEEP_CACHE": "1"}
        finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        if finished.returncode == 0:
            return "passed"
        # A mutation that only makes the package crash says nothing about its term.
        failure = ElementTree.parse(report).find(".//failure") if report.exists() else None
        if failure is not None and failure.get("message", "").startswith(("assert", "AssertionError")):
            return "failed"
        return "broken"


def main() -> int:
    by_term = {mutation.term: mutation for mutation in MUTATIONS}
    parser = argparse.ArgumentParser(description="Remove each term of the proved bounds, and run its test.")
    parser.add_argument("terms", nargs="*", help="default: all")
    terms = parser.parse_args().terms or list(by_term)
    for term in terms:
        if term not in by_term:
            parser.error(f"no term is named '{term}'; the terms are {', '.join(by_term)}")

    if outcome(sorted({by_term[term].test for term in terms})) != "passed":
        print("The tests do not pass on the package as it is.")
        return 1
    verdicts = {"failed": "killed", "passed": "SURVIVED", "broken": "BROKEN: no assertion failed"}
    survivors = []
    for term in terms:
        found = outcome([by_term[term].test], by_term[term])
        print(f"{term:28} {verdicts[found]}", flush=True)
        if found != "failed":
            survivors.append(term)
    print(f"{len(terms) - len(survivors)} of {len(terms)} killed. Not killed: {' '.join(survivors) or 'none'}")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
