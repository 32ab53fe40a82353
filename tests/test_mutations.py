"""The list in mutations.py must follow the code, though the script is too slow to run with the tests."""

from mutations import MUTATIONS, PACKAGE, ROOT


def test_every_mutation_has_exactly_one_place():
    counts = {each.term: (PACKAGE / each.file).read_text("utf-8").count(each.old) for each in MUTATIONS}
    assert len(counts) == len(MUTATIONS), "a term is named twice"
    assert {term: count for term, count in counts.items() if count != 1} == {}


def test_every_mutation_names_a_test_that_exists():
    for each in MUTATIONS:
        file, name = each.test.split("::")
        assert f"def {name}(" in (ROOT / file).read_text("utf-8"), each.term
