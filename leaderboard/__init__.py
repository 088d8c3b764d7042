"""From episodes to rankings, tables, figures and a page. Nothing here runs a controller or a scenario's file.

What is stored
    columns, advice    the columns of episodes.csv, and what its `warnings` can say
    results            reads and writes episodes.csv and run.json
    trajectories       one episode's samples
    best_known         the least J_e found from each published start
    files              writes a file whole or not at all

From rows to numbers
    merge              several results folders as one
    consistency        whether rows belong in one table
    selection          the chosen controllers and their labels
    statistics         estimates, intervals and tests
    ranking            the order on each scenario and suite, and overall
    comparison         two controllers, episode by episode: `compare`
    board              all the numbers and trajectories of one leaderboard, before any layout

From numbers to text
    terminal           what `run` and `compare` print
    tables             the cells of each table, in no format yet
    typeset            a table as Markdown or LaTeX

From numbers to pictures
    style              each controller's colour, marker and dash
    plots              draws paths on Matplotlib axes that the caller owns
    figures            makes each kind of whole figure from a board
    gallery            draws all of a board's figures once, as files and for the page
    animation          the GIF of `render`

What `leaderboard` writes
    page               index.html, from the tables and the gallery
    site               the whole folder: page, tables, figures and merged results
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from leaderboard.comparison import compare

__all__ = ["compare"]


def __getattr__(name: str) -> Any:
    # A worker imports this package to store a trajectory, and should not wait for pandas.
    if name == "compare":
        from leaderboard.comparison import compare

        return compare
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
