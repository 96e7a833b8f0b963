"""The scenario's tables where every page is a node. They name pages in place of groups."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from rayrank.network.settings import Conditions, Drift, NetworkTable, Speed, with_actions
from rayrank.tables import Duration, Table


def _check_pages(value: Any) -> Any:
    if isinstance(value, dict) and list(value) == ["share"]:
        if type(value["share"]) not in (int, float) or not 0 <= value["share"] <= 1:
            raise ValueError(f"share must be a number from 0 to 1, not {value['share']!r}")
        return value
    if isinstance(value, dict) and list(value) == ["region"] and isinstance(value["region"], str):
        return value
    labels = value if isinstance(value, list) else [value]
    if not labels or any(type(label) not in (str, int) for label in labels):
        raise ValueError(
            "must be a page's label, a list of labels, { share = 0.1 } or "
            f'{{ region = "NAME" }}, not {value!r:.80}'
        )
    return value


#: A label, a list of labels, `{ share = S }` or `{ region = R }`.
PageSet = Annotated[Any, AfterValidator(_check_pages)]


class PageNetworkTable(NetworkTable):
    round_trips: Any = None  # a file, or a table with a table of milliseconds for each region


class PageLinkTable(Conditions):
    source: PageSet = Field(alias="from")
    target: PageSet = Field(alias="to")


class PageTable(Table):
    pages: PageSet
    speed: Speed | None = None
    drift: Drift | None = None
    region: str | None = None
    params: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)


class ChurnTable(Table):
    share: Annotated[float, Field(ge=0, lt=1)]
    down_ms: Duration
    kind: Literal["pause", "crash"] = "pause"


class PageEvent(with_actions(PageSet, PageSet)):  # type: ignore[misc]
    pass
