import pytest

from rayrank.errors import InputError
from rayrank.files.readers import read_page_values, read_text
from rayrank.graph.labels import Labels, to_strings


@pytest.fixture
def values(write):
    def values(content, labels=None, **options):
        labels = labels and Labels(to_strings(labels))
        found = read_page_values(write(content, "seeds.txt"), labels=labels, **options)
        return list(zip(found.pages.to_pylist(), found.values, strict=True))

    return values


@pytest.mark.parametrize("labels", [None, ["007", "New York", "Doe, Jo"]])
@pytest.mark.parametrize(
    "content",
    [
        "007 0.5\nNew York\nDoe, Jo   2",
        "007\t0.5\nNew York\nDoe, Jo\t2\n",
        "# seeds\n007,0.5\n\nNew York,\nDoe, Jo,2\n",
        'page,rank\n007,0.5\nNew York,1\n"Doe, Jo",2\n',
        '"007" 0.5\n"New York"\n"Doe, Jo" 2\n',
        "My seeds;\r\n;\r\n URL ; WEIGHT \r\n007;0,5\r\nNew York;\r\nDoe, Jo;2\r\n".encode(
            "utf-16"
        ),
        "\ufeffweight\tnote\tnode\r0.5\tx\t007\r1\t\tNew York\r2\t\tDoe, Jo\r",
    ],
)
def test_ways_to_write_values(values, content, labels):
    assert values(content, labels) == [("007", 0.5), ("New York", 1), ("Doe, Jo", 2)]


def test_pages_alone(values):
    assert values("4037\n15\n") == [("4037", 1), ("15", 1)]
    assert values("page\nDoe, Jo\n#tag\n") == [("Doe, Jo", 1), ("#tag", 1)]
    assert values("Jo Page\nHigh Score\n") == [("Jo Page", 1), ("High Score", 1)]


def test_quoted_labels_are_exact(values):
    content = 'page,rank\n" a ",1\n"b\n""c""",2\n"# d",3\n"",4\n'
    assert values(content) == [(" a ", 1), ('b\n"c"', 2), ("# d", 3), ("", 4)]


def test_the_graph_settles_what_is_ambiguous(values):
    labels = ["Apollo", "Apollo 11", "name"]
    assert values("Apollo 11\n") == [("Apollo", 11)]
    assert values("Apollo 11\nApollo 11 2\nApollo 3\n", labels) == [
        ("Apollo 11", 1),
        ("Apollo 11", 2),
        ("Apollo", 3),
    ]
    assert values("name\n#todo\nApollo\n", labels) == [("name", 1), ("Apollo", 1)]
    assert values("who,share\nApollo,2\n", labels) == [("Apollo", 2)]
    with pytest.raises(InputError, match="line 2: the weight 'x' is not a number"):
        values("name 2\nApollo x\n", labels)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("page,weight\n", "names no page"),
        ("a 1\n\nb -2\n", "line 3: the weight is negative"),
        ("a,nan\n", "line 1: the weight is NaN"),
        ("a\t1\nb\tmuch\n", "line 2: the weight 'much' is not a number"),
    ],
)
def test_bad_values_are_named(values, content, words):
    with pytest.raises(InputError, match=f"seeds.txt.*{words}"):
        values(content)


def test_a_missing_number_among_others_is_noted(write):
    assert read_page_values(write("a,2\nb,\nc,\n")).notes == [
        "Line 2 and 1 more have no number, which counts as 1."
    ]
    assert "Line 2 has no number" in read_page_values(write("page,weight\na,\n")).notes[0]
    assert read_page_values(write("a\nb\n")).notes == []


def test_negative_values_on_request(values, write):
    assert values("a -2\n", allow_negative=True) == [("a", -2)]
    assert read_page_values(write("\n# x\na\n")).place(0).endswith("g.txt, line 3")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_read_text(write, encoding):
    content, notes = read_text(write('a = "é"\r\nb = 1\rc = 2'.encode(encoding)))
    assert content == 'a = "é"\nb = 1\nc = 2'
    assert len(notes) == (encoding == "cp1252")
