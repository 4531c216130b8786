"""Draw a trace as a tree, without its chatter."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from examples.demo.sink import Span


@dataclass(frozen=True)
class _Node:
    span: Span
    children: list["_Node"]


def draw(spans: Sequence[Span]) -> list[tuple[str, Span]]:
    """A label for each span that is shown, in order. `spans` are those of one trace."""
    ids = {span.span_id for span in spans}
    by_parent: dict[str | None, list[Span]] = defaultdict(list)
    for span in spans:
        by_parent[span.parent_id if span.parent_id in ids else None].append(span)

    def shown_under(parent: Span) -> list[_Node]:
        nodes = []
        for span in by_parent[parent.span_id]:
            children = shown_under(span)
            # A span where the user changes is never folded.
            if span.who == parent.who and _is_chatter(span, children):
                nodes += children
            else:
                nodes.append(_Node(span, children))
        return nodes

    return [row for root in by_parent[None] for row in _rows(_Node(root, shown_under(root)))]


def _is_chatter(span: Span, children: list[_Node]) -> bool:
    if span.kind == "client":  # A model's turn, or a call that the server's span shows too.
        return True
    if span.kind == "server" and "http.method" in span.attributes:
        # A poll, or the envelope of an MCP message.
        return span.service != "front" and all(each.span.kind == "server" for each in children)
    if "mcp.method.name" in span.attributes:
        return span.attributes["mcp.method.name"] != "tools/call"
    return "gen_ai.tool.name" in span.attributes and not children  # It never left the process.


def _rows(node: _Node, lead: str = "", indent: str = "") -> Iterator[tuple[str, Span]]:
    yield f"{lead}{node.span.name}", node.span
    for child in node.children:
        branch, below = ("└ ", "  ") if child is node.children[-1] else ("├ ", "│ ")
        yield from _rows(child, indent + branch, indent + below)
