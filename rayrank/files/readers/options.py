"""What a caller may say about a file, and what a reader says back."""

from collections.abc import Mapping
from dataclasses import dataclass

from rayrank.errors import InputError

TABLE_FORMATS = ("edgelist", "csv", "tsv", "konect", "xlsx", "parquet", "arrow")
FORMATS = (
    *TABLE_FORMATS,
    *("adjacency", "sif", "matrix", "mtx", "npz", "dimacs", "metis"),
    *("pajek", "gml", "graphml", "gexf", "json", "hollins"),
)


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_graph`. None leaves the matter to the file."""

    format: str | None = None
    undirected: bool | None = None
    unweighted: bool = False
    source: str | int | None = None
    target: str | int | None = None
    weight: str | int | None = None
    where: Mapping[str, object] | Mapping[int, object] | None = None

    def __post_init__(self) -> None:
        if self.format is not None:
            if str(self.format).lower() not in FORMATS:
                raise InputError(f"format {self.format!r} is not one of {', '.join(FORMATS)}")
            object.__setattr__(self, "format", self.format.lower())
        if self.unweighted and self.weight is not None:
            raise InputError("--weight and --unweighted contradict each other: give one of them")
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError(f"where must map columns to values, not be {self.where!r}")


@dataclass(frozen=True)
class Description:
    """What was understood of a file."""

    line: str  # format, pages, links, direction and weights
    notes: list[str]  # sentences on what was assumed or left out
